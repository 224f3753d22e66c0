// Package guardstate reads and writes the bytes of the guard state file, which
// docs/formats.md describes.
package guardstate

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

const (
	// Version is the version of the format that this package reads and writes.
	Version = 1
	// MaxSize is the size of the largest file that Parse accepts: room for some
	// 15,000 guards, where a sample holds 60.
	MaxSize = 4 << 20
)

// ErrNewer means that a later release wrote the file.
var ErrNewer = errors.New("written by a newer release")

// SampleNames lists the samples that a file may hold.
var SampleNames = [...]string{"default", "restricted", "bridges"}

// A State is the content of a file.
type State struct {
	Version int      `json:"version"`
	Samples []Sample `json:"samples"`
}

// A Sample is a list of guards in the order in which they were drawn.
type Sample struct {
	Name   string  `json:"name"`
	InUse  bool    `json:"in_use,omitzero"`
	Guards []Guard `json:"guards"`
}

// A Guard is what is remembered of one relay or bridge.
type Guard struct {
	Identity       consensusparse.Fingerprint `json:"identity"`
	Nickname       string                     `json:"nickname,omitzero"`
	SampledOn      time.Time                  `json:"sampled_on"`
	UnlistedSince  time.Time                  `json:"unlisted_since,omitzero"`
	ConfirmedOn    time.Time                  `json:"confirmed_on,omitzero"`
	ConfirmedOrder int32                      `json:"confirmed_order,omitzero"`
	Primary        bool                       `json:"primary,omitzero"`
}

// Marshal returns the bytes of the file. Whatever Parse returns marshals to
// bytes that parse to an equal State.
func (s *State) Marshal() ([]byte, error) {
	data, err := json.MarshalIndent(s, "", "\t")
	return append(data, '\n'), err
}

// Parse reads a file. It is strict, because the caller will write the state
// back, and whatever was skipped here would be lost.
func Parse(data []byte) (*State, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("larger than %d bytes", MaxSize)
	}
	// Windows editors add a byte-order mark.
	data = bytes.TrimPrefix(data, []byte("\uFEFF"))
	// The version comes first: a later one may give the rest any shape.
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(data, &head); err != nil {
		if syntax, ok := errors.AsType[*json.SyntaxError](err); ok {
			return nil, fmt.Errorf("line %d: %w", 1+bytes.Count(data[:syntax.Offset], []byte("\n")), err)
		}
		return nil, err
	}
	if head.Version > Version {
		return nil, fmt.Errorf("%w: it has version %d, and this one reads version %d", ErrNewer, head.Version, Version)
	}
	if head.Version != Version {
		return nil, errors.New("no valid version")
	}
	var s State
	dec := json.NewDecoder(bytes.NewReader(data))
	dec.DisallowUnknownFields()
	if err := dec.Decode(&s); err != nil {
		return nil, err
	}
	if err := s.check(); err != nil {
		return nil, err
	}
	return &s, nil
}

func (s *State) check() error {
	if s.Samples == nil {
		return errors.New("no list of samples")
	}
	for i, sample := range s.Samples {
		if !slices.Contains(SampleNames[:], sample.Name) {
			return fmt.Errorf("unknown sample %q", sample.Name)
		}
		for _, earlier := range s.Samples[:i] {
			if earlier.Name == sample.Name {
				return fmt.Errorf("sample %q appears twice", sample.Name)
			}
			if earlier.InUse && sample.InUse {
				return errors.New("two samples are in use")
			}
		}
		if err := sample.check(); err != nil {
			return fmt.Errorf("sample %q: %w", sample.Name, err)
		}
	}
	return nil
}

func (s *Sample) check() error {
	if s.Guards == nil {
		return errors.New("no list of guards")
	}
	seen := make(map[consensusparse.Fingerprint]bool)
	for i := range s.Guards {
		g := &s.Guards[i]
		if seen[g.Identity] {
			return fmt.Errorf("guard %d: its identity appears twice", i+1)
		}
		seen[g.Identity] = true
		if err := g.check(); err != nil {
			return fmt.Errorf("guard %d: %w", i+1, err)
		}
	}
	return nil
}

// check also brings the dates into the form in which they are written.
func (g *Guard) check() error {
	for _, t := range []*time.Time{&g.SampledOn, &g.UnlistedSince, &g.ConfirmedOn} {
		*t = time.Unix(t.Unix(), 0).UTC()
		if !t.IsZero() && (t.Unix() <= 0 || t.Year() > 9999) {
			return fmt.Errorf("the date %s is out of range", t.Format(time.RFC3339))
		}
	}
	switch {
	case g.Identity == consensusparse.Fingerprint{}:
		return errors.New("no identity")
	case g.SampledOn.IsZero():
		return errors.New("no sampled_on")
	case g.ConfirmedOrder < 0 || g.ConfirmedOrder > MaxSize:
		return errors.New("confirmed_order is out of range")
	case g.ConfirmedOn.IsZero() != (g.ConfirmedOrder == 0):
		return errors.New("confirmed_on and confirmed_order must come together")
	case !ValidNickname(g.Nickname):
		return fmt.Errorf("%q is not a nickname", g.Nickname)
	}
	return nil
}

// ValidNickname reports whether a file may hold name: up to 19 letters and digits.
func ValidNickname(name string) bool {
	for _, c := range name {
		if (c < '0' || c > '9') && (c < 'a' || c > 'z') && (c < 'A' || c > 'Z') {
			return false
		}
	}
	return len(name) <= 19
}

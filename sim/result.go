package sim

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"time"
)

// A Result is what became of the clients of each scheme.
type Result struct {
	Start, End time.Time
	Coverage   Coverage
	Outcomes   []Outcome // in the order of Config.Schemes
	// Warnings name whatever may make the figures mean less than they seem to.
	Warnings []string
}

// An Outcome is what became of the clients of one scheme.
type Outcome struct {
	Name    string
	Clients int
	// FirstCompromise holds, in rising order, the time from the start to the
	// first compromised stream of each client that had one.
	FirstCompromise []time.Duration
	// HostileGuard is the share of clients that ever used a guard of the adversary.
	HostileGuard Share

	// Streams counts the streams that were put on a circuit. FailedStreams
	// found no path, and are no part of Streams.
	Streams, CompromisedStreams, FailedStreams int64

	// GuardsUsed is the mean number of guards that carried a client's streams.
	// GuardRotations leaves out the first ones, which a client uses side by side.
	GuardsUsed, GuardRotations float64

	// Adversary is nil if there was none, or it had not arrived by the end.
	Adversary *Footprint
}

// Compromised returns the share of clients with a compromised stream.
func (o *Outcome) Compromised() Share { return wilson(len(o.FirstCompromise), o.Clients) }

// CompromisedBy returns the share of clients compromised within d of the start.
func (o *Outcome) CompromisedBy(d time.Duration) Share {
	n, _ := slices.BinarySearch(o.FirstCompromise, d)
	return wilson(n, o.Clients)
}

// StreamShare returns the fraction of Streams that were compromised.
func (o *Outcome) StreamShare() float64 { return float64(o.CompromisedStreams) / float64(o.Streams) }

// A Share is a fraction of the clients, with its 95 % Wilson score interval.
type Share struct{ Value, Low, High float64 }

// wilson, unlike the normal approximation, holds for the small counts that a
// good scheme gives, and has width even at zero.
func wilson(hits, trials int) Share {
	const z = 1.959963984540054
	k, n := float64(hits), float64(trials)
	centre := (k + z*z/2) / (n + z*z)
	half := z * math.Sqrt(k*(n-k)/n+z*z/4) / (n + z*z)
	s := Share{k / n, centre - half, centre + half}
	// At the ends, rounding would leave the value just outside.
	if hits == 0 {
		s.Low = 0
	}
	if hits == trials {
		s.High = 1
	}
	return s
}

func newResult(line *timeline, w *world, tallies []tally) (*Result, error) {
	r := &Result{Start: line.start, End: line.end, Coverage: line.coverage, Warnings: w.finalWarnings()}
	if a := &w.cfg.Adversary; (len(a.Families) > 0 || a.TopFamilies > 0 || a.MatchFamily != nil) && r.Coverage.Described == 0 {
		r.Warnings = append(r.Warnings, "without descriptors no families are known: each of the adversary's is a single relay")
	}
	for i := range tallies {
		o, failure := tallies[i].outcome(), tallies[i].failure
		o.Name, o.Adversary = w.cfg.Schemes[i].Name, w.footprints[i]
		switch {
		case o.Streams == 0 && failure == nil:
			return nil, errors.New("the user opens no stream between " + formatTime(r.Start) + " and " + formatTime(r.End) + ": simulate a longer period")
		case o.Streams == 0:
			return nil, fmt.Errorf("%s: no stream found a path: %w", o.Name, failure)
		case failure != nil:
			r.Warnings = append(r.Warnings, fmt.Sprintf("%s: %d streams found no path and are not counted: %v", o.Name, o.FailedStreams, failure))
		}
		r.Outcomes = append(r.Outcomes, o)
	}
	return r, nil
}

// A Client is what became of one client.
type Client struct {
	Scheme int // index in Config.Schemes
	Number int
	// Followed is how long the run lasted. FirstCompromise is the time from its start
	// to the first compromised stream, if there was one.
	Followed, FirstCompromise time.Duration
	// These are as in an [Outcome].
	Streams, CompromisedStreams, FailedStreams int64
	HostileGuard                               bool
	GuardsUsed                                 int
}

// A tally sums up the clients of one scheme.
type tally struct {
	sums                     Outcome
	exposed, used, rotations int
	failure                  error // why a stream failed, if any did
}

func (t *tally) add(c *client, guardsAtOnce int) {
	o := &t.sums
	o.Clients++
	o.Streams += c.streams
	o.CompromisedStreams += c.compromised
	o.FailedStreams += c.failed
	if c.compromised > 0 {
		o.FirstCompromise = append(o.FirstCompromise, c.firstCompromise)
	}
	if c.usedHostileGuard {
		t.exposed++
	}
	t.used += c.guardsUsed
	t.rotations += max(c.guardsUsed-guardsAtOnce, 0)
	if t.failure == nil {
		t.failure = c.failure
	}
}

func (t *tally) outcome() Outcome {
	o := t.sums
	slices.Sort(o.FirstCompromise)
	o.HostileGuard = wilson(t.exposed, o.Clients)
	o.GuardsUsed, o.GuardRotations = float64(t.used)/float64(o.Clients), float64(t.rotations)/float64(o.Clients)
	return o
}

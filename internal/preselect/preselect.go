// Package preselect writes guards that a selector has drawn into the state of a
// stopped tor, which then builds its own circuits through them. Call [Run], or
// [Inspect] for the verdict alone. [Survey] says whether a run is needed, and
// [Forget] removes the traces of all runs.
//
// It finds out what that tor would do, and reads and writes its files. Which guards
// it is given is decided in package guardsample.
package preselect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

var (
	// ErrRunning means that a tor holds the data directory.
	ErrRunning = errors.New("a tor is running on this data directory, and would overwrite the guards")
	// ErrBusy means that another run does.
	ErrBusy = errors.New("another waterfill is choosing guards for this data directory")
	// ErrBridges means that tor's first hops are not guards.
	ErrBridges = errors.New("with bridges there are no guards to choose")
	// ErrNeedsTorrc means that the state shows options at work that were not given.
	ErrNeedsTorrc = errors.New("give its torrc")
)

// A Config describes one run.
type Config struct {
	// Tor names the data directory, and says how to run tor for a fetch.
	Tor torproc.Config
	// Options are tor's, from [torproc.Options]. Nil stands for its defaults.
	Options  control.Options
	Selector selector.Selector
	Keep     guardsample.Keep
	// Saved are the guards of a steering client. Those of the sample that tor uses go first.
	Saved []selector.GuardStatus
	// SavedAtFirst passes over Saved once tor has been given guards.
	SavedAtFirst bool
	// SetAside has a damaged state set aside, as tor would, and its readable guards kept.
	SetAside bool
	// Fetch lets a tor run, and download what the directory lacks.
	Fetch bool
	// OnFetch, if set, is told again and again how far that tor has got.
	OnFetch func(control.Bootstrap)
	// Patience, if set, ends a fetch that has reached no relay after so long.
	Patience time.Duration
	DryRun   bool
	// Flags are any that the selector needs on the command line, beside its parameters.
	Flags []string

	Now  func() time.Time
	Rand rand.Source // nil for crypto/rand
}

// A Result is the samples that tor may use, and how they have changed.
type Result struct {
	// Samples holds one, or near the threshold of the restricted sample two.
	Samples []Sample
	Scheme  guardsample.Scheme
	Weights selector.Weights
	Verdict Verdict
	// Until is when tor begins to turn to guards that are neither ours, by any scheme,
	// nor inherited. InheritedUntil is when the last of those expires. Each may be zero.
	Until, InheritedUntil time.Time

	// Changed is set if the file was rewritten, or in a dry run would be.
	Changed bool
	// Backup is the path of the old file's copy, if one was made.
	Backup string
	// LastTor is the version of the tor that last used the directory, or zero.
	LastTor  torversion.Version
	Warnings []string
}

// AllWarnings adds to Warnings the one about LastTor, if its series has ended.
func (r *Result) AllWarnings() []string {
	if !r.LastTor.Ended() {
		return r.Warnings
	}
	return append(slices.Clip(r.Warnings), fmt.Sprintf("tor %v was the last to use this directory, and %s", r.LastTor, torversion.EndedWarning))
}

// A Sample is one of tor's, after a run.
type Sample struct {
	Context        guardsample.Context
	Guards         []guardsample.Guard
	Added, Dropped int
	// Unconfirmed counts tor's own guards that have lost their confirmation.
	Unconfirmed int
}

// Run renews tor's sample. It changes no guard if it fails.
func Run(ctx context.Context, c Config) (*Result, error) {
	dir, err := openDataDir(c.Tor.DataDir)
	if err != nil {
		return nil, err
	}
	if c.DryRun {
		return c.run(ctx, nil)
	}
	defer dir.unlock()
	if err := dir.lockAgainstRuns(); err != nil {
		return nil, err
	}
	// Tor's lock is a file, which must not be left in a folder that was named by mistake.
	if !dir.hasTorsLock() {
		if r, err := c.run(ctx, nil); err != nil && (!c.Fetch || !IsLack(err)) {
			return r, err
		}
	}
	if err := dir.lockAgainstTor(); err != nil {
		return nil, err
	}
	dir.sweep()
	return c.run(ctx, dir)
}

// run neither fetches nor writes unless it is given the locked directory.
func (c Config) run(ctx context.Context, dir *dataDir) (*Result, error) {
	file, damage, err := c.loadState()
	if err != nil {
		return nil, err
	}
	t, err := newTor(c, file)
	if err != nil {
		return nil, err
	}
	if err := t.checkTorrcKnown(); err != nil {
		return nil, err
	}
	old := file.Bytes()
	t.wantsFamilies = c.Fetch && dir != nil && !t.offline()
	r, err := t.renew()
	if c.Fetch && dir != nil && IsLack(err) {
		r, err = t.fetchAndRenew(ctx, dir, err)
	}
	if err != nil {
		return nil, err
	}
	data := file.Bytes()
	r.Changed = damage != nil || !bytes.Equal(data, old)
	if dir == nil || !r.Changed {
		return r, nil
	}
	if r.Backup, err = dir.save(old, data, damage != nil); err != nil {
		return nil, err
	}
	if damage != nil {
		r.Warnings = append(r.Warnings, fmt.Sprintf("tor's state was damaged (%v); it is now %s, and any guards that could be read are kept", damage, r.Backup))
	}
	return r, nil
}

// loadState returns an empty state if there is none. With SetAside it returns what
// is left of a damaged one, and the damage.
func (c Config) loadState() (file *torstate.File, damage *torstate.DamagedError, err error) {
	file, err = torstate.Load(c.Tor.DataDir)
	damage, _ = errors.AsType[*torstate.DamagedError](err)
	switch {
	case err == nil || errors.Is(err, fs.ErrNotExist):
		return file, nil, nil
	case damage == nil:
		return nil, nil, err
	case c.SetAside:
		return damage.Salvage, damage, nil
	}
	return nil, nil, fmt.Errorf("%w; mend that line, or move the file away to start again with new guards", err)
}

// checkTorrcKnown fails if tor's state shows that its default options are not those in force.
func (t *tor) checkTorrcKnown() error {
	switch contexts := t.file.Contexts(); {
	case t.Options != nil:
	case slices.Contains(contexts, guardsample.Bridges):
		return fmt.Errorf("this tor has used bridges, and %w; if it no longer does, %w to show that", ErrBridges, ErrNeedsTorrc)
	case slices.Contains(contexts, guardsample.Restricted) && !slices.Contains(contexts, guardsample.Default):
		return fmt.Errorf("this tor's options allow so few guards that it keeps a separate sample for them; %w, which says what they are", ErrNeedsTorrc)
	}
	return nil
}

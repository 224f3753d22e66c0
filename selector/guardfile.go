package selector

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/filelock"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/guardstate"
)

var (
	// ErrGuardsLocked means that another client has the state directory open.
	ErrGuardsLocked = errors.New("the guard state is in use by another client")
	// ErrGuardsUnreadable means that the state file is damaged, or comes from a
	// newer release. It is left as it is.
	ErrGuardsUnreadable = errors.New("cannot read the guard state")

	errGuardsClosed  = fmt.Errorf("guard state: %w", fs.ErrClosed)
	errGuardsUnsaved = fmt.Errorf("%w: they are being saved", ErrGuardsPending)
)

const (
	guardFileName = "guards.json"
	guardLockName = "guards.lock"
)

type guardFile struct {
	path string
	lock *filelock.Lock // nil once closed
	err  error          // from the latest save
	// saving is closed when the save in the background ends; nil if there is none.
	saving chan struct{}
}

// OpenGuards returns the guards that are saved in dir/guards.json, or new ones
// if there is no such file. It creates dir if need be, and locks it until
// [Guards.Close]. Every change is saved before the call that made it returns,
// unless [SaveInBackground] is given.
//
// A file that it cannot understand gives [ErrGuardsUnreadable]. Starting again
// with new guards is a risk, which only the user should decide to take.
func OpenGuards(dir string, opts ...GuardOption) (*Guards, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, fmt.Errorf("guard state: %w", err)
	}
	// The program may change its working directory later.
	dir, err := filepath.Abs(dir)
	if err != nil {
		return nil, fmt.Errorf("guard state: %w", err)
	}
	lock, err := filelock.Acquire(filepath.Join(dir, guardLockName))
	if errors.Is(err, filelock.ErrLocked) {
		return nil, fmt.Errorf("%s: %w; stop it, or choose another state directory", dir, ErrGuardsLocked)
	} else if err != nil {
		return nil, fmt.Errorf("guard state: %w", err)
	}
	g := NewGuards(opts...)
	g.file = &guardFile{path: filepath.Join(dir, guardFileName), lock: lock}
	err = g.load(g.file.path)
	if err == nil || errors.Is(err, fs.ErrNotExist) {
		atomicfile.Sweep(g.file.path)
		// Writing now finds a full disk early, and makes the file private.
		var written []*guard
		written, err = g.file.write(g.snapshot())
		g.report(written, nil)
	}
	if err != nil {
		return nil, errors.Join(err, lock.Release())
	}
	return g, nil
}

// ReadGuards describes the guards that are saved in dir. It takes no lock and
// writes nothing, so it works while a client runs. If nothing is saved, the
// error matches [fs.ErrNotExist].
func ReadGuards(dir string) ([]GuardStatus, error) {
	g := NewGuards()
	if err := g.load(filepath.Join(dir, guardFileName)); err != nil {
		return nil, err
	}
	return g.Status(), nil
}

// Close unlocks the state directory, after which no guard can be picked. It
// reports a change that could not be saved. Calling it again, or on guards
// from [NewGuards], does nothing.
func (g *Guards) Close() error {
	g.lock()
	defer g.mu.Unlock()
	if g.file == nil {
		return nil
	}
	for g.file.saving != nil {
		saving := g.file.saving
		g.mu.Unlock()
		<-saving
		g.lock()
	}
	if g.file.lock == nil {
		return nil
	}
	g.options.background = false
	err := errors.Join(g.save(), g.file.lock.Release())
	g.file.lock = nil
	return err
}

// save brings the file up to date if there is one, or says why it is behind.
// After a failure the next call tries again.
func (g *Guards) save() error {
	f := g.file
	switch {
	case f == nil || !g.dirty && f.saving == nil:
		return nil
	case f.lock == nil:
		return errGuardsClosed
	case f.saving != nil:
	case g.options.background:
		f.saving = make(chan struct{})
		go g.saveUnlocked()
	default:
		g.report(f.write(g.snapshot()))
		return f.err
	}
	return cmp.Or(f.err, errGuardsUnsaved)
}

// saveUnlocked writes until the file is up to date, and leaves the guards free
// for use meanwhile.
func (g *Guards) saveUnlocked() {
	g.lock()
	defer g.mu.Unlock()
	for failed := false; g.dirty && !failed; failed = g.file.err != nil {
		state := g.snapshot()
		g.mu.Unlock()
		written, err := g.file.write(state)
		g.lock()
		g.report(written, err)
	}
	close(g.file.saving)
	g.file.saving = nil
}

// A snapshot is the state at one moment, and the guards that it covers.
type snapshot struct {
	guardstate.State
	guards []*guard
}

func (g *Guards) snapshot() snapshot {
	state := snapshot{State: guardstate.State{Version: guardstate.Version, Samples: []guardstate.Sample{}}}
	for kind := range numSamples {
		s := &g.samples[kind]
		if len(s.guards) == 0 {
			continue
		}
		out := guardstate.Sample{Name: kind.String(), InUse: s == g.current}
		for _, e := range s.guards {
			out.Guards = append(out.Guards, e.record())
		}
		state.Samples, state.guards = append(state.Samples, out), append(state.guards, s.guards...)
	}
	g.dirty = false
	return state
}

// write returns the guards that are now on disk.
func (f *guardFile) write(state snapshot) ([]*guard, error) {
	data, err := state.Marshal()
	if err == nil {
		// A file that we cannot read back would stop the next start.
		_, err = guardstate.Parse(data)
	}
	if err == nil {
		err = atomicfile.Write(f.path, data, 0o600)
	}
	if err != nil {
		return nil, fmt.Errorf("saving the guard state: %w", err)
	}
	return state.guards, nil
}

// report takes the result of a write.
func (g *Guards) report(written []*guard, err error) {
	if err != nil && g.file.err == nil {
		g.logger().Warn("cannot save the guard state; only guards that are already saved will be used", "error", err)
	}
	g.file.err, g.dirty = err, g.dirty || err != nil
	for _, e := range written {
		e.saved = true
	}
}

func (e *guard) record() guardstate.Guard {
	r := guardstate.Guard{
		Identity: e.identity, Primary: e.primary, ConfirmedOrder: e.confirmedOrder,
		SampledOn: e.SampledOn.UTC(), ConfirmedOn: e.ConfirmedOn.UTC(), UnlistedSince: e.UnlistedSince.UTC(),
	}
	if guardstate.ValidNickname(e.nickname) {
		r.Nickname = e.nickname
	}
	return r
}

func (g *Guards) load(path string) error {
	data, err := atomicfile.Read(path, guardstate.MaxSize+1)
	if err != nil {
		return fmt.Errorf("guard state: %w", err)
	}
	state, err := guardstate.Parse(data)
	if err != nil {
		hint := "restore it, or move it away to start again with new guards"
		if errors.Is(err, guardstate.ErrNewer) {
			hint = "upgrade, or choose another state directory"
		}
		return fmt.Errorf("%w: %s: %w (the file is untouched: %s)", ErrGuardsUnreadable, path, err, hint)
	}
	for _, in := range state.Samples {
		kind := GuardSample(slices.Index(guardstate.SampleNames[:], in.Name))
		s := &g.samples[kind]
		s.kind = kind
		if in.InUse {
			g.current = s
		}
		for _, r := range in.Guards {
			s.guards = append(s.guards, &guard{
				identity: r.Identity, nickname: r.Nickname, primary: r.Primary, confirmedOrder: r.ConfirmedOrder,
				Dates: guardsample.Dates{SampledOn: guardsample.At(r.SampledOn), ConfirmedOn: guardsample.At(r.ConfirmedOn), UnlistedSince: guardsample.At(r.UnlistedSince)},
			})
		}
	}
	return nil
}

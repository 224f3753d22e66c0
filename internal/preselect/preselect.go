// Package preselect writes guards that a selector has drawn into the state of a
// stopped tor, which then builds its own circuits through them. Call [Run].
package preselect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/filelock"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

// BackupName is the file that holds the state as it was before our last change.
const BackupName = "state.before-waterfill"

var (
	// ErrRunning means that a tor holds the data directory.
	ErrRunning = errors.New("a tor is running on this data directory, and would overwrite the guards")
	// ErrBridges means that tor's first hops are not guards.
	ErrBridges = errors.New("with bridges there are no guards to choose")
)

// Keep says which of the guards that tor may have used stay in its sample.
type Keep uint8

const (
	// KeepConfirmed keeps ours, and those that tor drew and has confirmed.
	KeepConfirmed Keep = iota
	// KeepOurs keeps only those that we drew.
	KeepOurs
	// KeepScheme keeps only those that we drew by the weights now in force.
	KeepScheme
)

// A Config describes one run.
type Config struct {
	// Tor names the data directory, and says how to run tor for a fetch.
	Tor torproc.Config
	// Options are tor's, from [torproc.Options]. Nil stands for its defaults.
	Options  control.Options
	Selector selector.Selector
	// Saved are the guards of a steering client. Those of the sample that tor uses go first.
	Saved []selector.GuardStatus
	Keep  Keep
	// Fetch lets a tor run, and download what the directory lacks.
	Fetch bool
	// OnFetch, if set, is told again and again how far that tor has got.
	OnFetch func(control.Bootstrap)
	DryRun  bool

	Now  func() time.Time
	Rand rand.Source // nil for crypto/rand
}

// A Result is a sample, and how it differs from the one that was there.
type Result struct {
	Sample         torstate.Sample
	Guards         []torstate.Guard
	Weights        selector.Weights
	Added, Dropped int
	// Changed is set if the file was rewritten, or in a dry run would be.
	Changed bool
	// Backup is the path of the old file's copy, if one was made.
	Backup string
	// LastTor is the version of the tor that last used the directory, or zero.
	LastTor torversion.Version
	Forecast
}

// Run brings tor's sample up to strength. It changes nothing if it fails.
func Run(ctx context.Context, c Config) (*Result, error) {
	dir := c.Tor.DataDir
	info, err := os.Stat(dir)
	if err != nil {
		return nil, err
	} else if !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory: name tor's DataDirectory", dir)
	}
	release, err := lock(dir, info, !c.DryRun)
	if err != nil {
		return nil, err
	}
	defer release()
	file, err := torstate.Load(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	if c.Options == nil && slices.Contains(file.Samples(), torstate.Bridges) {
		return nil, fmt.Errorf("this tor has used bridges, and %w; if it no longer does, give its torrc to show that", ErrBridges)
	}
	src, err := newSource(c)
	if err != nil {
		return nil, err
	}
	old := file.Bytes()
	table, err := src.weigh()
	if c.Fetch && isLack(err) {
		table, err = src.fetch(ctx, old, err)
	}
	if err != nil {
		return nil, err
	}

	r, err := newDraw(c, table, src.limits(table.Network().Consensus())).apply(file)
	if err != nil {
		return nil, err
	}
	r.LastTor = file.TorVersion()
	if r.Changed = !bytes.Equal(file.Bytes(), old); r.Changed && !c.DryRun {
		r.Backup, err = save(dir, info, old, file.Bytes())
	}
	return r, err
}

// lock takes the lock that tor holds while it runs.
func lock(dir string, owner fs.FileInfo, create bool) (release func(), err error) {
	path := filepath.Join(dir, "lock")
	info, err := os.Lstat(path)
	switch missing := errors.Is(err, fs.ErrNotExist); {
	case missing && !create:
		return func() {}, nil
	case missing:
		// Tor would not start with one that only root can open.
		var f *os.File
		if f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
			err = errors.Join(atomicfile.OwnLike(f, owner), f.Close())
		}
	case err == nil && !info.Mode().IsRegular():
		err = fmt.Errorf("%s is not a plain file", path)
	}
	var held *filelock.Lock
	if err == nil {
		held, err = filelock.Acquire(path)
	}
	switch {
	case errors.Is(err, filelock.ErrLocked):
		return nil, fmt.Errorf("%s: %w; stop it first", dir, ErrRunning)
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("%w; this must run as the user that tor does, or as root", err)
	case err != nil:
		return nil, err
	}
	return func() { _ = held.Release() }, nil // closing the file ends the lock in any case
}

// save replaces the state, and returns where the old one's copy is, if there was one.
func save(dir string, dirInfo fs.FileInfo, old, data []byte) (backup string, err error) {
	path := filepath.Join(dir, torstate.Name)
	owner, perm := dirInfo, fs.FileMode(0o600)
	if info, err := os.Lstat(path); err == nil {
		owner, perm, backup = info, info.Mode().Perm(), filepath.Join(dir, BackupName)
		if err := atomicfile.WriteFor(owner, backup, old, perm); err != nil {
			return "", err
		}
	}
	return backup, atomicfile.WriteFor(owner, path, data, perm)
}

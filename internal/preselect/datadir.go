package preselect

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/filelock"
	"github.com/waterfill/waterfill/internal/torstate"
)

const (
	// BackupName is the file that holds the state as it was before our last change.
	BackupName = "state.before-waterfill"

	lockName  = "lock"
	fetchName = "waterfill-fetch" // the data directory of the tor that fetches
)

// A dataDir is a tor's data directory, and our locks on it.
type dataDir struct {
	path  string
	info  fs.FileInfo
	locks []*filelock.Lock
}

func openDataDir(path string) (*dataDir, error) {
	info, err := os.Stat(path)
	if err != nil {
		return nil, err
	}
	if !info.IsDir() {
		return nil, fmt.Errorf("%s is not a directory: name tor's DataDirectory", path)
	}
	return &dataDir{path: path, info: info}, nil
}

func (d *dataDir) file(name string) string { return filepath.Join(d.path, name) }

// lockAgainstRuns lets a second run know that it is not a tor that holds tor's lock.
// Where a directory cannot be locked, that lock alone keeps the two apart.
func (d *dataDir) lockAgainstRuns() error {
	held, err := filelock.AcquireDir(d.path)
	if errors.Is(err, filelock.ErrLocked) {
		return fmt.Errorf("%s: %w; wait for it to end", d.path, ErrBusy)
	}
	if err == nil {
		d.locks = append(d.locks, held)
	}
	return nil
}

func (d *dataDir) hasTorsLock() bool {
	_, err := os.Lstat(d.file(lockName))
	return !errors.Is(err, fs.ErrNotExist)
}

// lockAgainstTor takes the lock that tor holds while it runs.
func (d *dataDir) lockAgainstTor() error {
	path := d.file(lockName)
	info, err := os.Lstat(path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		// Tor would not start with one that only root can open.
		var f *os.File
		if f, err = os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
			err = errors.Join(atomicfile.OwnLike(f, d.info), f.Close())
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
		return fmt.Errorf("%s: %w; stop it first", d.path, ErrRunning)
	case errors.Is(err, fs.ErrPermission):
		return fmt.Errorf("%w; this must run as the user that tor does, or as root", err)
	case err != nil:
		return err
	}
	d.locks = append(d.locks, held)
	return nil
}

func (d *dataDir) unlock() {
	for _, held := range d.locks {
		_ = held.Release() // closing the file ends the lock in any case
	}
}

// sweep removes the copies of the guards that a run leaves if it is killed.
func (d *dataDir) sweep() {
	atomicfile.SweepFor(d.file(torstate.Name))
	atomicfile.SweepFor(d.file(BackupName))
	_ = os.RemoveAll(d.file(fetchName)) // a fetch reports one that stays
}

// save replaces the state, and returns where the old one now is, if there was one.
func (d *dataDir) save(old, data []byte, damaged bool) (backup string, err error) {
	path := d.file(torstate.Name)
	owner, perm := d.info, fs.FileMode(0o600)
	if info, missing := os.Lstat(path); missing == nil {
		owner = info
		perm = info.Mode().Perm()
		if damaged {
			backup, err = d.setAside()
		} else {
			backup = d.file(BackupName)
			err = atomicfile.WriteFor(owner, backup, old, perm)
		}
		if err != nil {
			return "", err
		}
	}
	return backup, atomicfile.WriteFor(owner, path, data, perm)
}

// setAside gives the state the first free name of those that tor would (or_state_save_broken).
func (d *dataDir) setAside() (string, error) {
	path := d.file(torstate.Name)
	for n := 0; ; n++ {
		aside := fmt.Sprint(path, ".", n)
		if _, err := os.Lstat(aside); err != nil {
			return aside, os.Rename(path, aside)
		}
	}
}

package preselect

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/torstate"
)

// HasTraces reports whether [Forget] would remove anything.
func HasTraces(path string) bool {
	if exists(filepath.Join(path, BackupName)) || exists(filepath.Join(path, fetchName)) {
		return true
	}
	file, err := torstate.Load(path)
	return err == nil && file.Unmark()
}

// Forget removes our marks from a stopped tor's state, and our copies of that. Tor keeps
// its guards, since a change of guards is a chance to meet a hostile one.
func Forget(path string) error {
	dir, err := openDataDir(path)
	if err != nil {
		return err
	}
	defer dir.unlock()
	if err := dir.lockAgainstRuns(); err != nil {
		return err
	}
	if dir.hasTorsLock() {
		if err := dir.lockAgainstTor(); err != nil {
			return err
		}
	}
	dir.sweep()
	if err := os.Remove(dir.file(BackupName)); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	info, err := os.Lstat(dir.file(torstate.Name))
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	file, err := torstate.Load(path)
	if err != nil {
		return err
	}
	if !file.Unmark() {
		return nil
	}
	return atomicfile.WriteFor(info, dir.file(torstate.Name), file.Bytes(), info.Mode().Perm())
}

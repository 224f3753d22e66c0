//go:build unix

package atomicfile

import (
	"errors"
	"io/fs"
	"os"
	"syscall"
)

// OwnLike gives a file the owner and group of another.
func OwnLike(f *os.File, model fs.FileInfo) error {
	now, err := f.Stat()
	if err != nil {
		return err
	}
	have, want := now.Sys().(*syscall.Stat_t), model.Sys().(*syscall.Stat_t)
	if have.Uid == want.Uid && have.Gid == want.Gid {
		return nil
	}
	err = f.Chown(int(want.Uid), int(want.Gid))
	if have.Uid == want.Uid && errors.Is(err, fs.ErrPermission) {
		return nil // the owner is not in that group, as when root has changed only the owner
	}
	return err
}

// Package atomicfile replaces files so that a reader, or a crash at any
// moment, finds either the old content or the new.
package atomicfile

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Write replaces the file at path with data, and gives it exactly the
// permissions perm. A symbolic link is followed, not replaced.
func Write(path string, data []byte, perm fs.FileMode) error {
	dir, name := locate(path)
	return write(dir, name, data, perm, nil)
}

// WriteFor is Write on another user's behalf. The file gets the owner and group
// of owner, and a symbolic link is replaced, since that user may have aimed it.
func WriteFor(owner fs.FileInfo, path string, data []byte, perm fs.FileMode) error {
	return write(filepath.Dir(path), filepath.Base(path), data, perm, owner)
}

func write(dir, name string, data []byte, perm fs.FileMode, owner fs.FileInfo) error {
	path := filepath.Join(dir, name)
	// CreateTemp uses mode 0600, so the content is never more widely readable
	// than perm allows.
	f, err := os.CreateTemp(dir, tempPrefix(name))
	if err != nil {
		return fmt.Errorf("writing %s: %w", path, err)
	}
	if _, err = f.Write(data); err == nil && owner != nil {
		err = OwnLike(f, owner)
	}
	err = errors.Join(err, f.Chmod(perm), f.Sync(), f.Close())
	if err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return fmt.Errorf("writing %s: %w", path, err)
	}
	// Syncing the directory makes the rename outlast a power cut. Windows and
	// some file systems refuse, and the file is whole either way.
	if d, err := os.Open(dir); err == nil {
		_ = d.Sync()
		_ = d.Close()
	}
	return nil
}

// Sweep removes what it can of the temporary files that killed writers of path
// left behind. The caller must be the only writer.
func Sweep(path string) {
	dir, name := locate(path)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), tempPrefix(name)) {
			_ = os.Remove(filepath.Join(dir, e.Name()))
		}
	}
}

func locate(path string) (dir, name string) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	return filepath.Dir(path), filepath.Base(path)
}

func tempPrefix(name string) string { return "." + name + ".tmp" }

// Package atomicfile replaces files so that a reader, or a crash at any
// moment, finds either the old content or the new.
package atomicfile

import (
	"bufio"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
)

// Read returns up to limit bytes of a file that a writer may be replacing.
func Read(path string, limit int64) ([]byte, error) {
	var f *os.File
	err := patiently(func() (err error) {
		f, err = os.Open(path)
		return err
	})
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return io.ReadAll(io.LimitReader(f, limit))
}

// Write replaces the file at path with data, and gives it exactly the
// permissions perm. A symbolic link is followed, not replaced.
func Write(path string, data []byte, perm fs.FileMode) error {
	return WriteFor(nil, follow(path), data, perm)
}

// WriteFor is Write on another user's behalf. The file gets the owner and group
// of owner, and a symbolic link is replaced, since that user may have aimed it.
func WriteFor(owner fs.FileInfo, path string, data []byte, perm fs.FileMode) error {
	// It begins private, so the content is never more widely readable than perm allows.
	return explain(path, replace(path, 0o600, func(f *os.File) error {
		_, err := f.Write(data)
		if err == nil && owner != nil {
			err = OwnLike(f, owner)
		}
		return errors.Join(err, f.Chmod(perm))
	}))
}

// Stream replaces a file that a user has named with what write produces. As with a
// shell's ">", a symbolic link is followed, an old file's permissions stay, a new
// one's are left to the umask, and a device or a pipe is written to.
func Stream(path string, write func(io.Writer) error) error {
	old, statErr := os.Stat(path)
	fill := func(f *os.File) error {
		out := bufio.NewWriter(f)
		if err := write(out); err != nil {
			return err
		}
		return out.Flush()
	}
	if statErr == nil && !old.Mode().IsRegular() {
		f, err := os.OpenFile(path, os.O_WRONLY, 0)
		if err == nil {
			err = errors.Join(fill(f), f.Close())
		}
		return explain(path, err)
	}
	return explain(path, replace(follow(path), 0o666, func(f *os.File) error {
		if statErr == nil {
			_ = f.Chmod(old.Mode().Perm()) // some file systems have no modes
		}
		return fill(f)
	}))
}

// explain names the file that was asked for, in place of one that could not be opened.
func explain(path string, err error) error {
	if err == nil {
		return nil
	}
	if e, ok := errors.AsType[*fs.PathError](err); ok && e.Op == "open" {
		err = e.Err
	}
	return fmt.Errorf("writing %s: %w", path, err)
}

// replace has fill write a temporary file of some mode, and puts that at path.
func replace(path string, mode fs.FileMode, fill func(*os.File) error) error {
	dir := filepath.Dir(path)
	f, err := os.OpenFile(filepath.Join(dir, tempPrefix(path)+rand.Text()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
	if err != nil {
		return err
	}
	if err = errors.Join(fill(f), f.Sync(), f.Close()); err == nil {
		err = patiently(func() error { return os.Rename(f.Name(), path) })
	}
	if err != nil {
		_ = os.Remove(f.Name())
		return err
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
func Sweep(path string) { SweepFor(follow(path)) }

// SweepFor is Sweep for a path that [WriteFor] writes.
func SweepFor(path string) {
	dir := filepath.Dir(path)
	entries, _ := os.ReadDir(dir)
	for _, e := range entries {
		if strings.HasPrefix(e.Name(), tempPrefix(path)) {
			_ = os.Remove(filepath.Join(dir, e.Name()))
		}
	}
}

func follow(path string) string {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		return target
	}
	return path
}

// tempPrefix cuts a long name short, to leave room for the rest.
func tempPrefix(path string) string { return fmt.Sprintf(".%.40s.tmp", filepath.Base(path)) }

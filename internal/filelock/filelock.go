// Package filelock takes exclusive locks that the operating system drops when
// the process ends, however it ends, so that none is ever stale.
package filelock

import (
	"errors"
	"io/fs"
	"os"
)

// ErrLocked means that the lock has a holder, in this process or another.
var ErrLocked = errors.New("already locked")

// A Lock is a lock that is held.
type Lock struct{ file *os.File }

// Acquire locks the file at path, which it creates if need be. It never waits.
func Acquire(path string) (*Lock, error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	return hold(f)
}

// AcquireDir locks a directory, and so creates no file. Where the system cannot
// do that, it fails with some other error than [ErrLocked].
func AcquireDir(path string) (*Lock, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	return hold(f)
}

// Held reports whether somebody holds the lock at path. It creates no file.
func Held(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	l, err := AcquireDir(path) // which only reads
	if err == nil {
		_ = l.Release() // closing the file ends the lock in any case
	}
	return errors.Is(err, ErrLocked)
}

func hold(f *os.File) (*Lock, error) {
	if err := lock(f); err != nil {
		_ = f.Close()
		return nil, &fs.PathError{Op: "lock", Path: f.Name(), Err: err}
	}
	return &Lock{f}, nil
}

// Release drops the lock. The file stays: removing it would let two processes
// each lock a different file of that name.
func (l *Lock) Release() error {
	// Closing alone is not enough, since a child that is between fork and exec
	// shares the descriptor.
	return errors.Join(unlock(l.file), l.file.Close())
}

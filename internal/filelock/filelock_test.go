package filelock

import (
	"errors"
	"path/filepath"
	"testing"
)

func TestOneHolderAtATime(t *testing.T) {
	path := filepath.Join(t.TempDir(), "lock")
	for range 2 {
		held, err := Acquire(path)
		if err != nil {
			t.Fatal(err)
		}
		if _, err := Acquire(path); !errors.Is(err, ErrLocked) {
			t.Errorf("second Acquire: %v, want ErrLocked", err)
		}
		if err := held.Release(); err != nil {
			t.Fatal(err)
		}
	}
}

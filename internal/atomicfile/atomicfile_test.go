package atomicfile

import (
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"
	"time"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantNames(t *testing.T, dir string, want ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	var got []string
	for _, e := range entries {
		got = append(got, e.Name())
	}
	if !slices.Equal(got, want) {
		t.Errorf("directory holds %q, want %q", got, want)
	}
}

func TestWriteReplacesThroughLink(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs Unix links and permissions")
	}
	dir := t.TempDir()
	file, link := filepath.Join(dir, "file"), filepath.Join(dir, "link")
	check(t, os.WriteFile(file, []byte("old and longer"), 0o644))
	check(t, os.Symlink(file, link))
	check(t, Write(link, []byte("new"), 0o600))
	got, err := os.ReadFile(file)
	check(t, err)
	info, err := os.Stat(file)
	check(t, err)
	if string(got) != "new" || info.Mode().Perm() != 0o600 {
		t.Errorf("got %q with mode %v", got, info.Mode())
	}
	wantNames(t, dir, "file", "link")
}

func TestFailedWriteLeavesNothing(t *testing.T) {
	dir := t.TempDir()
	check(t, os.MkdirAll(filepath.Join(dir, "taken", "inner"), 0o700))
	if Write(filepath.Join(dir, "taken"), []byte("x"), 0o600) == nil {
		t.Error("a directory was replaced")
	}
	wantNames(t, dir, "taken")
}

func TestSweep(t *testing.T) {
	dir := t.TempDir()
	for _, name := range []string{"a", ".a.tmp123", ".b.tmp123"} {
		check(t, os.WriteFile(filepath.Join(dir, name), nil, 0o600))
	}
	Sweep(filepath.Join(dir, "a"))
	wantNames(t, dir, ".b.tmp123", "a")
}

func TestWriteOutlastsAReader(t *testing.T) {
	path := filepath.Join(t.TempDir(), "file")
	check(t, Write(path, []byte("old"), 0o600))
	reader, err := os.Open(path)
	check(t, err)
	closed := make(chan error)
	time.AfterFunc(50*time.Millisecond, func() { closed <- reader.Close() })
	check(t, errors.Join(Write(path, []byte("newer"), 0o600), <-closed))
	if got, err := Read(path, 3); string(got) != "new" {
		t.Errorf("got %q, %v", got, err)
	}
}

package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
)

func writing(text string, result error) func(io.Writer) error {
	return func(w io.Writer) error {
		_, err := io.WriteString(w, text)
		return errors.Join(err, result)
	}
}

func TestWriteFileKeepsTheOldFileOnFailure(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "page.html")
	if err := writeFile(path, writing("old", nil)); err != nil {
		t.Fatal(err)
	}
	if err := writeFile(path, writing(strings.Repeat("new", 9000), io.ErrShortWrite)); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("got %v, want the writer's error", err)
	}
	text, _ := os.ReadFile(path)
	if left, _ := os.ReadDir(dir); string(text) != "old" || len(left) != 1 {
		t.Errorf("the file holds %.9q and the folder %v", text, left)
	}
}

func TestWriteFileKeepsLinksAndModes(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs symbolic links and modes")
	}
	target, link := filepath.Join(t.TempDir(), "target"), filepath.Join(t.TempDir(), "link")
	if err := errors.Join(os.WriteFile(target, nil, 0o600), os.Symlink(target, link), writeFile(link, writing("new", nil))); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(target)
	if info, err := os.Stat(target); err != nil || string(text) != "new" || info.Mode().Perm() != 0o600 {
		t.Errorf("the target holds %q: %v, %v", text, info, err)
	}
}

func TestWriteFileNamesThePathGiven(t *testing.T) {
	path := filepath.Join(t.TempDir(), "missing", "page.html")
	err := writeFile(path, writing("", nil))
	if err == nil || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), ".waterfill-") {
		t.Errorf("got %v", err)
	}
}

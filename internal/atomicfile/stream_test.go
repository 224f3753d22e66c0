package atomicfile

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

func TestStreamKeepsTheOldFileOnFailure(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, "page.html")
	if err := Stream(path, writing("old", nil)); err != nil {
		t.Fatal(err)
	}
	if err := Stream(path, writing(strings.Repeat("new", 9000), io.ErrShortWrite)); !errors.Is(err, io.ErrShortWrite) {
		t.Errorf("got %v, want the writer's error", err)
	}
	text, _ := os.ReadFile(path)
	if left, _ := os.ReadDir(dir); string(text) != "old" || len(left) != 1 {
		t.Errorf("the file holds %.9q and the folder %v", text, left)
	}
}

func TestStreamKeepsLinksAndModes(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("needs symbolic links and modes")
	}
	target, link := filepath.Join(t.TempDir(), "target"), filepath.Join(t.TempDir(), "link")
	if err := errors.Join(os.WriteFile(target, nil, 0o600), os.Symlink(target, link), Stream(link, writing("new", nil))); err != nil {
		t.Fatal(err)
	}
	text, _ := os.ReadFile(target)
	if info, err := os.Stat(target); err != nil || string(text) != "new" || info.Mode().Perm() != 0o600 {
		t.Errorf("the target holds %q: %v, %v", text, info, err)
	}
}

func TestStreamNamesThePathGiven(t *testing.T) {
	path := filepath.Join(t.TempDir(), "missing", "page.html")
	err := Stream(path, writing("", nil))
	if err == nil || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), ".tmp") {
		t.Errorf("got %v", err)
	}
}

func TestStreamTakesTheLongestName(t *testing.T) {
	check(t, Stream(filepath.Join(t.TempDir(), strings.Repeat("n", 255)), writing("new", nil)))
}

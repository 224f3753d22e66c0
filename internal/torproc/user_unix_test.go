//go:build unix

package torproc

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"testing"
)

// An owner is not root just because it has no name.
func TestGiveToFollowsNoLinkOfAnotherUser(t *testing.T) {
	if _, err := user.Lookup("nobody"); err != nil || os.Geteuid() != 0 {
		t.Skip("needs root, and the user nobody")
	}
	parent, roots := t.TempDir(), t.TempDir()
	link, file := filepath.Join(parent, "tor"), filepath.Join(roots, "file")
	if err := errors.Join(os.WriteFile(file, nil, 0o600), os.Symlink(roots, link), os.Chown(parent, 54321, -1), GiveTo("nobody", link)); err != nil {
		t.Fatal(err)
	}
	if uid, other := otherUID(file); other {
		t.Errorf("root's file now belongs to %d", uid)
	}
}

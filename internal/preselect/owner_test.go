//go:build unix

package preselect

import (
	"errors"
	"os"
	"os/exec"
	"syscall"
	"testing"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestTwoRunsAtOnce(t *testing.T) {
	s := newStopped(t)
	var second error
	s.Selector = selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		other := s.Config
		other.Selector = wf.New()
		_, second = Run(t.Context(), other)
		return wf.Scheme().Weigh(n)
	}))
	s.run()
	if !errors.Is(second, ErrBusy) {
		t.Errorf("the second got %v", second)
	}
}

func TestCommandCanBePasted(t *testing.T) {
	t.Setenv("SUDO_USER", "someone")
	const odd = "/a b/it's $HOME;*"
	got, err := exec.Command("sh", "-c", `sudo() { printf '%s|' "$@"; }; `+Command(odd, "--replace")).Output()
	if want := "waterfill|preselect|" + odd + "|--replace|"; err != nil || string(got) != want {
		t.Errorf("the shell read %q, %v", got, err)
	}
}

func TestOwnerAndModeStay(t *testing.T) {
	s := newStopped(t)
	s.write("state", "Dormant 0\n")
	s.must(os.Chmod(s.path("state"), 0o640))
	uid, gid := os.Getuid(), os.Getgid()
	if uid == 0 { // as under sudo, for a system's tor
		uid, gid = 4321, 4322
		s.must(os.Chown(s.path(""), uid, gid))
		s.must(os.Chown(s.path("state"), uid, gid))
	}
	// The directory's owner must not be able to aim our write elsewhere.
	s.write("elsewhere", "untouched")
	s.must(os.Symlink(s.path("elsewhere"), s.path(BackupName)))
	s.run()
	for name, mode := range map[string]os.FileMode{"state": 0o640, BackupName: 0o640, "lock": 0o600} {
		info, err := os.Lstat(s.path(name))
		s.must(err)
		if stat := info.Sys().(*syscall.Stat_t); info.Mode() != mode || int(stat.Uid) != uid || int(stat.Gid) != gid {
			t.Errorf("%s is %v %d:%d", name, info.Mode(), stat.Uid, stat.Gid)
		}
	}
	if s.read("elsewhere") != "untouched" {
		t.Error("a link was followed")
	}
	s.must(os.Remove(s.path("state")))
	s.must(os.Symlink(s.path("elsewhere"), s.path("state")))
	s.refuses("not a plain file")
}

package cli

import (
	"os"
	"path/filepath"
	"runtime"
	"testing"
)

func TestDefaultStateDir(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("these are the places on Linux")
	}
	t.Setenv("STATE_DIRECTORY", "")
	for _, tc := range []struct{ home, xdg, want string }{
		{"/home/u", "", "/home/u/.local/state/waterfill"},
		{"/home/u", "/state", "/state/waterfill"},
		{"/home/u", "relative", "/home/u/.local/state/waterfill"},
		{"", "", ""},
	} {
		t.Setenv("HOME", tc.home)
		t.Setenv("XDG_STATE_HOME", tc.xdg)
		if got := defaultStateDir(); got != tc.want {
			t.Errorf("%+v: got %q", tc, got)
		}
	}
}

func TestAServiceKeepsItsGuards(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("systemd is for Linux")
	}
	base, services := t.TempDir(), t.TempDir()
	users := filepath.Join(base, "waterfill")
	t.Setenv("XDG_STATE_HOME", base)
	t.Setenv("STATE_DIRECTORY", services+":/second")
	for _, step := range []struct{ guardsIn, want string }{{t.TempDir(), services}, {users, users}, {services, services}} {
		if err := os.MkdirAll(step.guardsIn, 0o700); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(filepath.Join(step.guardsIn, "guards.json"), nil, 0o600); err != nil {
			t.Fatal(err)
		}
		if got := defaultStateDir(); got != step.want {
			t.Errorf("%+v: got %q", step, got)
		}
	}
}

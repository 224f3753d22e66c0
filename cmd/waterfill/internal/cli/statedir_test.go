package cli

import (
	"runtime"
	"testing"
)

func TestDefaultStateDir(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("these are the places on Linux")
	}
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

package torproc_test

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
)

// No tor runs here: each is only asked for its configuration.
func TestKeepPrivate(t *testing.T) {
	tortest.Require(t)
	binary, err := torproc.Find()
	if err != nil {
		t.Fatal(err)
	}
	write := func(text string) string {
		path := filepath.Join(t.TempDir(), "torrc")
		if err := os.WriteFile(path, []byte(text+"\n"), 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	const id = " 0123456789ABCDEF0123456789ABCDEF01234567"
	const local, remote = "DirAuthority a orport=1 127.5.0.1:2" + id, "DirAuthority b orport=1 192.0.2.1:2" + id
	check := func(torrc string, more ...string) (added []string, err error) {
		args := append([]string{"--defaults-torrc", write(""), "-f", write(torrc), "DataDirectory", filepath.Join(t.TempDir(), "data")}, more...)
		got, err := torproc.KeepPrivate(t.Context(), binary, args)
		return got[min(len(args), len(got)):], err
	}
	for _, tc := range []struct {
		torrc string
		args  []string
		want  error
	}{
		{"", nil, torproc.ErrPublic},
		{"# DisableNetwork 1", nil, torproc.ErrPublic},
		{"DisableNetwork 1", []string{"DisableNetwork", "0"}, torproc.ErrPublic},
		{remote, nil, torproc.ErrPublic},
		{local + "\n" + remote, nil, torproc.ErrPublic},
		{local, []string{"/DirAuthority"}, torproc.ErrPublic},
		{"disablenetwork 1", nil, nil},
		{"", []string{"--DisableNetwork", "1"}, nil},
		{local, nil, nil},
		{"%include " + write(local), nil, nil},
	} {
		if added, err := check(tc.torrc, tc.args...); !errors.Is(err, tc.want) || len(added) > 0 {
			t.Errorf("%q with %q: added %q, and got %v; want %v", tc.torrc, tc.args, added, err, tc.want)
		}
	}
	if added, err := check("NoSuchOption 1"); err != nil || !slices.Equal(added, []string{"DisableNetwork", "1"}) {
		t.Errorf("a torrc that cannot be checked: added %q, and got %v", added, err)
	}
	t.Setenv(torproc.PrivateOnlyEnv, "")
	if _, err := check(""); err != nil {
		t.Errorf("outside the tests: %v", err)
	}
}

// The program stands in for a tor with its defaults, so that a failure of the check harms nothing.
func TestStartKeepsPrivate(t *testing.T) {
	tortest.Require(t, "true")
	if _, err := torproc.Start(t.Context(), torproc.Config{Binary: "true", DataDir: t.TempDir()}); !errors.Is(err, torproc.ErrPublic) {
		t.Errorf("got %v", err)
	}
}

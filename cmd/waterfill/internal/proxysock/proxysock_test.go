package proxysock_test

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"go.uber.org/goleak"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type stuck string

func (s stuck) Status(context.Context) circuit.Status { return circuit.Status{Waiting: string(s)} }
func (s stuck) NewNym(context.Context) error          { return errors.New(string(s)) }

func TestSocket(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("only Linux has a way round the limit on a socket's path")
	}
	for _, dir := range []string{t.TempDir(), filepath.Join(t.TempDir(), strings.Repeat("long", 40))} {
		// As a proxy that was killed leaves it, and then a careless chmod.
		run := filepath.Join(dir, "run")
		if err := errors.Join(os.MkdirAll(run, 0o700), os.Chmod(run, 0o777), os.WriteFile(filepath.Join(run, "proxy.sock"), nil, 0o600)); err != nil {
			t.Fatal(err)
		}
		if _, err := proxysock.Ask(t.Context(), dir, proxysock.Status); !errors.Is(err, proxysock.ErrNoProxy) {
			t.Errorf("before: %v", err)
		}
		stop, err := proxysock.Serve(dir, stuck("first"))
		if err != nil {
			t.Fatal(err)
		}
		for _, path := range []string{run, filepath.Join(run, "proxy.sock")} {
			if info, err := os.Stat(path); err != nil || info.Mode().Perm()&0o077 != 0 {
				t.Errorf("others can reach %s: %v, %v", path, info.Mode(), err)
			}
		}
		if _, err := proxysock.Serve(dir, stuck("second")); err == nil || !strings.Contains(err.Error(), "another proxy") {
			t.Errorf("a second proxy: %v", err)
		}
		if s, err := proxysock.Ask(t.Context(), dir, proxysock.Status); err != nil || s.Waiting != "first" {
			t.Errorf("got %+v, %v", s, err)
		}
		for request, want := range map[proxysock.Request]string{proxysock.NewIdentity: "first", "halt": `"halt"`} {
			if _, err := proxysock.Ask(t.Context(), dir, request); err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("%s: got %v", request, err)
			}
		}
		stop()
		if _, err := proxysock.Ask(t.Context(), dir, proxysock.Status); !errors.Is(err, proxysock.ErrNoProxy) {
			t.Errorf("after: %v", err)
		}
	}
}

//go:build unix

package main

import (
	"context"
	"errors"
	"log"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cretz/bine/tor"
	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/selector"
)

// lines receives what a log.Logger prints.
type lines chan string

func (l lines) Write(p []byte) (int, error) {
	l <- strings.TrimSpace(string(p))
	return len(p), nil
}

type runner func(ctx context.Context, conf *tor.StartConf, dir, listen string, out *log.Logger) error

// start runs the program until the test ends. next returns the rest of a line that
// it prints, and get fetches the page through it.
func start(t *testing.T, run runner) (dir string, next func(prefix string) string, get func(*proxy.Auth) error) {
	ctx, torrc := join(t)
	ctx, interrupt := context.WithCancel(ctx)
	dir, printed, ended := t.TempDir(), make(lines, 100), make(chan struct{})
	var result error
	go func() {
		defer close(ended)
		conf := &tor.StartConf{TorrcFile: torrc, ProcessCreator: &torRunner{t: t}}
		result = run(ctx, conf, dir, "127.0.0.1:0", log.New(printed, "", 0))
	}()
	t.Cleanup(func() {
		interrupt()
		if <-ended; !errors.Is(result, context.Canceled) {
			t.Errorf("run returned %v", result)
		}
	})
	next = func(prefix string) string {
		t.Helper()
		var line string
		select {
		case line = <-printed:
		case <-ended:
		}
		rest, ok := strings.CutPrefix(line, prefix)
		if !ok {
			t.Fatalf("printed %q, want %q and more", line, prefix)
		}
		return rest
	}
	addr := next("listening on ")
	return dir, next, func(auth *proxy.Auth) error {
		socks, err := proxy.SOCKS5("tcp", addr, auth, proxy.Direct)
		check(t, err)
		return fetch(ctx, socks.(proxy.ContextDialer).DialContext, pageURL)
	}
}

func TestGuardsOnly(t *testing.T) {
	dir, _, get := start(t, runGuards)
	check(t, get(nil))
	check(t, get(&proxy.Auth{User: "selector=", Password: "wf"}))
	check(t, get(&proxy.Auth{User: "selector=", Password: "wf-trim"}))
	if get(&proxy.Auth{User: "selector=", Password: "abwrs"}) == nil {
		t.Error("a selector that did not draw the guards was served")
	}
	state, err := os.ReadFile(filepath.Join(dir, "tor-guards", "state"))
	check(t, err)
	if n := strings.Count(string(state), "Guard in="); n == 0 || strings.Count(string(state), " waterfill=wf-trim") != n {
		t.Errorf("tor's state is:\n%s", state)
	}
}

func TestSocksClient(t *testing.T) {
	dir, next, get := start(t, runPaths)
	for _, tc := range []struct {
		auth           *proxy.Auth
		name, guardDir string
	}{
		{&proxy.Auth{User: "selector=wf", Password: "\x00"}, "wf", "wf"}, // as tor passes arguments to a transport
		{&proxy.Auth{User: "selector=", Password: "wf"}, "wf", "wf"},     // as curl can
		{&proxy.Auth{User: "selector=", Password: "abwrs"}, "abwrs", ""},
		{&proxy.Auth{User: "selector=", Password: "wf-trim"}, "wf-trim", "wf-trim"},
		{nil, "abwrs", ""},
	} {
		check(t, get(tc.auth))
		guard := hops(t, next(tc.name+" "))[0]
		// A confirmation is saved in the background.
		for start := time.Now(); ; time.Sleep(20 * time.Millisecond) {
			saved, err := selector.ReadGuards(filepath.Join(dir, tc.guardDir))
			check(t, err)
			if slices.ContainsFunc(saved, func(g selector.GuardStatus) bool { return g.Identity == guard.Identity && !g.ConfirmedOn.IsZero() }) {
				break
			} else if time.Since(start) > 30*time.Second {
				t.Fatalf("%s used %s, which is not a confirmed guard of its own: %v", tc.name, guard.Nickname, saved)
			}
		}
	}
	for _, name := range []string{"tor", ";x=y"} {
		if get(&proxy.Auth{User: "selector=", Password: name}) == nil {
			t.Errorf("selector=%s was served", name)
		}
	}
}

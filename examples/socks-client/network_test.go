//go:build unix

package main

import (
	"context"
	"flag"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cretz/bine/process"

	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/testnet"
)

const (
	page     = "served on the private network"
	patience = 4 * time.Minute
)

// The tests share one private network, and change nothing on it.
var (
	network *testnet.Network
	pageURL string // has a name that only the exits can resolve
)

func TestMain(m *testing.M) {
	flag.Parse()
	if _, err := exec.LookPath("tor"); testing.Short() || err != nil && os.Getenv("CI") == "" {
		m.Run() // each test skips
		return
	}
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	err := tortest.CheckSealed()
	if err != nil {
		panic(err)
	}
	if network, err = testnet.Start(ctx, testnet.Config{}); err != nil {
		panic(err)
	}
	defer network.Close()
	site := httptest.NewServer(servePage)
	defer site.Close()
	addr := netip.MustParseAddrPort(site.Listener.Addr().String())
	network.AddHost("site.test", addr.Addr())
	pageURL = fmt.Sprintf("http://site.test:%d/", addr.Port())
	m.Run()
}

var servePage = http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, page) })

// join returns a deadline for the test, and the torrc of a client of the network.
func join(t *testing.T) (ctx context.Context, torrc string) {
	if network == nil {
		t.Skip("needs tor, and is not short")
	}
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	t.Cleanup(cancel)
	torrc = filepath.Join(t.TempDir(), "torrc")
	check(t, os.WriteFile(torrc, []byte(network.ClientTorrc()), 0o600))
	return ctx, torrc
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fetch gets the page on a connection of its own.
func fetch(ctx context.Context, dial func(context.Context, string, string) (net.Conn, error), url string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, url, nil)
	if err != nil {
		return err
	}
	resp, err := (&http.Transport{DialContext: dial, DisableKeepAlives: true}).RoundTrip(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	if err == nil && string(body) != page {
		err = fmt.Errorf("got the page %q", body)
	}
	return err
}

// hops returns the relays of a printed path, which must run from a guard to an exit.
func hops(t *testing.T, path string) []testnet.Node {
	t.Helper()
	var nodes []testnet.Node
	all := append(network.Relays(), network.Authorities()...)
	for hop := range strings.SplitSeq(path, ",") {
		if i := slices.IndexFunc(all, func(n testnet.Node) bool { return strings.Contains(hop, n.Identity.String()) }); i >= 0 {
			nodes = append(nodes, all[i])
		}
	}
	if len(nodes) != 3 || !nodes[0].Guard || !nodes[2].Exit {
		t.Fatalf("%q is not a path from a guard to an exit", path)
	}
	return nodes
}

// A torRunner runs tor for bine. Unlike bine's own, which allows two seconds,
// it waits for the control port as long as a busy machine needs. It can also
// hand over a private control connection, as a tor linked into the program does.
type torRunner struct {
	t     *testing.T
	cmd   *exec.Cmd
	ended chan struct{}
}

func (r *torRunner) New(ctx context.Context, args ...string) (process.Process, error) {
	args = append(args, "--defaults-torrc", os.DevNull)
	if !slices.Contains(args, "--__OwningControllerProcess") {
		args = append(args, "--__OwningControllerProcess", fmt.Sprint(os.Getpid()))
	}
	args, err := torproc.KeepPrivate(ctx, "tor", args)
	if err != nil {
		return nil, err
	}
	r.cmd, r.ended = exec.CommandContext(ctx, "tor", args...), make(chan struct{})
	return r, nil
}

func (r *torRunner) EmbeddedControlConn() (net.Conn, error) {
	syscall.ForkLock.RLock()
	fds, err := syscall.Socketpair(syscall.AF_UNIX, syscall.SOCK_STREAM, 0)
	if err == nil {
		syscall.CloseOnExec(fds[0])
		syscall.CloseOnExec(fds[1])
	}
	syscall.ForkLock.RUnlock()
	if err != nil {
		return nil, err
	}
	ours := os.NewFile(uintptr(fds[0]), "control")
	defer ours.Close()
	r.cmd.ExtraFiles = []*os.File{os.NewFile(uintptr(fds[1]), "control")}
	r.cmd.Args = append(r.cmd.Args, "--__OwningControllerFD", "3")
	return net.FileConn(ours)
}

func (r *torRunner) Start() error {
	var log strings.Builder
	r.cmd.Stdout, r.cmd.Stderr = &log, &log
	err := r.cmd.Start()
	for _, f := range r.cmd.ExtraFiles {
		f.Close()
	}
	if err != nil {
		return err
	}
	go func() {
		defer close(r.ended)
		_ = r.cmd.Wait()
	}()
	r.t.Cleanup(func() {
		_ = r.cmd.Process.Kill()
		if <-r.ended; r.t.Failed() {
			r.t.Log(log.String())
		}
	})
	i := slices.Index(r.cmd.Args, "--ControlPortWriteToFile")
	for i >= 0 {
		if text, _ := os.ReadFile(r.cmd.Args[i+1]); len(text) > 0 {
			break
		}
		select {
		case <-r.ended:
			return fmt.Errorf("tor ended: %s", &log)
		case <-time.After(20 * time.Millisecond):
		}
	}
	return nil
}

func (r *torRunner) Wait() error {
	<-r.ended
	return nil
}

package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/website"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/self"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/testnet"
)

func writeTorrc(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "torrc")
	if err := os.WriteFile(path, []byte(text+"\nGeoIPFile \"\"\nGeoIPv6File \"\"\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestProxyRefusesBadUsage(t *testing.T) {
	offline, nowhere := writeTorrc(t, "DisableNetwork 1"), "unix:"+filepath.Join(t.TempDir(), "none")
	for want, args := range map[string][]string{
		"torrc":           {"--control", nowhere, "--torrc", offline},
		"--password-file": {"--torrc", offline, "--password-file", "x"},
		"--selector tor":  {"--control", nowhere, "--selector", "tor"},
		"no scheme":       {"--torrc", offline, "--selector", "best"},
		"preselect":       {"--control", nowhere, "--steer", "guards"},
		"needs a scheme":  {"--torrc", offline, "--selector", "tor", "--steer", "guards"},
		"paths or guards": {"--torrc", offline, "--steer", "exits"},
		"--state-dir":     {"--torrc", offline, "--state-dir", ""},
	} {
		got := waterfill(t, "", append([]string{"proxy", "--state-dir", t.TempDir()}, args...)...)
		if got.status != 2 || !strings.Contains(got.stderr, want) {
			t.Errorf("%q: got %+v", args, got)
		}
	}
}

func TestProxyNamesWhatStopsIt(t *testing.T) {
	tortest.Require(t)
	for want, text := range map[string]string{
		"option TrackHostExits": "DisableNetwork 1\nTrackHostExits .",
		"NoSuchOption":          "DisableNetwork 1\nNoSuchOption 1",
		"byte-order mark":       "\uFEFF# saved by Notepad\nDisableNetwork 1",
		"no-such-folder":        "DisableNetwork 1\nLog notice file " + filepath.Join(t.TempDir(), "no-such-folder", "log"),
	} {
		for _, listen := range []string{"", "auto"} {
			got := waterfill(t, "", "proxy", "--state-dir", t.TempDir(), "--listen", listen, "--torrc", writeTorrc(t, text))
			if got.status != 1 || got.stdout != "" || strings.Count(got.stderr, want) != 1 {
				t.Errorf("want %q once, and got %+v", want, got)
			}
		}
	}
}

func TestProxyNamesTheWayToLogIn(t *testing.T) {
	tortest.Require(t)
	binary, _ := torproc.Find()
	hash, err := exec.Command(binary, "--quiet", "--hash-password", "right").Output()
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	tor, err := torproc.Start(t.Context(), torproc.Config{DataDir: dir, TorrcFile: writeTorrc(t, "DisableNetwork 1\nHashedControlPassword "+string(hash))})
	if err != nil {
		t.Fatal(err)
	}
	defer tor.Stop()
	if err := os.Remove(filepath.Join(dir, "control_auth_cookie")); err != nil {
		t.Fatal(err)
	}
	_, port, _ := strings.Cut(tor.ControlAddr(), ":")
	for want, password := range map[string]string{"--password-file": "", "password is wrong": "wrong\n", "is empty": "\r\n", "UTF-16": "r\x00"} {
		args := []string{"proxy", "--state-dir", t.TempDir(), "--control", port}
		if password != "" {
			args = append(args, "--password-file", filepath.Join(dir, "password"))
			if err := os.WriteFile(args[len(args)-1], []byte(password), 0o600); err != nil {
				t.Fatal(err)
			}
		}
		if got := waterfill(t, "", args...); got.status != 1 || !strings.Contains(got.stderr, want) {
			t.Errorf("want %q, and got %+v", want, got)
		}
	}
}

func TestProxyTellsOfASilentPort(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("a process cannot be sent Ctrl-C")
	}
	t.Parallel()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	p := runProxy(ctx, t, "--state-dir", t.TempDir(), "--control", l.Addr().String())
	p.awaitLog("no answer yet from the control port " + l.Addr().String())
	p.interrupt()
}

// A running is the command proxy, in a process of its own.
type running struct {
	*testing.T
	ctx    context.Context
	cmd    *exec.Cmd
	stdout *bufio.Reader
	log    string // the file of its standard error
}

func runProxy(ctx context.Context, t *testing.T, args ...string) *running {
	t.Helper()
	return runProxyWith(ctx, t, nil, args...)
}

// runProxyWith adds variables to its environment.
func runProxyWith(ctx context.Context, t *testing.T, env []string, args ...string) *running {
	t.Helper()
	p := &running{T: t, ctx: ctx, cmd: self.Command(ctx, append([]string{"proxy"}, args...)...), log: filepath.Join(t.TempDir(), "log")}
	stderr, err := os.Create(p.log)
	p.must(err)
	defer stderr.Close()
	p.cmd.Env = slices.Concat(os.Environ(), env, []string{"WATERFILL_TEST_AS_COMMAND=1"})
	p.cmd.Stderr = stderr
	stdout, err := p.cmd.StdoutPipe()
	p.must(err)
	p.must(p.cmd.Start())
	p.stdout = bufio.NewReader(stdout)
	return p
}

func (p *running) must(err error) {
	p.Helper()
	if err != nil {
		p.Fatalf("%q: %v\n%s", p.cmd.Args[1:], err, p.stderr())
	}
}

func (p *running) stderr() string {
	text, _ := os.ReadFile(p.log)
	return string(text)
}

func (p *running) awaitLog(text string) {
	p.Helper()
	for !strings.Contains(p.stderr(), text) {
		p.must(p.ctx.Err())
		time.Sleep(20 * time.Millisecond)
	}
}

// ready returns the address that it announces.
func (p *running) ready() string {
	p.Helper()
	line, err := p.stdout.ReadString('\n')
	p.must(err)
	return strings.TrimPrefix(strings.TrimSpace(line), "SOCKS proxy ready on ")
}

func (p *running) download(addr, page string) {
	p.Helper()
	if n, err := downloadVia(addr, page); n != 50_000 || err != nil {
		p.must(fmt.Errorf("got %d bytes: %w", n, err))
	}
}

// interrupt returns the standard error.
func (p *running) interrupt() string {
	p.Helper()
	_ = p.cmd.Process.Signal(os.Interrupt) // Wait tells if it had ended
	if more, _ := io.ReadAll(p.stdout); len(more) > 0 {
		p.Errorf("it printed %q", more)
	}
	p.must(p.cmd.Wait())
	for line := range strings.Lines(p.stderr()) {
		if !strings.HasPrefix(line, "waterfill: ") && !strings.HasPrefix(line, "  ") {
			p.Errorf("a line in another voice: %q", line)
		}
	}
	return p.stderr()
}

// throughProxy runs the command, downloads a page through it and interrupts it.
// It returns the standard error, and what "status" said.
func throughProxy(ctx context.Context, t *testing.T, page, state string, args ...string) (log, status string) {
	t.Helper()
	p := runProxy(ctx, t, append(args, "--state-dir", state)...)
	p.download(p.ready(), page)
	status = waterfill(t, "", "status", "--state-dir", state).stdout
	if got := waterfill(t, "", "status", "--check", "--state-dir", state); (got.status == 0) == slices.Contains(args, "tor") {
		t.Errorf("only the baseline should fail the check, and %q got %+v", args, got)
	}
	return p.interrupt(), status
}

func downloadVia(socksAddr, page string) (int64, error) {
	client := &http.Client{Transport: &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "socks5h", Host: socksAddr}), DisableKeepAlives: true}}
	resp, err := client.Get(page)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	return io.Copy(io.Discard, resp.Body)
}

func TestProxyCarriesTraffic(t *testing.T) {
	tortest.Require(t)
	if runtime.GOOS == "windows" {
		t.Skip("a process cannot be sent Ctrl-C")
	}
	t.Parallel()
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
	defer cancel()
	must := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	network, err := testnet.Start(ctx, testnet.Config{Relays: []testnet.Relay{
		{Nickname: "big", Guard: true, Bandwidth: 5000}, {Nickname: "small", Guard: true}, {Nickname: "middle"}, {Nickname: "way", Exit: true},
	}})
	must(err)
	defer network.Close()
	site, err := website.Start()
	must(err)
	defer site.Close()
	page, state, torrc := site.URL(50_000), t.TempDir(), writeTorrc(t, network.ClientTorrc()+"DormantOnFirstStartup 1\n") // as if saved so
	const warning = "computed by this client, not published"

	log, status := throughProxy(ctx, t, page, state, "--torrc", torrc, "--listen", "auto", "--selector", "wf", "--verbose")
	if strings.Count(log, warning) != 1 || !strings.Contains(log, "stream connected") || strings.Contains(log, site.Addr().String()) {
		t.Errorf("want one warning, a path and no destination in:\n%s", log)
	}
	mentions(t, status, "ready on 127.0.0.1:", "at 100%", "7 of 7 relays", "wf: Waterfilling", "primary, confirmed", "> way  steered")
	mentions(t, log, "waterfill: tor is at ")
	if got := waterfill(t, "", "guards", "--state-dir", state); !strings.Contains(got.stdout, "big") || !strings.Contains(got.stdout, "blurred") {
		t.Errorf("the guards were not saved: %+v", got)
	}

	fresh := t.TempDir()
	log, status = throughProxy(ctx, t, page, fresh, "--torrc", torrc, "--listen", "auto", "--selector", "wf", "--steer", "guards")
	if strings.Count(log, warning) != 1 || strings.Contains(log, "no conflux") {
		t.Errorf("want one warning, of guards alone, in:\n%s", log)
	}
	mentions(t, status, "ready on", "wf: ", "primary, confirmed", "> way  tor's ")
	if got := waterfill(t, "", "guards", "--state-dir", fresh); strings.Count(got.stdout, "drawn by waterfill (wf)") != 2 {
		t.Errorf("tor was not given the guards: %+v", got)
	}

	log, status = throughProxy(ctx, t, page, state, "--torrc", torrc, "--selector", "tor", "--listen", "auto", "--verbose")
	if strings.Contains(log, warning) || strings.Contains(status, "  steered") {
		t.Errorf("the baseline was steered:\n%s%s", log, status)
	}
	mentions(t, status, "tor's own: it is not steered", "> way  tor's ")
	if got := waterfill(t, "", "guards", filepath.Join(state, "tor-plain")); !strings.Contains(got.stdout, "drawn by tor") || strings.Contains(got.stdout, "drawn by waterfill") {
		t.Errorf("the baseline's guards are not tor's: %+v", got)
	}

	tor, err := network.StartClient(ctx, `GeoIPFile ""`, `GeoIPv6File ""`)
	must(err)
	log, _ = throughProxy(ctx, t, page, state, "--control", tor.ControlAddr(), "--verbose", "--log-destinations")
	if strings.Contains(log, warning) || !strings.Contains(log, "weights=abwrs") || !strings.Contains(log, site.Addr().String()) {
		t.Errorf("want classic weights and the destination in:\n%s", log)
	}
	conn, err := control.Dial(ctx, tor.ControlAddr(), control.Config{})
	must(err)
	defer conn.Close()
	opts, err := conn.GetConf(ctx, "__LeaveStreamsUnattached", "EntryNodes")
	must(err)
	if opts.Get("__LeaveStreamsUnattached") != "0" || opts.Get("EntryNodes") != "" {
		t.Errorf("tor was left with %v", opts)
	}

	w := proxyWorld{ctx, network.ClientTorrc(), page, state}
	t.Run("status", w.testStatus)
	t.Run("SocksPort", w.testSocksPort)
	t.Run("reload", w.testReload)
	t.Run("no way out", w.testNoWayOut)
	w.testOnLinux(t)
}

func mentions(t *testing.T, text string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(text, want) {
			t.Errorf("want %q in:\n%s", want, text)
		}
	}
}

package main

import (
	"bufio"
	"context"
	"io"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc/tortest"
	"github.com/waterfill/waterfill/internal/website"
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
	for want, line := range map[string]string{"option TrackHostExits": "TrackHostExits .", "NoSuchOption": "NoSuchOption 1"} {
		got := waterfill(t, "", "proxy", "--state-dir", t.TempDir(), "--torrc", writeTorrc(t, "DisableNetwork 1\n"+line))
		if got.status != 1 || got.stdout != "" || !strings.Contains(got.stderr, want) {
			t.Errorf("%s: got %+v", line, got)
		}
	}
}

// throughProxy runs the command, downloads a page through it and interrupts it.
// It returns the standard error.
func throughProxy(ctx context.Context, t *testing.T, page string, args ...string) string {
	t.Helper()
	cmd := exec.CommandContext(ctx, os.Args[0], append([]string{"proxy"}, args...)...)
	var stderr strings.Builder
	cmd.Env, cmd.Stderr = append(os.Environ(), "WATERFILL_TEST_AS_COMMAND=1"), &stderr
	stdout, err := cmd.StdoutPipe()
	if err == nil {
		err = cmd.Start()
	}
	if err != nil {
		t.Fatal(err)
	}
	line, _ := bufio.NewReader(stdout).ReadString('\n')
	if addr, ok := strings.CutPrefix(strings.TrimSpace(line), "SOCKS proxy ready on "); !ok {
		t.Errorf("it printed %q", line)
	} else if n, err := downloadVia(addr, page); n != 50_000 || err != nil {
		t.Errorf("got %d bytes, %v", n, err)
	}
	_ = cmd.Process.Signal(os.Interrupt) // Wait tells if it had ended
	if err := cmd.Wait(); err != nil || t.Failed() {
		t.Fatalf("%q: %v\n%s", args, err, &stderr)
	}
	return stderr.String()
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

	log := throughProxy(ctx, t, page, "--state-dir", state, "--torrc", torrc, "--selector", "wf", "--verbose")
	if strings.Count(log, warning) != 1 || !strings.Contains(log, "stream connected") || strings.Contains(log, site.Addr().String()) {
		t.Errorf("want one warning, a path and no destination in:\n%s", log)
	}
	if got := waterfill(t, "", "guards", "--state-dir", state); !strings.Contains(got.stdout, "big") {
		t.Errorf("the guards were not saved: %+v", got)
	}

	fresh := t.TempDir()
	log = throughProxy(ctx, t, page, "--state-dir", fresh, "--torrc", torrc, "--selector", "wf", "--steer", "guards")
	if strings.Count(log, warning) != 1 || strings.Contains(log, "no conflux") {
		t.Errorf("want one warning, of guards alone, in:\n%s", log)
	}
	if got := waterfill(t, "", "guards", "--state-dir", fresh); strings.Count(got.stdout, "drawn by waterfill (wf)") != 2 {
		t.Errorf("tor was not given the guards: %+v", got)
	}

	log = throughProxy(ctx, t, page, "--state-dir", state, "--torrc", torrc, "--selector", "tor", "--listen", "auto", "--verbose")
	if strings.Contains(log, warning) || strings.Contains(log, "stream connected") {
		t.Errorf("the baseline was steered:\n%s", log)
	}

	tor, err := network.StartClient(ctx, `GeoIPFile ""`, `GeoIPv6File ""`)
	must(err)
	log = throughProxy(ctx, t, page, "--state-dir", state, "--control", tor.ControlAddr(), "--verbose", "--log-destinations")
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
}

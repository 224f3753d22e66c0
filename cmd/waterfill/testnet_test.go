package main

import (
	"encoding/json"
	"errors"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/self"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/testnet"
)

func TestTestnetUsage(t *testing.T) {
	for _, c := range [][3]string{
		{"--relay", "", "no nickname"},
		{"--relay", "a giant", `unknown word "giant"`},
		{"--relay", "a bandwidth=0", "above 0"},
		{"--relay", "a ports=80,http", "ports=80,http"},
		{"--relay", "a delay=80", "with its unit"},
		{"--authorities", "10", "want 3 to 9"},
		{"--pad-to", "5", "want 12 to"},
		{"--relay", "a", "1 relays"},
		{"--param", "UseWaterfilling", "NAME=NUMBER"},
		{"--host", "a.test=192.0.2.1", "loopback"},
		{"--selector", "auto", "can publish"},
	} {
		if got := waterfill(t, "", "testnet", c[0], c[1]); got.status != 2 || !strings.Contains(got.stderr, c[2]) {
			t.Errorf("%s %q: got %+v, want status 2 and %q", c[0], c[1], got, c[2])
		}
	}
}

func TestParseTestnetRelay(t *testing.T) {
	got, err := parseTestnetRelay("all guard exit badexit unstable ipv6 bandwidth=7 ports=80,1000-2000 family=f subnet=s rate=99999 delay=80ms stall=1m")
	want := testnet.Relay{
		Nickname: "all", Guard: true, Exit: true, BadExit: true, Without: consensusparse.Stable, IPv6: true, Bandwidth: 7,
		ExitPolicy: "accept *:80, accept *:1000-2000", Family: "f", Subnet: "s", Rate: 99999, Delay: 80 * time.Millisecond, Stall: time.Minute,
	}
	if err != nil || got != want {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func TestTestnetRunsUntilInterrupted(t *testing.T) {
	tortest.Require(t)
	if runtime.GOOS == "windows" {
		t.Skip("Windows cannot send an interrupt to one process")
	}
	t.Parallel()
	cmd := self.Command(t.Context(), "testnet", "--json", "--selector", "wf",
		"--relay", "big guard bandwidth=9000", "--relay", "small guard", "--relay", "out exit")
	cmd.Env = append(os.Environ(), "WATERFILL_TEST_AS_COMMAND=1")
	var stderr strings.Builder
	cmd.Stderr = &stderr
	stdout, _ := cmd.StdoutPipe()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	var summary testnetSummary
	if err := json.NewDecoder(stdout).Decode(&summary); err != nil || len(summary.Relays) != 3 {
		_ = cmd.Process.Kill()
		t.Fatalf("got %+v, %v; exit: %v\n%s", summary, err, cmd.Wait(), &stderr)
	}
	if torrc, err := os.ReadFile(summary.Torrc); strings.Count(string(torrc), "\nDirAuthority ") != 3 {
		t.Errorf("the client's torrc is %q, %v", torrc, err)
	}
	held, err := os.ReadFile(filepath.Join(summary.Dir, "nodes", "big", "cached-microdesc-consensus"))
	if text := string(held); !strings.Contains(text, "\nwfbw ") || !strings.Contains(text, "UseWaterfilling=1") {
		t.Errorf("the relays serve %q, %v", held, err)
	}
	if err := errors.Join(cmd.Process.Signal(os.Interrupt), cmd.Wait()); err != nil {
		t.Fatalf("%v\n%s", err, &stderr)
	}
	for _, r := range summary.Relays {
		if conn, err := net.Dial("tcp", r.Address.String()); err == nil {
			conn.Close()
			t.Errorf("%s still runs", r.Nickname)
		}
	}
	if _, err := os.Stat(summary.Dir); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory is still there: %v", err)
	}
}

package testnet

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
)

func TestValidate(t *testing.T) {
	if err := (Config{}).Validate(); err != nil {
		t.Errorf("the zero Config: %v", err)
	}
	with := func(r Relay) Config { return Config{Relays: append(DefaultRelays(), r)} }
	for _, c := range []struct {
		config Config
		want   string
	}{
		{Config{Relays: DefaultRelays()[:2]}, "2 relays"},
		{with(Relay{}), "1 to 19 letters"},
		{with(Relay{Nickname: "a\nSocksPort 1"}), "1 to 19 letters"},
		{with(Relay{Nickname: "GUARD1"}), "taken"},
		{with(Relay{Nickname: "authority2"}), "taken"},
		{with(Relay{Nickname: "a", Rate: 1000}), "rate 1000"},
		{with(Relay{Nickname: "a", Bandwidth: 1 << 31}), "bandwidth"},
		{with(Relay{Nickname: "a", Without: consensusparse.Running}), "withheld"},
		{with(Relay{Nickname: "a", ExitPolicy: "accept *:80\nSocksPort 1"}), "exit policy"},
		{with(Relay{Nickname: "a", Delay: -1}), "delay"},
		{with(Relay{Nickname: "a", Stall: -1}), "stall"},
		{Config{Authorities: 2}, "2 authorities"},
		{Config{Authorities: 5, Relays: with(Relay{Nickname: "authority5"}).Relays}, "taken"},
		{Config{PadTo: 11}, "want 12 to"},
		{Config{Params: map[string]int32{"a b": 1}}, `"a b"`},
		{Config{Params: map[string]int32{authoritiesParam: 1}}, "authorities' own"},
	} {
		if err := c.config.Validate(); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want an error with %q", err, c.want)
		}
	}
}

func TestStartKeepsAFullDirectory(t *testing.T) {
	tortest.Require(t)
	precious := filepath.Join(t.TempDir(), "precious")
	if err := os.WriteFile(precious, nil, 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := Start(t.Context(), Config{Dir: filepath.Dir(precious)}); err == nil || !strings.Contains(err.Error(), "not empty") {
		t.Errorf("got %v", err)
	}
	if _, err := os.Stat(precious); err != nil {
		t.Error(err)
	}
}

func TestCancelledStartLeavesNothing(t *testing.T) {
	tortest.Require(t)
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	_, err := Start(ctx, Config{Progress: func(stage string) {
		if stage == "starting authorities" {
			cancel()
		}
	}})
	if !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

// A real network shows these rounds only when the machine is starved.
func TestSpoiledRoundsAreHeldBack(t *testing.T) {
	n := &Network{authorities: make([]*server, 3), relays: []*server{{}}, mirror: &mirror{next: make(chan struct{})}}
	release := func(votes, listed, unmeasured int) bool {
		text := []byte("network-status-version 3" + strings.Repeat("\nvote-digest 00", votes) +
			strings.Repeat("\nr name", listed) + strings.Repeat("\nw Bandwidth=0 Unmeasured=1", unmeasured))
		r := &round{voted: texts{text, text}}
		n.release(r)
		return n.mirror.latest() == r
	}
	if release(2, 4, 3) || release(3, 3, 3) || release(3, 4, 4) {
		t.Error("a round was published with a vote, a relay or a weight missing")
	}
	if !release(3, 4, 3) {
		t.Errorf("a whole round was held back: %v", n.mirror.withheld)
	}
}

func TestLinkStallsHalfOfTheTime(t *testing.T) {
	l := link{delay: time.Second, stall: 10 * time.Second, origin: time.Unix(0, 0)}
	for sent, want := range map[int64]int64{0: 10, 8: 10, 9: 10, 12: 13, 18: 19, 19: 30, 25: 30, 30: 31} {
		if got := l.due(time.Unix(sent, 0)).Unix(); got != want {
			t.Errorf("what is sent at %d s arrives at %d s, want %d", sent, got, want)
		}
	}
}

package circuit

import (
	"context"
	"errors"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/selector"
)

// These tests bring on the states that tor enters when it is left alone.

func (h *machine) torTime(key string) time.Time {
	h.Helper()
	at, _ := time.Parse(time.DateTime, h.info(key)) // zero while tor has none
	return at
}

func (h *machine) awaitNewConsensus() {
	h.Helper()
	h.eventually("tor has the network's consensus", func() bool { return time.Since(h.torTime("consensus/valid-after")) < time.Hour })
}

// ready asks whether a Manager is, without waiting long.
func (h *machine) ready(m *Manager) error {
	ctx, cancel := context.WithTimeout(h.ctx, time.Second)
	defer cancel()
	return m.Ready(ctx)
}

func TestJoinIdleTor(t *testing.T) {
	h := newMachine(t, "AutomapHostsOnResolve 1", "AutomapHostsSuffixes .")
	h.fill(cache{age: 24 * time.Hour, fresh: 20 * time.Hour, edit: replaced})
	h.jump(-24 * time.Hour)
	h.boot()
	h.awaitInfo("status/circuit-established", "1")
	h.eventually("tor is idle", func() bool {
		h.jump(65 * time.Minute)
		h.spy.awaitSeconds(2)
		return h.info("dormant") == "1"
	})
	h.jump(-time.Duration(h.clock.wall.Load()))
	h.awaitNewConsensus()
	const fetching = `Launching \d+ requests? for \d+ microdesc`
	h.spy.subscribe(eventInfo)
	h.must(h.spy.Signal(h.ctx, "ACTIVE"))
	h.spy.awaitSeconds(6) // a tor that wants descriptors asks every five
	if h.spy.logged(fetching) || h.info("status/enough-dir-info") != "0" || h.info("dormant") != "1" {
		t.Fatal("an idle tor fetched descriptors")
	}

	m := h.attach()
	h.must(h.try(socks(m.SocksAddr(), "", ""), h.echo))
	h.must(h.try(m, h.echo))
	if !h.spy.logged(fetching) {
		t.Error("tor's log does not show the fetch, so it proved nothing before")
	}
	lookups := h.spy.to(wakeAddr)
	if len(lookups) == 0 || slices.ContainsFunc(lookups, func(s seenStream) bool { return len(s.tried) > 0 || !s.closed }) {
		t.Errorf("the lookups that wake tor must end without leaving: %+v", lookups)
	}
}

func TestTorSavedAsDormant(t *testing.T) {
	h := newMachine(t)
	rest := func() {
		h.boot()
		h.must(h.spy.Signal(h.ctx, "DORMANT"))
		h.tor.Stop()
		h.fill(cache{age: 6 * 24 * time.Hour})
		if state, _ := os.ReadFile(h.file("state")); !strings.Contains(string(state), "\nDormant 1\n") {
			t.Fatalf("tor saved:\n%s", state)
		}
	}
	rest()
	h.spy = nil
	m := h.start()
	h.must(h.try(m, h.echo))
	h.must(m.Close())

	rest()
	h.boot()
	h.spy.awaitSeconds(3)
	if h.info("orconn-status") != "" || !h.torTime("consensus/valid-after").IsZero() {
		t.Fatal("a dormant tor fetched a consensus")
	}
	// As under bine, tor is joined while offline, and nobody dials until it has bootstrapped.
	h.spy.set("DisableNetwork", "1")
	m = h.attach()
	h.spy.set("DisableNetwork", "0")
	h.awaitInfo("status/circuit-established", "1")
	h.must(m.Ready(h.ctx))
	h.must(h.try(m, h.echo))
}

func TestStartWaitsOutAStaleCache(t *testing.T) {
	h := newMachine(t)
	h.fill(cache{age: 30 * time.Hour})
	m := h.start()
	if from := m.main.selector.Table().Network().Consensus().ValidAfter; time.Since(from) > time.Hour {
		t.Errorf("Start returned with the consensus of %v", from)
	}
	h.must(h.try(m, h.echo))
}

func TestJoinTorWithAStaleCache(t *testing.T) {
	h := newMachine(t)
	h.fill(cache{age: 30 * time.Hour})
	h.fillSample()
	h.link.block(everything)
	h.boot()
	m := h.attach()
	if err := h.ready(m); !errors.Is(err, selector.ErrNotLive) {
		t.Errorf("with a stale consensus: %v", err)
	}
	dialed := h.dialing(m)
	h.until(m, "the stream waits", func() bool { return len(m.router.queue) > 0 })
	h.link.block(nil)
	dialed()
	h.must(m.Close())
	if n := h.survivors(); n != 20 {
		t.Errorf("%d of the user's 20 guards are left", n)
	}
}

func TestSleepEndsCircuits(t *testing.T) {
	h := newMachine(t)
	h.fill(cache{age: 48 * time.Hour, edit: replaced})
	h.jump(-48 * time.Hour)
	h.boot()
	m := h.attach()
	h.settle(m)
	open := h.open(m, h.echo)
	guards, used := primaries(m), confirmed(m)
	seen := []uint64{h.circuit(m, h.echo)}
	expectNew := func(after string) {
		t.Helper()
		id := h.circuit(m, h.echo)
		if slices.Contains(seen, id) {
			t.Errorf("after %s, circuit %d took another stream", after, id)
		}
		seen = append(seen, id)
	}

	// Either sign is enough. Five minutes is within MaxCircuitDirtiness.
	h.jumpTor(-48*time.Hour + 5*time.Minute)
	expectNew("tor's CLOCK_JUMPED")
	h.clock.wall.Add(int64(11 * time.Minute))
	expectNew("a jump of our own wall clock")
	h.jump(30 * time.Minute)
	expectNew("a short sleep")
	h.jump(-20 * time.Minute)
	expectNew("the clock was set back")
	h.jump(-time.Duration(h.clock.wall.Load()))
	h.awaitNewConsensus()
	if h.info("dormant") != "0" {
		t.Error("a steered tor has gone idle")
	}
	expectNew("two days of sleep")

	h.must(ping(open))
	if !slices.Equal(guards, primaries(m)) || !maps.Equal(used, confirmed(m)) {
		t.Errorf("the guards were %v (%v used), and are %v (%v)", guards, used, primaries(m), confirmed(m))
	}
}

func TestIdleTorClosesUnusedCircuits(t *testing.T) {
	// Until tor has learnt its build timeout, it keeps unused circuits for three minutes.
	h := newMachine(t, "CircuitsAvailableTimeout 1", "LearnCircuitBuildTimeout 0")
	h.fill(cache{})
	h.boot()
	m := h.attach()
	h.settle(m)
	h.jump(35 * time.Second) // tor looks for unused circuits every 30
	h.until(m, "tor has closed the spare circuits, and we want no more", func() bool {
		return len(m.pool.circuits)+len(m.main.expected) == 0
	})
	h.must(h.try(m, h.echo))
	h.settle(m)
}

func TestIdleTorIsLeftInPeace(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		m := r.attach()
		r.change(func(tor *model) { tor.abandonCircuits() })
		launches := func() (n int) {
			r.change(func(tor *model) { n = tor.launches })
			return n
		}
		before := launches()
		time.Sleep(time.Hour)
		if n := launches() - before; n != 0 {
			r.Errorf("with no stream, %d circuits were built", n)
		}
		r.path(m)
		time.Sleep(time.Second)
		if n := launches() - before; n != 1+spareCircuits {
			r.Errorf("a stream brought %d circuits", n)
		}
	})
}

// Tor waits longer after each failed download. A stream makes it start afresh.
func TestTorHasBackedOff(t *testing.T) {
	const age = 20 * 24 * time.Hour
	h := newMachine(t)
	h.fill(cache{age: age})
	h.jump(-age)
	h.boot()
	m := h.attach()
	h.settle(m)
	guards := primaries(m)
	h.link.block(everything)
	// Left to chance, the wait may take hundreds of failures to grow so long.
	const leastWait = "ClientBootstrapConsensusFallbackDownloadInitialDelay"
	h.spy.set(leastWait, "3600")
	h.jump(age)
	meansToWait := func() bool {
		first, _, _ := strings.Cut(h.info("downloads/networkstatus/microdesc/bootstrap"), "\n")
		next, err := time.Parse(time.DateTime, strings.TrimPrefix(first, "next-attempt-at "))
		return err == nil && time.Until(next) > 30*time.Minute
	}
	h.eventually("tor means to wait", meansToWait)
	// Tor notices that its consensus is stale every two minutes, or when a guard fails.
	h.eventually("tor knows that it cannot build circuits", func() bool {
		_, _ = h.spy.Do(h.ctx, "EXTENDCIRCUIT 0") // it fails, now or later
		h.spy.awaitSeconds(1)
		return h.info(keyEnough) == "0"
	})
	h.spy.set(leastWait, "0")
	h.link.block(nil)
	h.spy.awaitSeconds(3)
	if !meansToWait() || time.Since(h.torTime("consensus/valid-after")) < age {
		t.Fatal("tor has not backed off")
	}
	guard := h.dialing(m)().Path().Guard
	if !slices.Contains(guards, guard.Nickname) {
		t.Errorf("the guards were %v; now a path begins at %v", guards, guard)
	}
}

func TestTorCannotSaveItsConsensus(t *testing.T) {
	h := newMachine(t)
	h.fill(cache{age: 30 * time.Hour, edit: replaced})
	// Tor writes through this name, and like a full disk a directory makes that fail.
	h.must(os.Mkdir(h.file("cached-microdesc-consensus.tmp"), 0o700))
	h.boot()
	m := h.attach()
	h.must(h.try(m, h.echo))
	h.eventually("the log names the cause", func() bool { return strings.Contains(h.log.String(), "is the disk full?") })

	want, err := shared.network.Directory()
	h.must(err)
	h.until(m, "every relay is described", func() bool { return !m.outlook.incomplete })
	got := m.main.selector.Table().Network().Relays()
	if len(got) != len(want.Consensus.Relays) {
		t.Fatalf("%d relays of %d", len(got), len(want.Consensus.Relays))
	}
	for i, w := range want.Consensus.Relays {
		g := got[i]
		if g.Identity != w.Identity || g.Nickname != w.Nickname || g.Addr != w.Addr || g.Flags != w.Flags ||
			g.Bandwidth != w.Bandwidth || g.Protocols != w.Protocols || g.Descriptor.Digest != w.Digest {
			t.Errorf("got %+v, want %+v", *g.Relay, w)
		}
	}
}

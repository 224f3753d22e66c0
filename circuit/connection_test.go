package circuit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// useEveryGuard builds circuits until each guard in use has carried one.
func (r *modelRig) useEveryGuard(m *Manager) {
	for range 12 {
		r.freshPath(m)
	}
	time.Sleep(5 * time.Second)
}

func TestRecoveryFromDeadConnections(t *testing.T) {
	for _, params := range []string{"", twoGuards} {
		for _, learned := range []time.Duration{0, 1500 * time.Millisecond} {
			for seed := range uint64(8) {
				t.Run(fmt.Sprint(params, " timeout=", learned, " seed=", seed), func(t *testing.T) {
					onBothModels(t, modelConfig{params: params, learnedTimeout: learned}, func(r *modelRig) {
						r.seed = seed
						r.recoverFromDeadConnections()
					})
				})
			}
		}
	}
}

func (r *modelRig) recoverFromDeadConnections() {
	m := r.attach()
	r.useEveryGuard(m)
	if r.seed%2 == 1 {
		r.launchSpares(m, maxSpare) // more than a stream has tries
	}
	before := guardsOf(m)
	r.change((*model).changeNetwork)
	began := time.Now()
	r.path(m)
	if took := time.Since(began); took > 90*time.Second {
		r.Errorf("the stream took %v", took)
	}
	time.Sleep(time.Hour)
	if after := guardsOf(m); after != before {
		r.Errorf("the guards were%s\nand are%s", before, after)
	}
}

// A middle, an exit or a destination can bring these about, by overloading the guard.
func TestNoBlameOnAnEstablishedConnection(t *testing.T) {
	for name, fault := range map[string]guardFault{"times out": guardIgnores, "closes": guardHangsUp} {
		for _, learned := range []time.Duration{0, 1500 * time.Millisecond} {
			t.Run(fmt.Sprint(name, " timeout=", learned), func(t *testing.T) {
				onBothModels(t, modelConfig{learnedTimeout: learned}, func(r *modelRig) {
					m := r.attach()
					guard, before := r.path(m).Guard, guardsOf(m)
					r.change(func(tor *model) { tor.spoil(guard.Identity, fault) })
					for range 4 {
						if err := r.try(m, site); !errors.Is(err, ErrNoCircuit) {
							r.Errorf("got %v", err)
						}
						if now := guardsOf(m); now != before {
							r.Fatalf("the guards were%s\nand are%s", before, now)
						}
					}
					r.change(func(tor *model) { tor.spoil(guard.Identity, guardWorks) })
					if now := r.path(m).Guard; now.Identity != guard.Identity {
						r.Errorf("the guard was %v, and is %v", guard, now)
					}
				})
			})
		}
	}
}

func TestBlameWithoutAConnection(t *testing.T) {
	for name, tc := range map[string]struct {
		fault guardFault
		limit time.Duration
	}{
		"refused":           {guardRefuses, 3 * time.Second},
		"failed at a proxy": {guardUnproxied, 3 * time.Second},
		// The guard gets a second try, which takes a second connection.
		"never answered": {guardSilent, synTimeout + 65*time.Second},
	} {
		t.Run(name, func(t *testing.T) {
			onBothModels(t, modelConfig{torrc: map[string]string{"SocksTimeout": "300"}}, func(r *modelRig) {
				m := r.attach()
				guard := r.path(m).Guard
				r.change(func(tor *model) { tor.spoil(guard.Identity, tc.fault) })
				began := time.Now()
				if now := r.path(m).Guard; now.Identity == guard.Identity || time.Since(began) > tc.limit {
					r.Errorf("after %v the guard is %v; it was %v", time.Since(began), now, guard)
				}
				if !strings.Contains(guardsOf(m), guard.Nickname+" primary=true confirmed=true down=true") || strings.Count(guardsOf(m), "down=true") != 1 {
					r.Errorf("with %v down, the guards are%s", guard, guardsOf(m))
				}
			})
		})
	}
}

// connectionEvent tells the pool of a connection to a circuit's guard.
func (b *bench) connectionEvent(c *circuit, status control.Status) {
	b.pool.onConnection(control.Connection{Relay: c.path.Guard.Identity, Status: status})
}

// launchAfter starts a circuit, which tor announces after some news of connections to its guard.
func (b *bench) launchAfter(news ...control.Status) *circuit {
	b.sent = nil
	c := b.launch()
	b.answer("EXTENDCIRCUIT", nil)
	for _, status := range news {
		b.connectionEvent(c, status)
	}
	b.event(c, control.Launched, 0, "", "")
	return c
}

func TestBlameOnceForEachConnection(t *testing.T) {
	b := newBench(t)
	first, second := b.launchAfter(control.Launched), b.launchAfter()
	b.now = b.now.add(61 * time.Second)
	b.event(first, control.Failed, 0, "CHANNEL_CLOSED", "")
	if !b.down() {
		t.Fatal("a connection that failed was not held against its guard")
	}
	// The guard is due for another try, and tor is still at the same connection.
	second.path.Built(b.now.wall)
	third := b.launchAfter()
	b.event(third, control.Failed, 0, "CHANNEL_CLOSED", "")
	if b.pool.sweep(); b.down() {
		t.Error("one connection was held against its guard twice")
	}
	fourth := b.launchAfter(control.Launched)
	if b.event(fourth, control.Failed, 0, "CHANNEL_CLOSED", ""); !b.down() {
		t.Error("the next connection was not held against it")
	}
}

func TestNoBlameForAnOlderConnection(t *testing.T) {
	b := newBench(t)
	old := b.launchAfter(control.Launched, control.Connected)
	b.launchAfter(control.Launched)
	if b.event(old, control.Failed, 0, "CHANNEL_CLOSED", ""); b.down() {
		t.Error("the end of an established connection was taken for the failure of a new one")
	}
}

func TestSleepIsNotHeldAgainstAGuard(t *testing.T) {
	b := newBench(t)
	b.launchAfter(control.Launched)
	b.now.wall = b.now.wall.Add(2 * time.Hour)
	if b.pool.sweep(); b.down() {
		t.Error("the guard was late for the time that we slept")
	}
	b.now = b.now.add(61 * time.Second)
	if b.pool.sweep(); !b.down() {
		t.Error("a minute without a connection was not held against the guard")
	}
}

// The rest run on a real tor.

func isDown(m *Manager, guard consensusparse.Fingerprint) bool {
	return slices.ContainsFunc(m.main.lasting().Status(), func(g selector.GuardStatus) bool { return g.Identity == guard && g.Unreachable })
}

// This takes tor's own minute, and would end at SocksTimeout if we closed its circuits first.
func TestTorReplacesADeadConnection(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr, "NumEntryGuards 2")
	m := r.attach()
	r.eventually("both guards are in use", func() bool {
		m.NewIdentity()
		r.path(m, r.echo)
		return len(confirmed(m)) == 2
	})
	r.settle(m)
	before := guardsOf(m)
	link.swallow()
	r.must(r.try(m, r.echo))
	if after := guardsOf(m); after != before {
		t.Errorf("the guards were%s\nand are%s", before, after)
	}
}

func TestTorLosesAnEstablishedConnection(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr)
	m := r.attach()
	guard := r.path(m, r.echo).Guard
	r.settle(m)
	link.swallow()
	var c *circuit
	r.until(m, "a circuit waits for its first hop", func() bool {
		if c == nil && m.outlook.paused == nil {
			c = launchSpare(r, m)
		}
		return c != nil && !c.connected.isZero()
	})
	// No spare may be launched after it, or that would hide a blame by proving the guard.
	r.until(m, "no spare is due", func() bool {
		m.main.expected, m.pool.unproven = nil, false
		return true
	})
	link.hangUp()
	r.until(m, "the circuit has failed", func() bool { return c.state == circuitGone })
	if isDown(m, guard.Identity) {
		t.Errorf("%v was blamed", guard)
	}
}

// The proxy refuses the connection, of which tor sends no event but the circuit's end.
func TestDeadGuardIsStoodInFor(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr, "NumPrimaryGuards 1")
	m := r.attach()
	first := r.path(m, r.echo).Guard
	link.block(func(addr string) bool { return addr == first.Addr.String() })
	r.eventually("the guard is counted as down", func() bool {
		_ = r.try(m, r.echo) // it may catch a dying circuit
		return len(primaries(m)) > 1
	})
	next := r.path(m, r.echo).Guard
	if next.Identity == first.Identity || primaries(m)[0] != first.Nickname {
		t.Errorf("with %v down the guard is %v, and the primaries %v", first, next, primaries(m))
	}
}

// A guard that swallows a handshake gives tor no failure to report for minutes.
func TestSilentGuardMissesItsDeadline(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr)
	var clock skew
	m := r.attach(clock.option)
	r.settle(m)
	guard := r.path(m, r.echo).Guard
	link.stall.Lock()
	defer link.stall.Unlock()
	link.hangUp()
	r.until(m, "the guard is counted as down", func() bool {
		if m.pool.building() == 0 && m.outlook.paused == nil {
			launchSpare(r, m)
		}
		if slices.ContainsFunc(m.main.circuits, func(c *circuit) bool { return c.awaits != nil }) {
			clock.mono.Add(int64(61 * time.Second))
			m.pool.sweep()
		}
		return isDown(m, guard.Identity)
	})
}

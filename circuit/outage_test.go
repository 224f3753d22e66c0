package circuit

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// This is the behaviour of tor's that an uplink answers.
func TestTorsEmbargo(t *testing.T) {
	h := newMachine(t, optNoPrediction+" 1")
	h.fill(cache{})
	h.boot()
	h.awaitInfo("status/enough-dir-info", "1")
	starts := func(name string) bool {
		_, err := h.spy.Do(h.ctx, fmt.Sprint("EXTENDCIRCUIT 0 $", node(name).Identity))
		if err != nil && !control.Refused(err, control.CodeInternal) {
			t.Fatal(err)
		}
		return err == nil
	}
	h.spy.set("HTTPSProxy", "127.0.0.1:1")
	for range 3 {
		if !starts("e4") {
			t.Error("a refused connection brought an embargo")
		}
		time.Sleep(100 * time.Millisecond)
	}
	restore := h.loseRoute()
	if starts("m1") {
		t.Error("tor started a circuit without a route")
	}
	restore()
	h.jump(30 * time.Second)
	if starts("m1") || !starts("e6") {
		t.Error("the embargo is not on the relay that was tried, and on that alone")
	}
	h.jump(embargo - 30*time.Second)
	if !starts("m1") {
		t.Error("the embargo outlasted its minute")
	}
}

// afterLostRoute returns a Manager with a stream that began while there was no
// route, now that the route is back. Meanwhile tor tries the relays named in
// spoil by itself, as it does with every guard if a directory fetch is due.
func (h *machine) afterLostRoute(spoil ...string) (m *Manager, first *selector.Relay, dialed func() *Conn) {
	h.fill(cache{})
	h.boot()
	m = h.attach()
	h.settle(m)
	first = h.path(m, h.echo).Guard
	guards := primaries(m)
	h.Cleanup(func() {
		if now := primaries(m); !slices.Equal(guards, now) {
			h.Errorf("the guards were %v, and are %v", guards, now)
		}
	})
	for ; ; spoil = nil {
		restore := h.loseRoute()
		h.until(m, "the circuits are gone", func() bool { return len(m.pool.circuits) == 0 })
		for _, name := range spoil {
			_, _ = h.spy.Do(h.ctx, fmt.Sprint("EXTENDCIRCUIT 0 $", node(name).Identity)) // tor refuses
		}
		dialed = h.dialing(m)
		u, spoilt := &m.pool.uplink, false
		h.until(m, "the stream waits for a route", func() bool {
			barred := 0
			for relay := range u.failed {
				if u.barredFor(relay, u.clock.now()) > 0 {
					barred++
				}
			}
			// Ours are the first guard and one for each probe.
			spoilt = barred > 1 && (u.outage == nil || !u.outage.probing && barred > 1+u.outage.probes)
			// A refusal that came only after a jump of the clock would start our minute anew.
			if len(m.router.queue) == 0 || m.router.queue[0].lastErr == nil || m.pool.building() > 0 {
				return false
			}
			return spoilt || errors.Is(m.router.queue[0].lastErr, errNoRoute) && u.outage.probes > 0
		})
		if restore(); !spoilt {
			return m, first, dialed
		}
		// Nothing but waiting ends the embargoes that tor has brought on itself.
		h.jump(embargo)
		dialed()
		h.jump(embargo)
		h.settle(m)
	}
}

func TestLostRouteCostsNoGuard(t *testing.T) {
	h := newMachine(t, "NumPrimaryGuards 1")
	m, first, dialed := h.afterLostRoute("g1", "g2", "g3", "g4")
	h.until(m, "the route is found, and the guard awaited", func() bool {
		return len(m.router.queue) > 0 && errors.Is(m.router.queue[0].lastErr, selector.ErrGuardsPending)
	})
	h.jump(embargo)
	if guard := dialed().Path().Guard; guard.Identity != first.Identity || !maps.Equal(confirmed(m), map[string]bool{first.Nickname: true}) {
		t.Errorf("the guard was %v and is %v; %v have been used", first, guard, confirmed(m))
	}
}

func TestLostRouteCostsNoMinute(t *testing.T) {
	h := newMachine(t)
	m, first, dialed := h.afterLostRoute()
	// The first guard is under embargo for a minute, and then preferred again.
	if guard := dialed().Path().Guard; guard.Identity == first.Identity || !slices.Contains(primaries(m), guard.Nickname) {
		t.Errorf("the stream went by %v, after %v; the primary guards are %v", guard, first, primaries(m))
	}
	h.jump(embargo)
	h.eventually("the first guard is back", func() bool {
		m.NewIdentity()
		return h.path(m, h.echo).Guard.Identity == first.Identity
	})
}

func TestStreamOutlastsAnOutage(t *testing.T) {
	h := newMachine(t, "NumPrimaryGuards 1")
	h.fill(cache{})
	h.boot()
	m := h.attach()
	first := h.path(m, h.echo).Guard
	h.link.block(everything)
	h.until(m, "the circuits are gone", func() bool { return len(m.pool.circuits) == 0 })
	dialed := h.dialing(m)
	h.until(m, "every guard has failed several times", func() bool { return m.main.failures > restAfter+4 })
	h.link.block(nil)
	if guard := dialed().Path().Guard; guard.Identity != first.Identity || len(confirmed(m)) != 1 {
		t.Errorf("the guard was %v and is %v; %v have been used", first, guard, confirmed(m))
	}
}

func TestLostRouteIsNamed(t *testing.T) {
	h := newMachine(t, "SocksTimeout 3")
	h.fill(cache{})
	h.boot()
	m := h.attach()
	h.settle(m)
	h.loseRoute()
	h.until(m, "the circuits are gone", func() bool { return len(m.pool.circuits) == 0 })
	if err := h.try(m, h.echo); !errors.Is(err, ErrTimeout) || !errors.Is(err, ErrNoCircuit) || !strings.Contains(err.Error(), "no route") {
		t.Errorf("got %v", err)
	}
}

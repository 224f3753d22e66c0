package circuit

import (
	"errors"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// No other test's selector heeds what this one publishes.
func TestNewConsensusFlipsWaterfilling(t *testing.T) {
	r := newRig(t)
	sel := selector.New(wf.Auto())
	m := r.attachAt(r.tor.ControlAddr(), sel)
	open := r.open(m, r.echo)
	inForce := func(name string) {
		r.eventually(name+" is in force", func() bool {
			time.Sleep(250 * time.Millisecond)
			r.must(ping(open))
			r.must(r.try(m, r.echo))
			m.mu.Lock()
			defer m.mu.Unlock()
			return m.main.weights == name
		})
	}
	inForce("abwrs")
	before := r.circuit(m, r.echo)
	r.must(shared.network.Publish(r.ctx, func(consensus []byte) ([]byte, error) {
		annotated, _, err := wf.Annotate(consensus, nil, wf.Scheme())
		return annotated, err
	}))
	inForce("published")
	if r.circuit(m, r.echo) == before {
		t.Error("a circuit of the old weights still takes streams")
	}
	r.must(shared.network.Publish(r.ctx, nil))
	inForce("abwrs")
}

func TestLateMicrodescriptors(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	var late atomic.Value
	late.Store("md/id/")
	w.rewrite(func(line string) string {
		if strings.Contains(line, late.Load().(string)) {
			return "GETINFO md/id/" + strings.Repeat("0", 40) + "\r\n"
		}
		return line
	}, func(line string) string { return strings.Replace(line, "enough-dir-info=1", "enough-dir-info=0", 1) })
	m := r.attachAt(w.addr, abwrs.New())
	r.until(m, "descriptors are awaited", func() bool { return errors.Is(m.outlook.paused, errNoDescriptors) })
	waiting := r.held()

	late.Store("md/id/" + node("e4").Identity.String())
	r.must(<-waiting)
	open := r.open(m, r.echo)
	exit := func() string {
		m.NewIdentity()
		return r.path(m, r.echo).Exit.Nickname
	}
	for range 10 {
		if exit() == "e4" {
			t.Fatal("a relay was used without its descriptor")
		}
	}
	late.Store("nothing")
	r.eventually("the late relay is used", func() bool { return exit() == "e4" })
	r.must(ping(open))
}

// One guard's descriptor is late: enough for paths, but not to know the families.
func TestGuardsWaitForFamilies(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	var late atomic.Value
	late.Store("md/id/" + node("g4").Identity.String())
	w.rewrite(func(line string) string {
		return strings.Replace(line, late.Load().(string), "md/id/"+strings.Repeat("0", 40), 1)
	}, func(line string) string { return line })
	m := r.attachAt(w.addr, selector.New(wf.Spread()))
	waiting := r.held()
	r.until(m, "the stream waits for families", func() bool {
		return slices.ContainsFunc(m.router.queue, func(s *stream) bool { return errors.Is(s.lastErr, selector.ErrFewDescriptors) })
	})
	if guards := m.main.lasting().Status(); len(guards) > 0 {
		t.Errorf("guards were drawn: %+v", guards)
	}
	late.Store("nothing")
	r.must(<-waiting)
	if got := m.Status(r.ctx); got.Weights.Name != "wf-spread" {
		t.Errorf("got %+v", got)
	}
}

func TestServerDescriptors(t *testing.T) {
	r := newRig(t, "UseMicrodescriptors 0")
	if exit := r.path(r.attach(), r.echo).Exit; exit.Descriptor.Router == nil {
		t.Error("the exit has no server descriptor")
	}
}

func TestSchemeFails(t *testing.T) {
	r := newRig(t)
	broken := errors.New("broken")
	m := r.attachAt(r.tor.ControlAddr(), selector.New(selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) {
		return selector.Weights{}, broken
	})))
	if err := r.try(m, r.echo); !errors.Is(err, broken) || r.try(r.app(), r.echo) == nil {
		t.Errorf("got %v", err)
	}
}

// confirmed returns the guards that have carried a circuit.
func confirmed(m *Manager) map[string]bool {
	names := map[string]bool{}
	for _, g := range m.main.lasting().Status() {
		if !g.ConfirmedOn.IsZero() {
			names[g.Nickname] = true
		}
	}
	return names
}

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

// A guard that swallows everything gives tor no failure to report.
func TestSilentGuardMissesItsDeadline(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr)
	var clock skew
	m := r.attach(clock.option)
	r.settle(m)
	link.stall.Lock()
	defer link.stall.Unlock()
	_, err := m.NewDialer(abwrs.New())
	r.must(err)
	r.until(m, "a guard is counted as down", func() bool {
		clock.mono.Add(int64(2 * time.Minute))
		return slices.ContainsFunc(m.main.lasting().Status(), func(g selector.GuardStatus) bool { return g.Unreachable })
	})
}

func TestDeadNetworkCostsNoGuards(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr)
	m := r.attach()
	r.settle(m)
	guards, used := primaries(m), confirmed(m)
	link.block(everything)
	r.until(m, "the circuits are gone", func() bool {
		return !slices.ContainsFunc(m.main.circuits, func(c *circuit) bool { return c.state == circuitOpen })
	})
	r.spy.set("SocksTimeout", "5") // a stream waits this long for the network
	for range 2 {
		err := r.try(m, r.echo)
		if _, noGuard := errors.AsType[*selector.NoRelayError](err); !noGuard && !errors.Is(err, ErrNoCircuit) {
			t.Errorf("with no network: %v", err)
		}
	}
	if !slices.Equal(guards, primaries(m)) || !maps.Equal(used, confirmed(m)) {
		t.Errorf("the guards were %v (%v used), and are %v (%v)", guards, used, primaries(m), confirmed(m))
	}
	link.block(nil)
	r.eventually("streams flow again", func() bool { return r.try(m, r.echo) == nil })
	if guard := r.path(m, r.echo).Guard.Nickname; !slices.Contains(guards, guard) {
		t.Errorf("the guard is now %s, not one of %v", guard, guards)
	}
}

package circuit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A bench runs a pool, and if asked a router, with no Manager, tor or goroutine.
// The test answers their commands and moves their clock.
type bench struct {
	*testing.T
	now     instant
	outlook outlook
	pool    *pool
	lane    *lane
	sent    []sent
	lastID  control.CircuitID
}

type sent struct {
	command string
	then    func(control.Reply, error)
}

func (b *bench) send(command string, then func(control.Reply, error)) {
	b.sent = append(b.sent, sent{command, then})
}
func (*bench) started()                     {}
func (*bench) opened(*circuit)              {}
func (*bench) withdrawn(*circuit, *setback) {}

func newBench(t *testing.T) *bench {
	b := &bench{T: t, now: instant{wall: docgen.Epoch}}
	b.outlook.config = &config{dirtiness: 10 * time.Minute, buildTimeout: time.Minute, maxPending: 32}
	b.lane = &lane{selector: abwrs.New(), guards: selector.NewGuards(), bias: new(pathbias.Book), rand: rand.NewPCG(1, 2)}
	b.use(selector.Rules{})
	clock := clock{func() time.Time { return b.now.wall }, func() time.Duration { return b.now.mono }}
	b.pool = newPool(b, clock, newLogs(options{}), &b.outlook, func() {})
	b.pool.uplink.embargo = oldEmbargo
	b.pool.lanes, b.pool.waiters = []*lane{b.lane}, b
	return b
}

func (b *bench) use(rules selector.Rules) {
	dir, err := consensusparse.Load(docgen.Random(1, 200).WriteDir(b))
	b.must(err)
	b.outlook.network, err = selector.NewNetwork(dir, rules)
	b.must(err)
	b.must(b.lane.selector.Update(b.outlook.network))
}

func (b *bench) must(err error) {
	b.Helper()
	if err != nil {
		b.Fatal(err)
	}
}

// answer takes the oldest command, which must begin with prefix, and has tor accept or refuse it.
func (b *bench) answer(prefix string, refusal error) string {
	b.Helper()
	if len(b.sent) == 0 || !strings.HasPrefix(b.sent[0].command, prefix) {
		b.Fatalf("want %q, and the commands are %v", prefix, b.sent)
	}
	s := b.sent[0]
	b.sent, b.lastID = b.sent[1:], b.lastID+1
	if s.then != nil {
		s.then(control.Reply{Lines: []control.Line{{Text: fmt.Sprint("EXTENDED ", b.lastID)}}}, refusal)
	}
	return s.command
}

var errCouldNotStart = &control.Error{Code: control.CodeInternal}

func (b *bench) launch() *circuit {
	b.Helper()
	path, err := b.lane.draw(b.outlook.network, selector.Request{Target: firstTarget, Now: b.now.wall})
	b.must(err)
	return b.pool.launch(b.lane, path)
}

func (b *bench) event(c *circuit, status control.Status, hops int, reason, remote control.Reason) {
	b.pool.onCircuit(control.Circuit{ID: c.id, Status: status, Path: c.hops()[:hops], Reason: reason, RemoteReason: remote})
}

func (b *bench) down() bool {
	return slices.ContainsFunc(b.lane.sample(), func(g selector.GuardStatus) bool { return g.Unreachable })
}

func TestFirstCircuitGoesAlone(t *testing.T) {
	b := newBench(t)
	b.pool.expect(b.lane, firstTarget)
	if b.pool.sweep(); len(b.sent) != 1 {
		t.Fatalf("before tor has shown a route: %v", b.sent)
	}
	b.answer("EXTENDCIRCUIT", nil)
	b.pool.expect(b.lane, selector.Target{Port: 22})
	if b.pool.sweep(); len(b.sent) < spareCircuits {
		t.Errorf("afterwards: %v", b.sent)
	}
}

func TestProbesSpareThePrimaryGuards(t *testing.T) {
	b := newBench(t)
	b.launch()
	b.answer("EXTENDCIRCUIT", errCouldNotStart)
	last, asked := b.now, map[string]instant{}
	for range 600 * 4 {
		if err := b.pool.mayLaunch(b.lane, b.now); !errors.Is(err, errNoRoute) {
			t.Fatalf("with no route: %v", err)
		}
		if len(b.sent) > 0 {
			command := b.answer("EXTENDCIRCUIT 0 $", errCouldNotStart)
			primary := slices.ContainsFunc(b.lane.sample(), func(g selector.GuardStatus) bool {
				return g.Primary && strings.Contains(command, g.Identity.String())
			})
			if primary || strings.Contains(command, ",") || b.now.since(asked[command]) < oldEmbargo {
				t.Fatalf("%s is not one hop, to a reserve that tor would dial", command)
			}
			last, asked[command] = b.now, b.now
		}
		if b.now = b.now.add(busySweep); b.now.since(last) > 6*time.Second {
			t.Fatalf("no probe since %v", last.mono)
		}
	}
	b.now = b.now.add(6 * time.Second)
	_ = b.pool.mayLaunch(b.lane, b.now) // it sends the probe
	b.answer("EXTENDCIRCUIT", nil)
	b.answer("CLOSECIRCUIT", nil)
	if err := b.pool.mayLaunch(b.lane, b.now); err != nil || b.down() {
		t.Errorf("with the route back: %v; a guard is down: %v", err, b.down())
	}
}

func TestGuardWithNoRouteOfItsOwnIsDown(t *testing.T) {
	// Without a failed connection, tor has refused for a reason of its own.
	for _, tried := range []bool{true, false} {
		b := newBench(t)
		if c := b.launch(); tried {
			b.pool.uplink.noteFailure(c.path.Guard.Identity)
		}
		b.answer("EXTENDCIRCUIT", errCouldNotStart)
		b.answer("EXTENDCIRCUIT", nil)
		if b.down() != tried {
			t.Errorf("tor tried the guard: %v; it is down: %v", tried, b.down())
		}
	}
}

func TestWhatPathBiasCounts(t *testing.T) {
	type counts struct{ build, use pathbias.Count }
	var none pathbias.Count
	good, bad := pathbias.Count{Attempts: 1, Successes: 1}, pathbias.Count{Attempts: 1}
	built := func(b *bench, c *circuit, use useState) {
		b.event(c, control.Built, 3, "", "")
		c.use = use
	}
	destroyed := func(b *bench, c *circuit, hops int) { b.event(c, control.Closed, hops, "DESTROYED", "TORPROTOCOL") }
	for name, tc := range map[string]struct {
		story func(*bench, *circuit)
		want  counts
	}{
		"broken before the second hop": {func(b *bench, c *circuit) { destroyed(b, c, 1) }, counts{}},
		"broken at the last hop":       {func(b *bench, c *circuit) { destroyed(b, c, 2) }, counts{bad, none}},
		"given up by us":               {func(b *bench, c *circuit) { b.event(c, control.Extended, 2, "", ""); b.pool.retire(c) }, counts{}},
		"slow, but completed":          {func(b *bench, c *circuit) { b.event(c, control.Failed, 2, "TIMEOUT", ""); built(b, c, useNone) }, counts{good, none}},
		"slow, and never completed": {func(b *bench, c *circuit) {
			b.event(c, control.Failed, 2, "TIMEOUT", "")
			b.event(c, control.Failed, 2, "MEASUREMENT_EXPIRED", "")
		}, counts{bad, none}},
		"closed unused":    {func(b *bench, c *circuit) { built(b, c, useNone); b.event(c, control.Closed, 3, "FINISHED", "") }, counts{good, none}},
		"collapsed unused": {func(b *bench, c *circuit) { built(b, c, useNone); destroyed(b, c, 3) }, counts{bad, none}},
		"broken by use":    {func(b *bench, c *circuit) { built(b, c, useAsked); destroyed(b, c, 3) }, counts{bad, bad}},
		"broken after use": {func(b *bench, c *circuit) { built(b, c, useAsked); b.pool.countUse(c, true); destroyed(b, c, 3) }, counts{good, good}},
	} {
		b := newBench(t)
		c := b.launch()
		b.answer("EXTENDCIRCUIT", nil)
		tc.story(b, c)
		guard := c.path.Guard.Identity
		if got := (counts{b.lane.bias.Count(guard, pathbias.Build), b.lane.bias.Count(guard, pathbias.Use)}); got != tc.want {
			t.Errorf("%s: got %+v, want %+v", name, got, tc.want)
		}
	}
}

// A destination that is down keeps every circuit silent, and says nothing about the guard.
func TestSilenceCountsOnlyIfAnotherCircuitWorks(t *testing.T) {
	for last, want := range map[control.Status]pathbias.Count{control.Succeeded: {Attempts: 2, Successes: 1}, control.Detached: {}} {
		b := newBench(t)
		r := newRouter(b.pool, func() error { return nil })
		r.main = &Dialer{lane: b.lane}
		r.dialers[""] = r.main
		var c *circuit
		stream := func(status control.Status) {
			e := control.Stream{ID: 1, Status: status, Host: "site.test", Port: 443}
			if c != nil {
				e.Circuit = c.id
			}
			r.onStream(e, nil)
			r.flush()
		}
		stream(control.New)
		for _, outcome := range []control.Status{control.Detached, last} {
			b.sent, b.now = nil, b.now.add(time.Second)
			stream(control.ControllerWait)
			b.answer("EXTENDCIRCUIT", nil)
			c = b.pool.circuits[b.lastID]
			b.event(c, control.Built, 3, "", "")
			r.flush()
			b.answer(fmt.Sprint("ATTACHSTREAM 1 ", c.id), nil)
			stream(outcome)
		}
		if got := b.lane.bias.Count(c.path.Guard.Identity, pathbias.Use); got != want {
			t.Errorf("silence, and then %s: got %+v, want %+v", last, got, want)
		}
	}
}

func TestSlowExitsDoNotLoosenTheRules(t *testing.T) {
	b := newBench(t)
	r := newRouter(b.pool, func() error { return nil })
	s := &stream{dialer: &Dialer{lane: b.lane}, target: selector.Target{Port: 22}}
	// One Stable exit is left, which the rules bar; so a draw would settle for less.
	relays := b.outlook.network.Relays()
	for i := range relays {
		if b.outlook.network.Eligible(&relays[i], selector.Exit, s.target) {
			s.slow = append(s.slow, relays[i].Identity)
		}
	}
	barred, err := selector.ParseNodeSet(s.slow[0].String())
	b.must(err)
	s.slow = s.slow[1:]
	b.use(selector.Rules{ExcludeExitNodes: barred})
	path, err := r.choose(s, b.now)
	if err != nil || !path.Exit.Flags.Has(consensusparse.Fast|consensusparse.Stable) {
		t.Errorf("got %v, %v", path, err)
	}
}

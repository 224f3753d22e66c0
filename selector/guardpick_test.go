package selector

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

func TestGuardsInUse(t *testing.T) {
	two := guardParam("n-primary-guards-to-use", 2)
	for _, tc := range []struct {
		name               string
		param              consensusparse.Param
		opts               []GuardOption
		barred, dead, want []int // places in the sample
	}{
		{name: "default", want: []int{0}},
		{name: "default, barred", barred: []int{0}, want: []int{1}},
		{name: "default, down", dead: []int{0}, want: []int{1}},
		{name: "two", param: two, want: []int{0, 1}},
		{name: "two, first barred", param: two, barred: []int{0}, want: []int{1}},
		{name: "two, second barred", param: two, barred: []int{1}, want: []int{0}},
		{name: "two, both barred", param: two, barred: []int{0, 1}, want: []int{2}},
		{name: "two, one down", param: two, dead: []int{0}, want: []int{1, 2}},
		{name: "all primaries down", dead: []int{0, 1, 2}, want: []int{3}},
		{name: "option over parameter", param: two, opts: []GuardOption{NumEntryGuards(1)}, want: []int{0}},
		{name: "more than three", opts: []GuardOption{NumEntryGuards(4)}, want: []int{0, 1, 2, 3}},
		{name: "no more than the primaries", opts: []GuardOption{NumEntryGuards(4), NumPrimaryGuards(2)}, want: []int{0, 1}},
		{name: "primaries by parameter", param: guardParam("n-primary-guards", 5), barred: []int{0, 1, 2, 3}, want: []int{4}},
		{name: "parameter below its minimum", param: guardParam("n-primary-guards-to-use", -1), want: []int{0}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			r := newGuardRig(t, 100, tc.param)
			r.newClient(tc.opts...)
			sample := r.start()
			names := func(places []int) (names []string) {
				for _, i := range places {
					names = append(names, sample[i])
				}
				return names
			}
			r.relate(append(names(tc.barred), "exit0", "exit1")...)
			const n = 2000
			used := r.used(n, names(tc.dead)...)
			r.equal("confirmed", r.confirmed(), names(tc.want)...)
			for _, name := range names(tc.want) {
				if off := used[name] - n/len(tc.want); off < -100 || off > 100 {
					t.Errorf("circuits by guard: %v, want even shares for %v", used, names(tc.want))
				}
			}
		})
	}
}

func TestGuardRetrySchedule(t *testing.T) {
	r := newGuardRig(t, 100)
	sample, start := r.start(), r.now
	r.fail(sample[0])
	for last := start; r.now.Sub(start) < 9*guardTestDay; {
		r.wait(10 * time.Minute)
		var delay time.Duration
		switch failing := r.now.Sub(start); {
		case failing <= 6*time.Hour:
			delay = 10 * time.Minute
		case failing <= 4*guardTestDay:
			delay = 90 * time.Minute
		case failing <= 7*guardTestDay:
			delay = 4 * time.Hour
		default:
			delay = 9 * time.Hour
		}
		if r.now.Sub(last) >= delay {
			r.fail(sample[0])
			last = r.now
		}
		r.pathVia(sample[1]).Abandon()
	}
	r.equal("an unreachable primary stays primary", r.primary(), sample[:3]...)
	r.wait(9 * time.Hour)
	r.built(r.pathVia(sample[0]), Usable)

	// A success starts the schedule again, and so does a clock that is set back.
	r.fail(sample[0])
	r.wait(10 * time.Minute)
	r.fail(sample[0])
	r.wait(-time.Hour)
	r.pathVia(sample[0])

	for failing, want := range map[unixTime]unixTime{6: 1, 7: 4, 96: 4, 97: 18, 168: 18, 169: 36} {
		if got := retryDelay(failing*unixHour, false); got != want*unixHour {
			t.Errorf("a guard that is not primary, failing for %d h, waits %d s; want %d h", failing, got, want)
		}
	}
}

func TestOutageCostsNoGuard(t *testing.T) {
	// The network may come back at any point of the walk through the sample.
	for _, step := range []time.Duration{time.Second, time.Minute, time.Hour} {
		for _, inUse := range []int{1, 2} {
			r := newGuardRig(t, 400)
			for failures := range 70 {
				r.newClient(NumEntryGuards(inUse))
				r.used(40)
				sample := r.sample()
				for range 3 { // outages
					for range failures {
						r.wait(step)
						r.path().GuardFailed(r.now)
					}
					r.used(40)
				}
				what := fmt.Sprintf("%d in use, after %d failures %v apart", inUse, failures, step)
				r.equal(what+", sample", r.sample(), sample...)
				r.equal(what+", confirmed", r.confirmed(), sample[:inUse]...)
				r.equal(what+", primary", r.primary(), sample[:3]...)
			}
		}
	}
}

func TestOutageEndsDuringBurst(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.connect()
	late := r.pathVia(sample[0])
	r.fail(sample[:3]...)
	var burst []Path
	for range 50 {
		burst = append(burst, r.path())
	}
	for _, p := range slices.Backward(burst) {
		r.built(p, Unusable)
		late.GuardFailed(r.now) // a timeout from the outage is no second failure
	}
	r.built(r.pathVia(sample[0]), Usable)
	r.equal("confirmed", r.confirmed(), sample[0])
}

func TestOutageReturnsDuringRetest(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.fail(sample[:3]...)
	r.built(r.pathVia(sample[3]), Unusable)
	r.fail(sample[:4]...)
	r.built(r.pathVia(sample[4]), Unusable)
	r.built(r.pathVia(sample[0]), Usable)
	r.equal("confirmed", r.confirmed(), sample[0])
}

func TestHostileExitCostsNoGuard(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	for range 1000 { // it kills every circuit
		r.wait(time.Minute)
		r.pathVia(sample[0]).Abandon()
	}
	r.relate(sample[0], sample[1], sample[2], "exit0")
	for range 100 {
		if p := r.pathVia(sample[0]); p.Exit.Nickname != "exit1" {
			t.Fatalf("got %v", p)
		}
	}
	r.rules.ExitNodes = r.nodes("exit0")
	r.publish()
	_, err := r.try()
	if e, ok := errors.AsType[*NoRelayError](err); !ok || e.Position != Guard || !strings.Contains(err.Error(), "3 in conflict") {
		t.Errorf("with no other exit: %v", err)
	}
	r.equal("sample", r.sample(), sample...)
}

func TestGuardsWithoutDescriptors(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	for i := range 2 {
		r.noDesc[r.relay(sample[i]).Identity] = true
		r.publish()
		r.pathVia(sample[i+1])
	}
	r.noDesc[r.relay(sample[2]).Identity] = true
	r.publish()
	if _, err := r.try(); err == nil || !strings.Contains(err.Error(), "3 without a descriptor") {
		t.Errorf("while the descriptors may still come: %v", err)
	}
	r.wait(11 * time.Minute)
	r.built(r.pathVia(sample[3]), Usable)
	clear(r.noDesc)
	r.publish()
	r.pathVia(sample[0])
}

// deadPrimaries returns a client whose three confirmed primary guards have
// failed twice, with a circuit through the last of its sample in between.
func deadPrimaries(t *testing.T, params ...consensusparse.Param) (*guardRig, []string) {
	r := newGuardRig(t, 100, params...)
	r.newClient(NumEntryGuards(3))
	r.used(50)
	r.guards.Configure(NumEntryGuards(1))
	sample := r.sample()
	r.fail(sample[:3]...)
	var others []Path
	for _, name := range sample[3:] {
		others = append(others, r.pathVia(name)) // each is pending in turn
	}
	r.built(others[len(others)-1], Unusable)
	for _, p := range others {
		p.Abandon()
	}
	r.fail(sample[:3]...)
	return r, sample
}

func TestWaitingCircuit(t *testing.T) {
	for name, tc := range map[string]struct {
		param consensusparse.Param
		then  func(r *guardRig, better Path)
		want  Verdict
	}{
		"better one still young": {then: func(r *guardRig, _ Path) { r.wait(14 * time.Second) }, want: Wait},
		"better one slow":        {then: func(r *guardRig, _ Path) { r.wait(15 * time.Second) }, want: Usable},
		"better one fails":       {then: func(r *guardRig, p Path) { p.GuardFailed(r.now) }, want: Usable},
		"better one abandoned":   {then: func(_ *guardRig, p Path) { p.Abandon() }, want: Usable},
		"better one works":       {then: func(r *guardRig, p Path) { r.built(p, Usable) }, want: Unusable},
		"primary due again":      {then: func(r *guardRig, _ Path) { r.wait(10 * time.Minute) }, want: Unusable},
		"better one barred":      {then: func(r *guardRig, p Path) { r.relate(p.Guard.Nickname, "exit0", "exit1"); r.primary() }, want: Usable},
		"connect timeout": {
			guardParam("nonprimary-guard-connect-timeout", 60), func(r *guardRig, _ Path) { r.wait(59 * time.Second) }, Wait,
		},
		"idle timeout": {
			guardParam("nonprimary-guard-idle-timeout", 5), func(r *guardRig, _ Path) { r.wait(6 * time.Second) }, Unusable,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r, sample := deadPrimaries(t, tc.param)
			better, p := r.pathVia(sample[3]), r.pathVia(sample[4])
			r.built(p, Wait)
			tc.then(r, better)
			if got := p.Verdict(r.now); got != tc.want {
				t.Errorf("verdict %v, want %v", got, tc.want)
			}
			if got := slices.Contains(r.confirmed(), sample[4]); got != (tc.want == Usable) {
				t.Errorf("confirmed: %v", got)
			}
		})
	}
}

func TestStandInYieldsToPrimary(t *testing.T) {
	r, sample := deadPrimaries(t, guardParam("internet-likely-down-interval", 60))
	for _, p := range []Path{r.pathVia(sample[3]), r.pathVia(sample[4])} {
		p.Abandon()
	}
	r.built(r.pathVia(sample[3]), Usable)
	// A guard that is known to work takes any number of circuits at once.
	for _, p := range []Path{r.pathVia(sample[3]), r.pathVia(sample[3])} {
		r.built(p, Usable)
	}
	r.equal("guards for tor", r.primary(), sample[:4]...)

	// After a silence the primaries are tried again, ahead of their schedule.
	r.wait(61 * time.Second)
	r.built(r.pathVia(sample[3]), Unusable)
	r.built(r.pathVia(sample[0]), Usable)
	r.equal("guards for tor", r.primary(), sample[:3]...)
}

func TestConfirmedStandInsComeFirst(t *testing.T) {
	r, sample := deadPrimaries(t)
	r.relate(sample[3], sample[4], "exit0", "exit1")
	r.built(r.pathVia(sample[5]), Usable)
	r.relate(sample[3], sample[5], "exit0", "exit1")
	r.built(r.pathVia(sample[4]), Usable)
	r.relate("exit0", "exit1")
	r.built(r.pathVia(sample[5]), Usable) // it was confirmed earlier
}

func TestOnlyGuardIsRetriedAtOnce(t *testing.T) {
	r := newGuardRig(t, 1)
	r.fail("g0", "g0", "g0")
	r.built(r.pathVia("g0"), Usable)
}

func TestPickGuardAlone(t *testing.T) {
	r := newGuardRig(t, 100)
	g, err := r.guards.PickGuard(GuardChoice{Table: r.table})
	r.check(err)
	r.equal("guard", []string{g.Nickname}, r.sample()[0])

	p, err := r.table.Select(Request{Target: Target{Port: 80}})
	r.check(err)
	p.GuardFailed(r.now)
	p.Abandon()
	if p.Built(r.now) != Usable || p.Verdict(r.now) != Usable {
		t.Error("a path that has no Guards is not usable")
	}
}

// churn subjects a client to random faults, checking after each spell of them
// that it gets a usable circuit, and returns all that it picked.
func churn(r *guardRig, seed uint64, spells int) (log []string) {
	dice := rand.New(rand.NewPCG(seed, 0))
	var open []Path
	for range spells {
		for range 30 {
			if p, err := r.try(); err == nil {
				open, log = append(open, p), append(log, p.String())
			}
			for len(open) > 0 && dice.IntN(3) > 0 {
				i := dice.IntN(len(open))
				switch p := open[i]; dice.IntN(8) {
				case 0:
					log = append(log, p.Built(r.now).String(), p.Verdict(r.now).String())
				case 1:
					p.Abandon()
				default:
					p.GuardFailed(r.now)
				}
				open = slices.Delete(open, i, i+1)
			}
			r.wait(time.Duration(dice.IntN(40)) * time.Second)
		}
		r.relay(fmt.Sprint("g", dice.IntN(40))).Flags ^= consensusparse.Guard
		r.guards.Configure(NumEntryGuards(dice.IntN(4)))
		r.wait(time.Minute + time.Duration(dice.IntN(2)*dice.IntN(240))*time.Hour)
		r.publish()
		primary := r.primary()
		log = append(log, r.connect(primary[:dice.IntN(4)]...))
		sample := r.sample()
		if slices.Sort(sample); len(slices.Compact(slices.Clone(sample))) != len(sample) || len(sample) > 23 {
			r.Fatalf("seed %d: the sample is %v", seed, sample)
		}
	}
	return log
}

func TestGuardsUnderRandomFaults(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(10) {
		a, b := churn(newGuardRig(t, 40), seed, 60), churn(newGuardRig(t, 40), seed, 60)
		if !slices.Equal(a, b) {
			t.Fatalf("seed %d gave two different runs", seed)
		}
		for _, entry := range a {
			seen[entry] = true
		}
	}
	if !seen["usable"] || !seen["unusable"] {
		t.Errorf("the faults did not reach both verdicts: %v", slices.Collect(maps.Keys(seen))[:10])
	}
}

func TestGuardsConcurrently(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	tables := []*Table{r.table}
	r.publish()
	tables = append(tables, r.table)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for i := range 300 {
				p, err := tables[i%2].Select(Request{Target: Target{Port: 443}, Guards: r.guards, Now: r.now})
				if err != nil {
					t.Error(err)
					return
				}
				if slices.Contains(sample[:3], p.Guard.Nickname) {
					p.GuardFailed(r.now)
				} else if p.Built(r.now) == Wait {
					p.Verdict(r.now)
					p.Abandon()
				}
				r.guards.Primary(tables[0], r.now)
			}
		})
	}
	wg.Wait()
	r.connect(sample[:3]...)
	r.equal("sample", r.sample(), sample...)
}

func TestGuardsDoNotAllocate(t *testing.T) {
	r := newGuardRig(t, 100, guardParam("n-primary-guards-to-use", 2))
	r.used(50)
	other := r.table
	r.publish()
	if n := testing.AllocsPerRun(100, func() {
		r.built(r.path(), Usable)
		r.built(r.path(), Usable)
		r.table, other = other, r.table
	}); n != 0 {
		t.Errorf("%v allocations for two paths and a new consensus", n)
	}
}

func BenchmarkGuards(b *testing.B) {
	r := newGuardRig(b, 7000, guardParam("n-primary-guards-to-use", 2))
	tables := [2]*Table{r.table}
	r.publish()
	tables[1] = r.table
	// Many clients take turns, so that the processor cannot learn one sample by heart.
	clients := make([]*Guards, 1023)
	for i := range clients {
		r.newClient()
		r.used(20)
		clients[i] = r.guards
	}
	exit := r.path().Exit.Index
	run := func(b *testing.B, next func(i int) (*Guards, *Table)) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			g, t := next(i)
			_, a, _ := g.pick(GuardChoice{Table: t, Exit: &t.net.nodes[exit], Now: r.now, Rand: r.rand})
			Path{attempt: a}.Built(r.now)
		}
	}
	b.Run("steady", func(b *testing.B) {
		run(b, func(int) (*Guards, *Table) { return clients[0], tables[0] })
	})
	b.Run("new-consensus", func(b *testing.B) {
		run(b, func(i int) (*Guards, *Table) { return clients[i%len(clients)], tables[i%2] })
	})
	b.Run("new-client", func(b *testing.B) {
		run(b, func(int) (*Guards, *Table) { return NewGuards(), tables[0] })
	})
}

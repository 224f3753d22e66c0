package selector

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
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
		if got := guardsample.RetryDelay(failing*guardsample.Hour, false); got != want*guardsample.Hour {
			t.Errorf("a guard that is not primary, failing for %d h, waits %d s; want %d h", failing, got, want)
		}
	}
}

func TestOutageCostsNoGuard(t *testing.T) {
	// The network may come back at any point of the walk through the sample.
	for _, step := range []time.Duration{time.Second, time.Minute, time.Hour} {
		for _, inUse := range []int{1, 2} {
			r := newGuardRig(t, 400)
			for failures := range guardRounds(70) {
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

func TestOutageIsNotHeldAgainstGuards(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.fail(sample[:10]...)
	r.equal("guard", []string{r.connect()}, sample[0])
	r.equal("unreachable", r.where(func(s GuardStatus) bool { return s.Unreachable }))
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

func TestSuccessOutweighsEarlierFailure(t *testing.T) {
	r := newGuardRig(t, 100)
	first := r.connect()
	slow := r.pathVia(first)
	r.fail(first)
	r.built(slow, Usable)
	r.pathVia(first)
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

package selector

import (
	"bytes"
	"crypto/sha1"
	"fmt"
	"log/slog"
	"math"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// guardNames returns the names of the rig's guards from lo up to hi.
func guardNames(lo, hi int) (names []string) {
	for i := lo; i < hi; i++ {
		names = append(names, fmt.Sprint("g", i))
	}
	return names
}

func (r *guardRig) inUse() GuardSample {
	r.start()
	all := r.guards.Status()
	return all[slices.IndexFunc(all, func(s GuardStatus) bool { return s.InUse })].Sample
}

func TestGuardSampleSize(t *testing.T) {
	for _, tc := range []struct {
		guards      int
		param       consensusparse.Param
		first, most int
	}{
		{guards: 7, first: 7, most: 7},
		{guards: 50, first: 20, most: 20},
		{guards: 154, first: 20, most: 30},
		{guards: 1000, first: 20, most: 60},
		{1000, guardParam("min-filtered-sample-size", 5), 5, 60},
		{1000, guardParam("max-sample-size", 25), 20, 25},
		{1000, guardParam("n-primary-guards", 500), 20, 60},
		{1000, guardParam("max-sample-threshold-percent", 4), 20, 40},
	} {
		r := newGuardRig(t, tc.guards, tc.param)
		first := len(r.start())
		// Consensuses keep coming, but something blocks every guard.
		for i := range 400 {
			r.path().GuardFailed(r.now)
			if i%25 == 0 {
				r.wait(time.Second)
				r.publish()
			}
		}
		if most := len(r.sample()); first != tc.first || most != tc.most {
			t.Errorf("%+v: the sample grew from %d to %d", tc, first, most)
		}
	}
}

func TestGuardsAreSampledByWeight(t *testing.T) {
	r := newGuardRig(t, 4)
	weights := map[string]float64{"g0": 6, "g1": 3, "g2": 1, "g3": 0}
	for name, w := range weights {
		r.relay(name).Bandwidth = uint32(w)
	}
	r.publish()
	clients := float64(guardRounds(5000))
	count := map[[2]string]float64{}
	for range int(clients) {
		r.newClient()
		count[[2]string(r.start())]++
	}
	for a, wa := range weights {
		for b, wb := range weights {
			p := wa / 10 * wb / (10 - wa)
			if got := count[[2]string{a, b}]; a != b && math.Abs(got-p*clients) > 4*math.Sqrt(clients*p*(1-p)) {
				t.Errorf("%s then %s: %v clients, want about %.0f", a, b, got, p*clients)
			}
		}
	}

	// Weights matter only then.
	first := r.connect()
	r.relay(first).Bandwidth = 0
	r.publish()
	r.pathVia(first)
}

func TestGuardExpiry(t *testing.T) {
	for _, tc := range []struct {
		name            string
		params          []consensusparse.Param
		lifetime        time.Duration
		used, neverUsed time.Duration
	}{
		{name: "default", used: 60 * guardTestDay, neverUsed: 120 * guardTestDay},
		{name: "option", lifetime: 10 * guardTestDay, used: 10 * guardTestDay, neverUsed: 10 * guardTestDay},
		{name: "option under a day", lifetime: time.Hour, used: 60 * guardTestDay, neverUsed: 120 * guardTestDay},
		{
			name: "parameters", used: 20 * guardTestDay, neverUsed: 30 * guardTestDay,
			params: []consensusparse.Param{guardParam("confirmed-min-lifetime-days", 20), guardParam("lifetime-days", 30)},
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			r := newGuardRig(t, 2000, tc.params...)
			r.newClient(GuardLifetime(tc.lifetime))
			start := r.now
			used, spare := r.status(r.connect()), r.status(r.sample()[19])
			for _, date := range []time.Time{used.SampledOn, used.ConfirmedOn, spare.SampledOn} {
				if back := start.Sub(date); back <= 0 || back > tc.neverUsed/10 {
					t.Errorf("a date was set back by %v", back)
				}
			}
			// The one consensus is held still, as a simulation may.
			keptUntil := func(g GuardStatus, end time.Time) {
				for _, kept := range []bool{true, false} {
					r.now = end
					r.start()
					if got := r.status(g.Nickname).SampledOn.Equal(g.SampledOn); got != kept {
						t.Errorf("%+v at %v: kept is %v", g, r.now, got)
					}
					end = end.Add(time.Second)
				}
			}
			usedEnd, spareEnd := used.ConfirmedOn.Add(tc.used), spare.SampledOn.Add(tc.neverUsed)
			if usedEnd.Before(spareEnd) {
				keptUntil(used, usedEnd)
				keptUntil(spare, spareEnd)
			} else {
				keptUntil(spare, spareEnd)
				keptUntil(used, usedEnd)
			}
		})
	}
}

func TestUnlistedGuard(t *testing.T) {
	for _, flag := range []consensusparse.Flags{consensusparse.Guard, consensusparse.Fast, consensusparse.Stable, consensusparse.V2Dir} {
		r := newGuardRig(t, 100, guardParam("remove-unlisted-guards-after-days", 10))
		first, sample := r.connect(), r.sample()
		building := r.pathVia(first)
		toggle := func() {
			r.relay(first).Flags ^= flag
			r.publish()
		}
		toggle()
		r.built(r.pathVia(sample[1]), Usable)
		r.built(building, Unusable)
		r.equal("primary", r.primary(), sample[1:4]...)
		if back := r.now.Sub(r.status(first).UnlistedSince); back < 0 || back > 2*guardTestDay {
			t.Errorf("unlisted_since was set back by %v", back)
		}

		r.wait(7 * guardTestDay)
		toggle()
		r.pathVia(first)
		r.equal("primary after its return", r.primary(), sample[:3]...)
		if since := r.status(first).UnlistedSince; !since.IsZero() {
			t.Errorf("still unlisted since %v", since)
		}

		r.relays = slices.DeleteFunc(r.relays, func(e consensusparse.Relay) bool { return e.Nickname == first })
		r.publish()
		r.start()
		r.now = r.status(first).UnlistedSince.Add(10 * guardTestDay)
		r.equal("sample on the last day", r.start(), sample...)
		r.wait(time.Second)
		r.equal("sample afterwards", r.start(), sample[1:]...)
	}
}

func TestConfirmedGuardBecomesPrimary(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.connect(sample[:4]...)
	r.equal("primary", r.primary(), sample[0], sample[1], sample[4])
	r.wait(10 * time.Minute)
	r.pathVia(sample[0]) // the order is still that of the sample
}

func TestGuardFilters(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.rules.ExcludeNodes = r.nodes(sample[0])
	r.rules.Reachable = func(relay *Relay) bool { return relay.Nickname != sample[1] }
	r.rules.EntryNodes = r.nodes(slices.DeleteFunc(guardNames(0, 100), func(name string) bool { return name == sample[2] })...)
	r.publish()
	r.equal("primary", r.primary(), sample[3:6]...)

	r.rules.ExcludeNodes = r.nodes(guardNames(0, 100)...)
	r.publish()
	if _, err := r.try(); err == nil || !strings.Contains(err.Error(), "100 excluded") {
		t.Errorf("with every guard excluded: %v", err)
	}
}

func TestRestrictedSample(t *testing.T) {
	r := newGuardRig(t, 200)
	var log bytes.Buffer
	r.newClient(GuardLogger(slog.New(slog.NewTextHandler(&log, nil))))
	usual := r.connect()
	allow := func(n int) {
		r.rules.EntryNodes = r.nodes(guardNames(0, n)...)
		r.publish()
	}
	for _, step := range []struct {
		allowed, warnings int
		want              GuardSample
	}{
		{38, 0, DefaultSample}, {37, 0, RestrictedSample}, {41, 0, RestrictedSample}, {42, 0, DefaultSample},
		{2, 0, RestrictedSample}, {1, 1, RestrictedSample}, {1, 1, RestrictedSample}, {200, 1, DefaultSample},
	} {
		allow(step.allowed)
		if got := r.inUse(); got != step.want || strings.Count(log.String(), "stands out") != step.warnings {
			t.Errorf("%+v: the %v sample, and the log %q", step, got, &log)
		}
	}
	r.pathVia(usual)

	for allowed, want := range map[int]GuardSample{39: RestrictedSample, 40: DefaultSample} {
		r.newClient()
		if allow(allowed); r.inUse() != want {
			t.Errorf("a new client with %d of 200 allowed: want the %v sample", allowed, want)
		}
	}
	r.params = consensusparse.Params{guardParam("meaningful-restriction-percent", 50)}
	r.newClient()
	if allow(90); r.inUse() != RestrictedSample {
		t.Error("guard-meaningful-restriction-percent was ignored")
	}
	for _, name := range r.sample() {
		if !slices.Contains(guardNames(0, 90), name) {
			t.Errorf("the restricted sample holds %s", name)
		}
	}
}

func TestFullSampleStillYieldsGuard(t *testing.T) {
	t.Run("new EntryNodes", func(t *testing.T) {
		r := newGuardRig(t, 200)
		for lo := 0; lo < 200; lo += 20 {
			allowed := guardNames(lo, lo+20)
			r.rules.EntryNodes = r.nodes(allowed...)
			r.publish()
			r.equal("guard", []string{r.connect(allowed[1:]...)}, allowed[0])
		}
	})
	t.Run("sample excluded", func(t *testing.T) {
		r := newGuardRig(t, 100)
		r.rules.ExcludeNodes = r.nodes(r.start()...)
		r.publish()
		r.connect()
		r.equal("primary", r.primary(), r.sample()[20:]...)
	})
	t.Run("sample unlisted", func(t *testing.T) {
		r := newGuardRig(t, 100)
		for _, name := range r.start() {
			r.relay(name).Flags &^= consensusparse.Guard
		}
		r.publish()
		r.connect()
		r.equal("primary", r.primary(), r.sample()[20:]...)
	})
	t.Run("allowed guard weighs nothing", func(t *testing.T) {
		r := newGuardRig(t, 4) // too few for a restricted sample
		r.relay("g2").Bandwidth = 0
		r.rules.EntryNodes = r.nodes("g2")
		r.publish()
		r.built(r.pathVia("g2"), Usable)
	})
}

func TestBridgeSample(t *testing.T) {
	r := newGuardRig(t, 100)
	usual := r.connect()
	r.rules.UseBridges = true
	r.publish()
	if p, err := r.try(); err == nil {
		t.Errorf("with no bridge configured: %v", p)
	}
	described := &consensusparse.Descriptor{HasNtorKey: true}
	for i := range 6 {
		name := fmt.Sprint("bridge", i)
		r.rules.Bridges = append(r.rules.Bridges, Bridge{
			Nickname: name, Identity: sha1.Sum([]byte(name)), Descriptor: described,
			Addr: netip.AddrPortFrom(netip.AddrFrom4([4]byte{100, byte(i), 0, 1}), 443),
		})
	}
	r.publish()
	sample := r.start()
	if r.inUse() != BridgeSample || len(sample) != 6 {
		t.Fatalf("the %v sample holds %v", r.inUse(), sample)
	}
	for range 100 { // even when all are down
		p := r.path()
		if !slices.Contains(sample, p.Guard.Nickname) {
			t.Fatalf("the first hop of %v is no bridge", p)
		}
		p.GuardFailed(r.now)
	}
	r.rules.UseBridges = false
	r.publish()
	r.pathVia(usual)

	r.rules.UseBridges = true
	r.publish()
	firsts := map[string]int{}
	for range 600 {
		r.newClient()
		firsts[r.connect()]++
	}
	for _, name := range sample {
		if firsts[name] < 60 {
			t.Errorf("first bridges of 600 clients: %v, want even shares", firsts)
		}
	}

	// A bridge that is down never sends its descriptor, and must not be waited for.
	last := r.sample()[5]
	r.rules.Bridges = slices.Clone(r.rules.Bridges)
	for i := range r.rules.Bridges {
		if b := &r.rules.Bridges[i]; b.Nickname != last {
			b.Descriptor = nil
		}
	}
	r.publish()
	r.built(r.pathVia(last), Usable)
}

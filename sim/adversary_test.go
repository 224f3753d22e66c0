package sim

import (
	"math"
	"net/netip"
	"reflect"
	"slices"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// An added relay must weigh what it would had the authorities listed it.
func TestAddedRelaysChangeTheFooter(t *testing.T) {
	network := docgen.Random(2, 200)
	dir, untouched := load(t, network), load(t, network)
	sums := abwrs.Sum(dir.Consensus)
	guard, exit := uint32(sums.G/5), uint32(sums.G)
	network.Relays = append(network.Relays, docgen.Relay{Flags: docgen.Guard, Bandwidth: int(guard)}, docgen.Relay{Flags: docgen.Exit, Bandwidth: int(exit)})
	listed := load(t, network)

	s, err := adversary.Add(dir, (&Adversary{Guards: []Relays{{1, guard}}, Exits: []Relays{{1, exit}}}).given(), false)
	if err != nil {
		t.Fatal(err)
	}
	if got := s.Network.Consensus().Weights; got != listed.Consensus.Weights || got == dir.Consensus.Weights {
		t.Errorf("footer %v, want %v", got, listed.Consensus.Weights)
	}
	cfg := Config{Schemes: []Scheme{waterfilling}, Clients: 1, Adversary: Adversary{Guards: []Relays{{1, guard}}, Exits: []Relays{{1, exit}}}}
	got := run(t, cfg, dir).Outcomes[0].Adversary
	cfg.Adversary = Adversary{Fingerprints: ids(200, 201)}
	want := run(t, cfg, listed).Outcomes[0].Adversary
	near := func(a, b float64) bool { return a > 0.999999*b && a < 1.000001*b }
	if got.LoadCase != want.LoadCase || got.LoadCase == sums.Case() || !near(got.Levels[selector.PoolG], want.Levels[selector.PoolG]) ||
		!near(got.GuardShare, want.GuardShare) || !near(got.ExitShare, want.ExitShare) {
		t.Errorf("added: %+v\nlisted: %+v\nload case before: %v", got, want, sums.Case())
	}
	if !reflect.DeepEqual(dir, untouched) {
		t.Error("the input was modified")
	}
}

func TestAddedRelaysAreUnrelated(t *testing.T) {
	dir := load(t, docgen.Random(2, 50))
	s, err := adversary.Add(dir, (&Adversary{Guards: []Relays{{adversary.MaxRelays - 300, 5}}, Exits: []Relays{{300, 7}}}).given(), false)
	if err != nil {
		t.Fatal(err)
	}
	subnets, own := map[uint16]bool{}, 0
	for i := range s.Network.Relays() {
		r := &s.Network.Relays()[i]
		if !s.Hostile[i] {
			if r.Descriptor != dir.Descriptors[own] {
				t.Fatalf("%v lost its descriptor", r)
			}
			own++
			continue
		}
		subnets[s.Network.Subnet(r)] = true
		target := selector.Target{Port: 6697, Kind: selector.TargetIPv6}
		if s.Network.Eligible(r, selector.Guard, target) != (r.Bandwidth == 5) || s.Network.Eligible(r, selector.Exit, target) != (r.Bandwidth == 7) {
			t.Fatalf("%v has the wrong role", r)
		}
	}
	// TorPS's scripts know its relays by these.
	if r := s.Network.Lookup(cp.Fingerprint{19: 0x12}); r == nil || r.Addr.Addr() != netip.MustParseAddr("10.12.0.0") {
		t.Errorf("the twelfth guard is %+v", r)
	}
	if len(subnets) != adversary.MaxRelays || own != 50 {
		t.Errorf("%d subnets and %d other relays", len(subnets), own)
	}
}

func TestSplit(t *testing.T) {
	dir := load(t, docgen.Random(3, 400))
	total := uint32(abwrs.Sum(dir.Consensus).G / 4)
	cfg := Config{Schemes: []Scheme{classic, waterfilling}, Clients: 1, Adversary: Adversary{Guards: []Relays{{2, total / 2}}, Split: true}}
	r := run(t, cfg, dir)
	whole, split := r.Outcomes[0].Adversary, r.Outcomes[1].Adversary
	n, level := split.AddedGuards, split.Levels[selector.PoolG]
	if whole.AddedGuards != 2 || n < 5 || float64(total)/float64(n) > level {
		t.Fatalf("classic meets %d guards; wf meets %d of %d in all at level %.0f", whole.AddedGuards, n, total, level)
	}
	if split.GuardShare <= whole.GuardShare {
		t.Errorf("at the level all bandwidth is guard weight, yet its share is %v against %v", split.GuardShare, whole.GuardShare)
	}
	fewer := total / uint32(n-1)
	cfg.Adversary = Adversary{Guards: []Relays{{n - 1, fewer}}}
	if level := run(t, cfg, dir).Outcomes[1].Adversary.Levels[selector.PoolG]; float64(fewer+1) <= level {
		t.Errorf("%d guards would have done", n-1)
	}
}

func TestBest(t *testing.T) {
	dir := load(t, docgen.Random(3, 400))
	budget := uint32(adversary.Budget(dir.Consensus, 0.04))
	held := func(a Adversary) (shares [2]float64) {
		for i, o := range run(t, Config{Schemes: []Scheme{classic, waterfilling}, Clients: 1, Adversary: a}, dir).Outcomes {
			shares[i] = o.Adversary.GuardShare * o.Adversary.ExitShare
		}
		return shares
	}
	lopsided := Adversary{Guards: []Relays{{1, budget - budget/10}}, Exits: []Relays{{1, budget / 10}}, Split: true}
	split, best := held(lopsided), held(Adversary{Best: true, Budget: 0.04})
	if best[0] < 2*split[0] || best[1] < 2*split[1] || best[1] < 1.2*best[0] {
		t.Errorf("the best attacks hold %v, and nine tenths in guards %v", best, split)
	}
	if lopsided.Split, lopsided.Best = false, true; held(lopsided) != best {
		t.Errorf("the same bandwidth, given as relays, holds %v and not %v", held(lopsided), best)
	}
}

// One family has half of the guards and the only exit. Declared, it is cut and never has
// both ends. Hidden, the cut falls on the largest guard, and the family gains.
func TestHide(t *testing.T) {
	family := []string{docgen.Member(0), docgen.Member(1), docgen.Member(2)}
	dir := load(t, docgen.Network{Relays: []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 400, Family: family}, {Flags: docgen.Guard, Bandwidth: 400, Family: family},
		{Flags: docgen.Exit, Bandwidth: 100, Family: family},
		{Flags: docgen.Guard, Bandwidth: 500}, {Flags: docgen.Guard, Bandwidth: 300}, {Bandwidth: 200}, {Bandwidth: 200},
	}})
	for hide, want := range map[bool]struct{ guardShare, least, most float64 }{false: {725. / 1600, 0, 0}, true: {2 * 1225. / 3 / 1600, 0.43, 0.59}} {
		cfg := Config{Schemes: []Scheme{{"trim", wf.Trim(1.25)}}, Clients: 400, Adversary: Adversary{TopFamilies: 1, Hide: hide}}
		o := run(t, cfg, dir, later(dir, time.Hour)).Outcomes[0]
		if got := o.Compromised().Value; o.Adversary.TakenOver != 3 || math.Abs(o.Adversary.GuardShare-want.guardShare) > 1e-6 || got < want.least || got > want.most {
			t.Errorf("hide %v: %v of the clients are compromised by %+v", hide, got, o.Adversary)
		}
	}
}

func TestTakeover(t *testing.T) {
	network := docgen.Network{Relays: []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 50, Family: []string{docgen.Member(1)}},
		{Flags: docgen.Exit, Bandwidth: 60, Family: []string{docgen.Member(0), docgen.Member(2)}},
		{Bandwidth: 900, Family: []string{docgen.Member(1)}},
		{Flags: docgen.Guard, Bandwidth: 70, Family: []string{docgen.Member(0)}, Addr: "192.0.2.1"},
		{Flags: docgen.GuardExit, Bandwidth: 65, Addr: "192.0.77.1"},
		{Flags: docgen.Exit, Bandwidth: 10, IPv6: "2001:db8::1"},
	}}
	dir := load(t, network)
	// In the second consensus relay 0 has left and relay 5 has become the largest.
	next := later(dir, time.Hour, docgen.ID(0))
	next.Consensus.Relays[4].Bandwidth = 5000
	for name, tc := range map[string]struct {
		Adversary
		want []int
	}{
		"fingerprints": {Adversary{Fingerprints: ids(0, 5, 99)}, []int{0, 5}},
		"family":       {Adversary{Families: ids(0)}, []int{0, 1, 2}},
		"top families": {Adversary{TopFamilies: 2}, []int{0, 1, 2, 3}},
		"top":          {Adversary{Top: 2}, []int{2, 3}},
		"top of each":  {Adversary{TopGuards: 1, TopExits: 2}, []int{1, 3, 4}},
		"all":          {Adversary{Top: 100}, []int{0, 1, 2, 3, 4, 5}},
		"subnets":      {Adversary{Subnets: []netip.Prefix{netip.MustParsePrefix("192.0.0.0/16"), netip.MustParsePrefix("2001:db8::/32")}}, []int{3, 4, 5}},
		"match":        {Adversary{Match: func(r *selector.Relay) bool { return r.Bandwidth == 60 }}, []int{1}},
	} {
		t.Run(name, func(t *testing.T) {
			takeover, want := newTakeover(&tc.Adversary), ids(tc.want...)
			for _, dir := range []*cp.Directory{dir, next} {
				// The added guard is the largest relay, but is not one to take over.
				s, err := adversary.Add(dir, adversary.Fleet{{Pool: selector.PoolG, Count: 1, Bandwidth: 9000}}, false)
				if err != nil {
					t.Fatal(err)
				}
				count := takeover.mark(s.Network, s.Hostile)
				var got []cp.Fingerprint
				for i, r := range s.Network.Relays() {
					if s.Hostile[i] && r.Bandwidth != 9000 {
						got = append(got, r.Identity)
					}
				}
				if !slices.Equal(got, want) || count != len(want) {
					t.Errorf("holds %v (counted %d), want %v", got, count, want)
				}
				want = slices.DeleteFunc(want, func(id cp.Fingerprint) bool { return id == docgen.ID(0) })
			}
		})
	}
}

func TestArrival(t *testing.T) {
	dir := load(t, plain(30, 3))
	arrival := docgen.Epoch.Add(5 * day)
	for name, guards := range guardModels {
		t.Run(name, func(t *testing.T) {
			cfg := Config{Schemes: []Scheme{byBandwidth}, Clients: 30, Duration: 10 * day, User: simpleUser(6 * time.Hour), Guards: guards}
			cfg.Adversary = Adversary{Top: 100, From: arrival}
			o := run(t, cfg, dir).Outcomes[0]
			if o.CompromisedBy(5*day).Value != 0 || o.Compromised().Value != 1 || o.StreamShare() != 0.5 || !o.Adversary.Arrival.Equal(arrival) {
				t.Errorf("after a takeover at half time: %+v", o)
			}
			// Clients keep the guards they have, however large the newcomer.
			cfg.Adversary = Adversary{Guards: []Relays{{1, 1e6}}, Exits: []Relays{{1, 1e6}}, After: 5 * day}
			r, log := runLogged(t, cfg, dir)
			if r.Outcomes[0].HostileGuard.Value != 0 || log[slices.IndexFunc(log, func(s Stream) bool { return s.HostileExit })].Time != arrival {
				t.Errorf("after relays were added at half time: %+v", r.Outcomes[0])
			}
		})
	}
}

func TestHarmlessAdversariesAreExplained(t *testing.T) {
	dir := load(t, plain(5, 5))
	bare := &cp.Directory{Consensus: dir.Consensus}
	for want, a := range map[string]Adversary{
		"no adversary":                 {},
		"before the adversary arrives": {Top: 1, After: day},
		"is in no consensus":           {Fingerprints: ids(0, 99)},
		"no relay of the network":      {Match: func(*selector.Relay) bool { return false }},
		"no families are known":        {Families: ids(0)},
	} {
		if r := run(t, Config{Schemes: []Scheme{byBandwidth}, Clients: 1, Adversary: a}, bare); len(r.Warnings) != 1 || !warned(r, want) {
			t.Errorf("warnings %q, want %q", r.Warnings, want)
		}
	}
}

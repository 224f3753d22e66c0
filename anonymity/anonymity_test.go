package anonymity_test

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

var https = selector.Target{Port: 443}

func load(tb testing.TB, path string, rules selector.Rules) *selector.Network {
	tb.Helper()
	dir, err := consensusparse.Load(path)
	if err != nil {
		tb.Fatal(err)
	}
	rules.AssumeDescriptors = true
	n, err := selector.NewNetwork(dir, rules)
	if err != nil {
		tb.Fatal(err)
	}
	return n
}

func network(tb testing.TB, relays ...docgen.Relay) *selector.Network {
	tb.Helper()
	return load(tb, docgen.Network{Relays: relays}.WriteDir(tb), selector.Rules{})
}

func table(tb testing.TB, n *selector.Network, scheme selector.Scheme) *selector.Table {
	tb.Helper()
	t, err := selector.NewTable(n, scheme)
	if err != nil {
		tb.Fatal(err)
	}
	return t
}

// weigh makes a scheme that gives a relay the same weight in each position.
func weigh(weight func(*selector.Relay) float64) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (w selector.Weights, _ error) {
		for i := range n.Relays() {
			x := weight(&n.Relays()[i])
			w.Relays = append(w.Relays, selector.Weight{x, x, x})
		}
		return w, nil
	})
}

var byBandwidth = weigh(func(r *selector.Relay) float64 { return float64(r.Bandwidth) })

func near(got, want, tolerance float64) bool {
	return math.Abs(got-want) <= tolerance*math.Abs(want)+1e-12
}

func checkAgainstTwin(t *testing.T, name string, tab *selector.Table, target selector.Target, tolerance float64) (measured bool) {
	t.Helper()
	got, err := anonymity.Measure(tab, target)
	want, ok := denseMeasure(tab, target)
	if ok != (err == nil) || !ok && !errors.Is(err, anonymity.ErrNoPath) {
		t.Fatalf("%s: got error %v; the twin finds a path: %v", name, err, ok)
	}
	if got.Guards != want.Guards || got.Exits != want.Exits ||
		!near(got.Uniformity, want.Uniformity, 1e-9) || !near(got.GuessingEntropy, want.GuessingEntropy, tolerance) {
		t.Errorf("%s:\n got %+v\nwant %+v", name, got, want)
	}
	return ok
}

func TestTwinOnThePapersExample(t *testing.T) {
	p := [][]float64{{1. / 6, 5. / 18, 1. / 24}, {1. / 18, 1. / 3, 1. / 8}}
	if got := denseGuessingEntropy(p); !near(got, 29./9, 1e-12) {
		t.Errorf("got %v, want 29/9", got)
	}
}

func TestMeasureByHand(t *testing.T) {
	n := network(t,
		docgen.Relay{Flags: docgen.Guard, Bandwidth: 60, Addr: "11.1.0.1"},
		docgen.Relay{Flags: docgen.Guard, Bandwidth: 30, Addr: "11.2.0.1", Family: []string{docgen.Member(2)}},
		docgen.Relay{Flags: docgen.Guard, Bandwidth: 10, Addr: "11.1.9.9", Family: []string{docgen.Member(1)}},
		docgen.Relay{Flags: docgen.Exit, Bandwidth: 80, Addr: "11.3.0.1"},
		docgen.Relay{Flags: docgen.Exit, Bandwidth: 20, Addr: "11.1.0.2"}, // only the second guard will do
		docgen.Relay{Flags: docgen.Exit, Bandwidth: 99, Policy: "accept 80"},
	)
	tab := table(t, n, byBandwidth)
	m, err := anonymity.Measure(tab, https)
	if err != nil {
		t.Fatal(err)
	}
	var entropy, guessing float64
	for i, q := range []float64{0.48, 0.24, 0.20, 0.08} {
		entropy -= q * math.Log2(q)
		guessing += float64(i+2) * q
	}
	if m.Guards != 3 || m.Exits != 2 || !near(m.GuessingEntropy, guessing, 1e-12) || !near(m.Uniformity, entropy/math.Log2(6), 1e-12) {
		t.Errorf("got %+v, want guessing entropy %v and Shannon entropy %v", m, guessing, entropy)
	}

	d := anonymity.Distribute(tab, selector.Guard, https)
	name := func(i int) string { return n.Relays()[i].String() }
	for _, c := range []struct{ got, want []anonymity.Group }{
		{[]anonymity.Group{m.TopGuard, m.TopFamily, m.TopSubnet}, []anonymity.Group{{name(0), 1, 0.6}, {name(0), 1, 0.6}, {"11.1.0.0/16", 2, 0.7}}},
		{d.Relays(), []anonymity.Group{{name(0), 1, 0.6}, {name(1), 1, 0.3}, {name(2), 1, 0.1}}},
		{d.Families(), []anonymity.Group{{name(0), 1, 0.6}, {name(1), 2, 0.4}}},
		{d.Subnets(), []anonymity.Group{{"11.1.0.0/16", 2, 0.7}, {"11.2.0.0/16", 1, 0.3}}},
		{d.GroupBy(func(r *selector.Relay) string { return []string{"", "de", "de"}[r.Index] }), []anonymity.Group{{"de", 2, 0.4}}},
	} {
		if !slices.EqualFunc(c.got, c.want, func(a, b anonymity.Group) bool {
			return a.Name == b.Name && a.Relays == b.Relays && near(a.Share, b.Share, 1e-12)
		}) {
			t.Errorf("got %v, want %v", c.got, c.want)
		}
	}
}

func TestMeasureNamesWhatIsMissing(t *testing.T) {
	guard := docgen.Relay{Flags: docgen.Guard, Bandwidth: 1, Addr: "11.1.0.1"}
	exit := docgen.Relay{Flags: docgen.Exit, Bandwidth: 1, Addr: "11.1.0.2"}
	for want, relays := range map[string][]docgen.Relay{"no eligible guard": {exit}, "no eligible exit": {guard}, "shares a subnet": {guard, exit}} {
		_, err := anonymity.Measure(table(t, network(t, relays...), byBandwidth), https)
		if !errors.Is(err, anonymity.ErrNoPath) || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want ErrNoPath and %q", err, want)
		}
	}
	bare, err := selector.NewNetwork(&consensusparse.Directory{Consensus: network(t, guard, exit).Consensus()}, selector.Rules{})
	if err != nil {
		t.Fatal(err)
	}
	if _, err := anonymity.Measure(table(t, bare, byBandwidth), https); err == nil || !strings.Contains(err.Error(), "AssumeDescriptors") {
		t.Errorf("without descriptors: got %v", err)
	}
}

// tangled returns a small network in which every kind of conflict is common.
func tangled(rng *rand.Rand) docgen.Network {
	relays := make([]docgen.Relay, 2+rng.IntN(40))
	subnets := 1 + rng.IntN(12)
	for i := range relays {
		r := &relays[i]
		r.Flags = []string{docgen.Guard, docgen.Exit, docgen.GuardExit, "Exit Fast Running Valid"}[rng.IntN(4)]
		r.Addr = fmt.Sprintf("11.%d.0.%d", rng.IntN(subnets), i+1)
		if rng.IntN(2) == 0 {
			r.IPv6 = fmt.Sprintf("2a01:%x::%x", rng.IntN(4), i+1)
		}
		if rng.IntN(4) == 0 {
			r.FamilyIDs = []string{docgen.FamilyID(fmt.Sprint(rng.IntN(3)))}
		}
		for range rng.IntN(len(relays) / 2) { // some claims are mutual, most are not
			r.Family = append(r.Family, docgen.Member(rng.IntN(len(relays))))
		}
	}
	return docgen.Network{Relays: relays}
}

func TestMeasureEqualsTwin(t *testing.T) {
	rounds, measured := 600, 0
	if race.Enabled {
		rounds = 150
	}
	for seed := range rounds {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		n := load(t, tangled(rng).WriteDir(t), selector.Rules{AllowSameSubnet: seed%5 == 0})
		// Weights without ties leave the attacker one best order. They range
		// from nearly equal, where conflicts decide, to many powers of ten apart.
		spread := []float64{0.01, 1, 10}[seed%3]
		scheme := weigh(func(*selector.Relay) float64 {
			return math.Exp(spread*rng.NormFloat64()) * float64(min(1, rng.IntN(10)))
		})
		target := selector.Target{Port: []uint16{443, 22}[seed%2]}
		if checkAgainstTwin(t, fmt.Sprint("seed ", seed), table(t, n, scheme), target, 1e-9) {
			measured++
		}
	}
	if measured < rounds/2 || measured == rounds {
		t.Errorf("%d of %d networks had a path; want most, but not all", measured, rounds)
	}
}

func TestHeldEqualsTwin(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 0))
		n := load(t, tangled(rng).WriteDir(t), selector.Rules{AllowSameSubnet: seed%5 == 0})
		tab, marks := table(t, n, weigh(func(*selector.Relay) float64 { return rng.ExpFloat64() })), rng.Uint64()
		holds := func(r *selector.Relay) bool { return marks>>r.Index&1 == 1 }
		p, guards, exits := denseMatrix(tab, https)
		var want float64
		for e, row := range p {
			for g, paths := range row {
				if holds(guards[g]) && holds(exits[e]) {
					want += paths
				}
			}
		}
		if got, err := anonymity.Held(tab, https, holds); math.Abs(got-want) > 1e-9 || (err != nil) != (p == nil) {
			t.Errorf("seed %d: got %v, %v; want %v", seed, got, err, want)
		}
	}
}

func TestMeasureEqualsTwinOnLargeNetworks(t *testing.T) {
	check := func(t *testing.T, path string) {
		n := load(t, path, selector.Rules{})
		// These schemes are full of ties, which rounding in the twin may break another way.
		checkAgainstTwin(t, "abwrs", table(t, n, abwrs.Scheme()), https, 1e-3)
		checkAgainstTwin(t, "wf", table(t, n, wf.Scheme()), https, 1e-3)
		rng := rand.New(rand.NewPCG(1, 0))
		checkAgainstTwin(t, "nearly even", table(t, n, weigh(func(*selector.Relay) float64 { return 1 + rng.Float64()/10 })), https, 1e-9)
	}
	t.Run("generated", func(t *testing.T) { check(t, docgen.Random(1, 1500).WriteDir(t)) })
	t.Run("real", func(t *testing.T) {
		check(t, tordata.Path(t, "2013-01-19-00"))
		if !race.Enabled {
			check(t, tordata.Path(t, "2017-10-29-12"))
			check(t, tordata.Path(t, "2026-06-27-04"))
		}
	})
}

// The matrix is only worth measuring if it is what the selector draws from.
func TestTwinIsWhatTheSelectorDraws(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 0))
	spec := docgen.Network{}
	for i := range 12 {
		spec.Relays = append(spec.Relays, docgen.Relay{
			Flags:     []string{docgen.Guard, docgen.Exit, docgen.GuardExit}[i%3],
			Addr:      fmt.Sprintf("11.%d.0.%d", i%4, i+1),
			Bandwidth: 10 + rng.IntN(90),
		})
	}
	tab := table(t, load(t, spec.WriteDir(t), selector.Rules{}), byBandwidth)
	const draws = 100_000
	counts := map[[2]*selector.Relay]float64{}
	for range draws {
		path, err := tab.Select(selector.Request{Target: https, Rand: rng})
		if err != nil {
			t.Fatal(err)
		}
		counts[[2]*selector.Relay{path.Guard, path.Exit}]++
	}
	p, guards, exits := denseMatrix(tab, https)
	for e, exit := range exits {
		for g, guard := range guards {
			got, want := counts[[2]*selector.Relay{guard, exit}], draws*p[e][g]
			if math.Abs(got-want) > 6*math.Sqrt(want) {
				t.Errorf("%v to %v: drawn %v times, want about %.0f", guard, exit, got, want)
			}
		}
	}
}

package wf_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/archive"
	"github.com/waterfill/waterfill/internal/docgen"
	"github.com/waterfill/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/internal/race"
	"github.com/waterfill/waterfill/internal/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/internal/schemetest"
	"github.com/waterfill/waterfill/selector/wf"
)

var https = selector.Target{Port: 443}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

// The guards must give 500, and none may pass classic's largest, which is 100. So
// they have 200 to spare. A cap of 150 fits 550, which leaves a quarter of that.
func TestSpreadByHand(t *testing.T) {
	relays := []docgen.Relay{guard(200, 1, 0), guard(200, 1, 0), guard(200, 1, 0), guard(100, 0, 0), guard(100, 0, 0), guard(100, 0, 0), guard(100, 0, 0)}
	for i := range 3 {
		relays[i].Addr = fmt.Sprintf("9.9.%d.1", i)
	}
	// A guard that no client can use keeps its weight, and counts for nothing.
	relays = append(relays, docgen.Relay{Flags: "Guard Running Valid", Bandwidth: 900})
	got := schemetest.Weigh(t, generate(t, halves, relays...), wf.Spread())
	checkGuardWeights(t, got, 50, 50, 50, 87.5, 87.5, 87.5, 87.5, 450)
	if level := got.Levels[selector.PoolG]; math.Abs(level-87.5) > 1e-6 || len(got.Levels) != 1 || !got.UsesFamilies {
		t.Errorf("got %+v", got)
	}
}

// checkSpread holds wf-spread to all that its description promises.
func checkSpread(t *testing.T, name string, n *selector.Network) {
	t.Helper()
	classic, spread := schemetest.Weigh(t, n, abwrs.Scheme()), schemetest.Weigh(t, n, wf.Spread())
	if !schemetest.Near(totals(spread), totals(classic)) {
		t.Errorf("%s: totals = %v, want %v", name, totals(spread), totals(classic))
	}
	for i, r := range n.Relays() {
		w, was := spread.Relays[i], classic.Relays[i]
		if gives, gave := w[0]+w[1]+w[2], was[0]+was[1]+was[2]; math.Abs(gives-gave) > 1e-6*(1+gave) || r.HasBandwidth && max(w[0], w[2]) > max(was[0], was[2], float64(r.Bandwidth))*(1+1e-9) {
			t.Fatalf("%s: relay %d of bandwidth %d has %v, and had %v", name, i, r.Bandwidth, w, was)
		}
	}
	for _, pos := range []selector.Position{selector.Guard, selector.Exit} {
		got, limits := tops(n, spread, pos), tops(n, classic, pos)
		for kind := range got {
			if got[kind] > limits[kind]*(1+1e-9) {
				t.Errorf("%s: the top relay, family and /16 hold %v as %v; classic has %v", name, got, pos, limits)
			}
		}
	}
}

func TestSpreadKeepsItsPromises(t *testing.T) {
	for seed := range trials(500) {
		checkSpread(t, fmt.Sprint("seed ", seed), schemetest.Generate(t, randomNetwork(seed), selector.Rules{}))
	}
}

func TestSpreadAgainstTheTwin(t *testing.T) {
	yields := 0
	for seed := range trials(100) {
		rng := rand.New(rand.NewPCG(seed, 1))
		spec := docgen.Random(seed, 10+rng.IntN(25))
		for i := range spec.Relays { // so that families and subnets cross
			r := guard(0, rng.IntN(6), rng.IntN(6))
			spec.Relays[i].Addr, spec.Relays[i].FamilyIDs = r.Addr, r.FamilyIDs
		}
		gg, ee, ed := 10000-rng.IntN(2)*rng.IntN(7000), 10000-rng.IntN(2)*rng.IntN(7000), 1+rng.IntN(9000)
		gd := rng.IntN(10000 - ed)
		spec.Weights = footer(gg, 10000-gg, ee, 10000-ee, gd, 10000-ed-gd, ed)
		n := schemetest.Generate(t, spec, selector.Rules{})
		classic, got := schemetest.Weigh(t, n, abwrs.Scheme()), schemetest.Weigh(t, n, wf.Spread())
		want, yielded := slowSpread(n, classic.Relays)
		if yielded {
			yields++
		}
		for i := range want {
			for pos, total := range totals(classic) {
				// Both close in slowly where the caps leave no slack.
				if !(math.Abs(got.Relays[i][pos]-want[i][pos]) <= 1e-3*total) {
					t.Fatalf("seed %d: relay %d has %v, want %v", seed, i, got.Relays[i], want[i])
				}
			}
		}
	}
	if yields == 0 {
		t.Error("no trial had the exits yield to the guards")
	}
}

func TestSpreadIsTheSameForEveryUser(t *testing.T) {
	spec := docgen.Random(3, 300)
	some := must(selector.ParseNodeSet(docgen.Member(0) + "," + docgen.Member(1) + "," + docgen.Member(3) + "," + docgen.Member(4)))
	want := schemetest.Weigh(t, schemetest.Generate(t, spec, selector.Rules{}), wf.Spread())
	for _, rules := range []selector.Rules{{ExcludeNodes: some}, {EntryNodes: some}, {NodeFamilies: []selector.NodeSet{some}}, {LongLivedPorts: []uint16{443}}} {
		if got := schemetest.Weigh(t, schemetest.Generate(t, spec, rules), wf.Spread()); !reflect.DeepEqual(got, want) {
			t.Errorf("the weights change under %+v", rules)
		}
	}
}

func readDetails(tb testing.TB) *onionoo.Details {
	return must(archive.ParseFile(tordata.Operators(tb, tordata.OperatorsDetails), onionoo.Read))
}

func withDetails(details *onionoo.Details, dir *cp.Directory) *selector.Network {
	return must(selector.NewNetwork(details.Describe(dir), selector.Rules{AssumeDescriptors: true}))
}

func TestSpreadOnRealNetworks(t *testing.T) {
	for _, folder := range tordata.Folders {
		checkSpread(t, folder, schemetest.Real(t, folder))
	}
	if race.Enabled {
		return // under which the rest takes minutes
	}
	details, days := readDetails(t), 0
	_, err := archive.Inputs{Paths: []string{tordata.Path(t, "consensuses-daily.tar.xz")}}.Each(t.Context(), func(dir *cp.Directory) error {
		checkSpread(t, dir.Consensus.ValidAfter.String(), withDetails(details, dir))
		days++
		return nil
	})
	if err != nil || days != 81 {
		t.Errorf("%d days were checked: %v", days, err)
	}

	table := must(selector.NewTable(withDetails(details, must(cp.Load(tordata.Operators(t, tordata.OperatorsConsensus)))), wf.Spread()))
	m, families := must(anonymity.Measure(table, https)), must(anonymity.TakeFamilies(table, https))
	if families.Held(10) > 0.02 || families.GuessingEntropy < 1.2*537 || m.GuessingEntropy < 0.95*2754 ||
		m.TopGuard.Share > 0.0012 || m.TopFamily.Share > 0.006 || m.TopSubnet.Share > 0.026 ||
		m.TopExit.Share > 0.0012 || m.TopExitFamily.Share > 0.115 || m.TopExitSubnet.Share > 0.185 {
		t.Errorf("ten families hold %v, the entropy by family is %v, and %+v", families.Held(10), families.GuessingEntropy, m)
	}
}

// BenchmarkSpread weighs today's network, with its families, beside wf-capped.
func BenchmarkSpread(b *testing.B) {
	n := withDetails(readDetails(b), must(cp.Load(tordata.Operators(b, tordata.OperatorsConsensus))))
	for _, name := range []string{"wf-capped", "wf-spread"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(schemes[name].Weigh(n))
			}
		})
	}
}

package wf_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"reflect"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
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

func TestSpreadKeepsItsPromises(t *testing.T) {
	for seed := range trials(500) {
		schemetest.CheckSpread(t, fmt.Sprint("seed ", seed), schemetest.Generate(t, randomNetwork(seed), selector.Rules{}))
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
			for pos, total := range schemetest.Totals(classic) {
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

func TestSpreadOnRealNetworks(t *testing.T) {
	for _, folder := range tordata.Folders {
		schemetest.CheckSpread(t, folder, schemetest.Real(t, folder))
	}
}

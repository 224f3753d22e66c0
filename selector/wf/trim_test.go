package wf_test

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// Classic weights are half of these bandwidths.
func TestTrimByHand(t *testing.T) {
	for name, c := range map[string]struct {
		relays  []docgen.Relay
		gain    float64
		want    []float64
		warning string
	}{
		"a family gives what the others may take, each member the same part": {
			[]docgen.Relay{guard(400, 1, 0), guard(200, 1, 0), guard(200, 0, 0), guard(40, 0, 0)}, 1.25, []float64{180, 90, 125, 25}, "",
		},
		"a /16 may have two levels": {
			[]docgen.Relay{guard(200, 1, 0), guard(200, 1, 0), guard(200, 0, 9), guard(200, 0, 9), guard(200, 0, 9), guard(200, 0, 9), guard(120, 0, 0), guard(120, 0, 0)},
			1.5, []float64{90, 90, 90, 90, 90, 90, 90, 90}, "",
		},
		"none passes classic's largest": {
			[]docgen.Relay{guard(200, 1, 0), guard(200, 1, 0), guard(180, 0, 0), guard(80, 0, 0)}, 1.25, []float64{90, 90, 100, 50}, "",
		},
		"a guard that no client can use takes no part": {
			[]docgen.Relay{guard(600, 0, 0), guard(200, 0, 0), {Flags: "Guard Running Valid", Bandwidth: 2000}}, 1.25, []float64{275, 125, 1000}, "",
		},
		"equal guards": {[]docgen.Relay{guard(200, 1, 0), guard(200, 1, 0), guard(200, 0, 0)}, 1.25, []float64{100, 100, 100}, "gives the classic weights"},
		"a bound of 1": {[]docgen.Relay{guard(600, 0, 0), guard(200, 0, 0)}, 1, []float64{300, 100}, "gives the classic weights"},
	} {
		t.Run(name, func(t *testing.T) {
			got := schemetest.Weigh(t, generate(t, halves, c.relays...), wf.Trim(c.gain))
			checkGuardWeights(t, got, c.want...)
			checkWarning(t, got, c.warning)
		})
	}
}

// hostileShapes add relays that are made to break the promise.
var hostileShapes = []func(rng *rand.Rand, i int) docgen.Relay{
	func(*rand.Rand, int) docgen.Relay { return guard(1, 0, 0) },                                  // dust
	func(rng *rand.Rand, _ int) docgen.Relay { return guard(1+rng.IntN(3_000_000), 0, 0) },        // giants, past tor's largest
	func(*rand.Rand, int) docgen.Relay { return guard(400_000, 1, 1) },                            // a decoy that draws the whole cut
	func(rng *rand.Rand, i int) docgen.Relay { return guard(rng.IntN(90_000), 1+i/2, 1+(i+1)/2) }, // a chain of families and /16s
	func(rng *rand.Rand, _ int) docgen.Relay { // guards that are exits too
		r := guard(rng.IntN(200_000), rng.IntN(3), rng.IntN(3))
		r.Flags = docgen.GuardExit
		return r
	},
	func(*rand.Rand, int) docgen.Relay {
		return docgen.Relay{Flags: "Guard Running Valid", Bandwidth: 900_000}
	}, // unusable
}

// hostileNetwork scales the pools apart, so that the seeds reach every load case.
func hostileNetwork(rng *rand.Rand) docgen.Network {
	spec := randomNetwork(rng.Uint64())
	if rng.IntN(4) > 0 {
		spec.Weights = ""
	}
	scales := map[string]int{}
	for _, flags := range []string{docgen.Guard, docgen.Middle, docgen.Exit, docgen.GuardExit} {
		scales[flags] = 1 << rng.IntN(7)
	}
	scales[docgen.Guard] = 1 + scales[docgen.Guard]/8
	for i := range spec.Relays {
		if r := &spec.Relays[i]; r.Bandwidth > 0 {
			r.Bandwidth = min(r.Bandwidth*max(1, scales[r.Flags]), 3_000_000)
		}
	}
	shape := hostileShapes[rng.IntN(len(hostileShapes))]
	for i := range rng.IntN(30) {
		spec.Relays = append(spec.Relays, shape(rng, i))
	}
	return spec
}

func TestTrimKeepsItsPromise(t *testing.T) {
	cases, reached := map[abwrs.LoadCase]bool{}, 0
	const seeds = 400
	for seed := range uint64(seeds) {
		rng := rand.New(rand.NewPCG(seed, 2))
		spec := hostileNetwork(rng)
		descriptors, _, err := cp.ParseMicrodescriptors(spec.Microdescriptors())
		if err != nil {
			t.Fatal(err)
		}
		rng.Shuffle(len(descriptors), func(i, j int) { descriptors[i], descriptors[j] = descriptors[j], descriptors[i] })
		rules := selector.Rules{AssumeDescriptors: rng.IntN(2) == 0}
		if rng.IntN(2) == 0 {
			descriptors = descriptors[:rng.IntN(len(descriptors))]
		}
		if rng.IntN(3) == 0 { // the user's rules leave some half of the guards
			var barred []string
			for i := range spec.Relays {
				if i == 0 || rng.IntN(2) == 0 {
					barred = append(barred, docgen.Member(i))
				}
			}
			rules.ExcludeNodes = must(selector.ParseNodeSet(strings.Join(barred, ",")))
		}
		n := schemetest.Parse(t, spec.Consensus(), descriptors, rules)
		cases[abwrs.Sum(n.Consensus()).Case()] = true
		if schemetest.CheckTrim(t, fmt.Sprint("seed ", seed), n, wf.DefaultMaxGain) > wf.DefaultMaxGain-1e-6 {
			reached++
		}
		schemetest.CheckTrim(t, fmt.Sprint("seed ", seed), n, []float64{1, 1.0001, 2, 50, math.MaxFloat64}[seed%5])
	}
	if len(cases) != 7 || reached < seeds*9/10 {
		t.Errorf("the trials had the load cases %v, and reached the bound %d times", cases, reached)
	}
}

// slowTrim follows the definition: cut the classic shares to the lowest level that
// leaves 1/maxGain of them, by many small corrections, and scale them up.
func slowTrim(n *selector.Network, classic []selector.Weight, maxGain float64) []float64 {
	var total, top float64
	weights, families := make([]float64, len(classic)), n.Families()
	for i := range weights {
		if n.Eligible(&n.Relays()[i], selector.Guard, https) {
			weights[i] = classic[i][selector.Guard]
			total, top = total+weights[i], max(top, weights[i])
		}
	}
	cut := func(level float64) (amounts []float64, left float64) {
		// The logarithms of the discounts. The test's groups all have numbers below 64.
		var discounts [2][64]float64
		groups := [2]func(int) int{
			func(i int) int { return families[i] },
			func(i int) int { return int(n.Subnet(&n.Relays()[i])) % 64 },
		}
		amounts = make([]float64, len(weights))
		for round := range 1000 {
			var sizes [64]float64
			kind := round % 2
			left = 0
			for i, w := range weights {
				amounts[i] = min(w*math.Exp(discounts[0][groups[0](i)]+discounts[1][groups[1](i)]), top/maxGain)
				sizes[groups[kind](i)] += amounts[i]
				left += amounts[i]
			}
			for g, size := range sizes {
				discounts[kind][g] = min(0, discounts[kind][g]+math.Log(float64(1+kind)*level/size))
			}
		}
		return amounts, left
	}
	lo, hi := 0.0, total
	for range 22 {
		if _, left := cut((lo + hi) / 2); left < total/maxGain {
			lo = (lo + hi) / 2
		} else {
			hi = (lo + hi) / 2
		}
	}
	amounts, left := cut(hi)
	for i := range amounts {
		amounts[i] *= total / left
	}
	return amounts
}

func TestTrimAgainstTheTwin(t *testing.T) {
	for seed := range trials(50) {
		rng := rand.New(rand.NewPCG(seed, 3))
		relays := make([]docgen.Relay, 5+rng.IntN(25))
		for i := range relays { // families and /16s cross
			relays[i] = guard(100+rng.IntN(9000), rng.IntN(5), 1+rng.IntN(1+rng.IntN(12)))
		}
		n, maxGain := generate(t, halves, relays...), 1.05+rng.Float64()
		classic, got := schemetest.Weigh(t, n, abwrs.Scheme()), schemetest.Weigh(t, n, wf.Trim(maxGain))
		for i, want := range slowTrim(n, classic.Relays, maxGain) {
			if !(math.Abs(got.Relays[i][selector.Guard]-want) <= 1e-4*schemetest.Totals(classic)[selector.Guard]) {
				t.Fatalf("seed %d: relay %d has %v, want %v", seed, i, got.Relays[i], want)
			}
		}
	}
}

func TestTrimWithoutDescriptors(t *testing.T) {
	spec := docgen.Network{Weights: halves, Relays: []docgen.Relay{guard(200, 0, 9), guard(200, 0, 9), guard(200, 0, 9), guard(100, 1, 0), guard(100, 1, 0)}}
	table := must(selector.NewTable(schemetest.Parse(t, spec.Consensus(), nil, selector.Rules{AssumeDescriptors: true}), wf.Trim(1.3)))
	checkGuardWeights(t, table.Weights(), 90, 90, 90, 65, 65)
	if w := table.Weights(); table.CheckFamilies() != nil || !w.LacksFamilies || !strings.Contains(w.Reason, "known for 0 of 5 guards") || w.Params != "max-gain=1.3" {
		t.Errorf("got %+v", w)
	}
	if w := schemetest.Weigh(t, schemetest.Generate(t, spec, selector.Rules{}), wf.Trim(wf.DefaultMaxGain)); w.LacksFamilies || w.Params != "" || !w.Local {
		t.Errorf("with descriptors: %+v", w)
	}
}

func TestTrimRefusals(t *testing.T) {
	spec := docgen.Random(1, 50)
	for _, bad := range []float64{0, 0.99, math.NaN(), math.Inf(1)} {
		if _, err := wf.Trim(bad).Weigh(schemetest.Generate(t, spec, selector.Rules{})); err == nil {
			t.Errorf("the bound %v was accepted", bad)
		}
	}
	for _, scheme := range []selector.Scheme{wf.Trim(wf.DefaultMaxGain), wf.Trim(1), abwrs.WithGuardsOf(wf.Trim(1))} {
		if _, _, err := wf.Annotate(spec.Consensus(), nil, scheme); err == nil || err.Error() != fmt.Sprint(wf.Publishable(scheme)) {
			t.Errorf("got %v", err)
		}
	}
	for name, scheme := range schemes {
		if err := wf.Publishable(scheme); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestTrimOnRealNetworks(t *testing.T) {
	for _, folder := range tordata.Folders {
		if gain := schemetest.CheckTrim(t, folder, schemetest.Real(t, folder), wf.DefaultMaxGain); gain < wf.DefaultMaxGain-1e-6 {
			t.Errorf("%s: the cut stops at a gain of %v", folder, gain)
		}
	}
}

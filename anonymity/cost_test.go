package anonymity_test

import (
	"errors"
	"math"
	"os"
	"path/filepath"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func compare(t *testing.T, n *selector.Network, scheme selector.Scheme) anonymity.Cost {
	t.Helper()
	cost, err := anonymity.Compare(table(t, n, scheme), table(t, n, abwrs.Scheme()), https)
	if err != nil {
		t.Fatal(err)
	}
	return cost
}

// papersNetwork has the paper's top guard, Wgg and water level. All other
// guards lie below the level.
func papersNetwork(t *testing.T) *selector.Network {
	const level, top, wgg = 8710, 480_310, 0.622
	relays := []docgen.Relay{{Flags: docgen.Guard, Bandwidth: top}, {Flags: docgen.Exit, Bandwidth: 1000}}
	// level + small = wgg × (top + small)
	for small := int(math.Round((wgg*top - level) / (1 - wgg))); small > 0; small -= 8000 {
		relays = append(relays, docgen.Relay{Flags: docgen.Guard, Bandwidth: min(small, 8000)})
	}
	return load(t, docgen.Network{Relays: relays, Weights: "Wbd=0 Wbe=0 Wbg=3780 Wbm=10000 Wdb=10000 Web=10000 Wed=10000 " +
		"Wee=10000 Weg=10000 Wem=10000 Wgb=10000 Wgd=0 Wgg=6220 Wgm=6220 Wmb=10000 Wmd=0 Wme=0 Wmg=3780 Wmm=10000"}.WriteDir(t), selector.Rules{})
}

// Wgg is 0.6, so a guard that gives all of its bandwidth gains 1/0.6.
func TestLeverage(t *testing.T) {
	n := load(t, docgen.Network{
		Weights: "Wdb=10000 Web=10000 Wed=10000 Wee=10000 Weg=10000 Wem=10000 Wgb=10000 Wgd=0 Wgg=6000 Wgm=6000 Wmb=10000 Wmd=0 Wme=0 Wmg=4000 Wmm=10000",
		Relays: []docgen.Relay{
			{Flags: docgen.Guard, Bandwidth: 7000}, {Flags: docgen.Guard, Bandwidth: 2000}, {Flags: docgen.Guard, Bandwidth: 1000},
			{Flags: docgen.Exit, Bandwidth: 2000},
		},
	}.WriteDir(t), selector.Rules{})
	for want, scheme := range map[float64]selector.Scheme{1: abwrs.Scheme(), 1.25: wf.Bounded(1.25), 1 / 0.6: wf.Scheme()} {
		c, err := anonymity.Compare(table(t, n, scheme), table(t, n, abwrs.Scheme()), https)
		if err != nil || !near(c.Leverage[selector.Guard], want, 1e-9) || c.Leverage[selector.Exit] != 1 || !near(c.Match.Bandwidth, 1/want, 1e-9) {
			t.Errorf("got %+v, %v; want a guard's leverage of %v", c, err, want)
		}
	}
}

func TestCompareGivesThePapersFigures(t *testing.T) {
	n := papersNetwork(t)
	cost := compare(t, n, wf.Scheme())
	if cost.Match.Relays != 35 || !near(cost.Match.Bandwidth, 0.622, 1e-9) {
		t.Errorf("got %+v, want 35 relays with 62.2%% of the bandwidth", cost.Match)
	}
	var pool float64
	for _, r := range n.Relays() {
		if r.Pool == selector.PoolG {
			pool += float64(r.Bandwidth)
		}
	}
	// What the top guard loses as a guard, it gains as a middle.
	moved := 0.622*480_310 - 8710
	for pos, want := range []struct {
		relay          int
		gain, distance float64
	}{
		selector.Guard:  {2, 1 / 0.622, moved / (0.622 * pool)},
		selector.Middle: {0, (480_310 - 8710) / (0.378 * 480_310), moved / (0.378 * pool)},
		selector.Exit:   {1, 1, 0},
	} {
		if gain := cost.Gain[pos]; gain.Relay.Index != want.relay || !near(gain.Factor, want.gain, 1e-5) || !near(cost.Distance[pos], want.distance, 1e-5) {
			t.Errorf("%v: got %+v and distance %v, want %+v", selector.Position(pos), gain, cost.Distance[pos], want)
		}
	}
}

func TestCompareWithoutAWaterLevel(t *testing.T) {
	n := papersNetwork(t)
	if cost := compare(t, n, abwrs.Scheme()); cost.Match != (anonymity.Match{Relays: 1, Bandwidth: 1}) || cost.Distance != [3]float64{} {
		t.Errorf("classic beside itself: got %+v", cost)
	}
	cost := compare(t, n, weigh(func(r *selector.Relay) float64 { return math.Sqrt(float64(r.Bandwidth)) }))
	if cost.Match != (anonymity.Match{}) {
		t.Errorf("got %+v, want no match", cost.Match)
	}
	if gain := cost.Gain[selector.Middle]; gain.Relay.Pool != selector.PoolE || !math.IsInf(gain.Factor, 1) {
		t.Errorf("got %+v, want an infinite gain for the exit, which was never a middle", gain)
	}
	weightless, even := weigh(func(*selector.Relay) float64 { return 0 }), weigh(func(*selector.Relay) float64 { return 1 })
	if got, want := compare(t, n, weightless), compare(t, n, even); got != want {
		t.Errorf("without weights the draw is even: got %+v, want %+v", got, want)
	}
}

func TestMatchFindsTheLevelOfPublishedWeights(t *testing.T) {
	spec := docgen.Random(1, 1000)
	annotated, _, err := wf.Annotate(spec.Consensus(), nil, wf.Scheme())
	file := filepath.Join(t.TempDir(), "consensus")
	if err := errors.Join(err, os.WriteFile(file, annotated, 0o600)); err != nil {
		t.Fatal(err)
	}
	n := load(t, file, selector.Rules{})
	got, want := compare(t, n, wf.Auto()).Match, compare(t, n, wf.Scheme()).Match
	if want.Relays < 2 || got.Relays != want.Relays || !near(got.Bandwidth, want.Bandwidth, 1e-3) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

// Equalizing shrinks the guard position, so the same share takes less weight.
func TestMatchFollowsThePositionsTotal(t *testing.T) {
	spec := docgen.Network{Relays: []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 600}, {Flags: docgen.Guard, Bandwidth: 200}, {Flags: docgen.Guard, Bandwidth: 200},
		{Flags: docgen.Middle, Bandwidth: 200}, {Flags: docgen.Exit, Bandwidth: 200}, {Flags: docgen.GuardExit, Bandwidth: 100},
	}}
	n := load(t, spec.WriteDir(t), selector.Rules{})
	for want, scheme := range map[float64]selector.Scheme{0.6: wf.Scheme(), 0.3: wf.Equalized()} {
		if got := compare(t, n, scheme).Match; got.Relays != 2 || !near(got.Bandwidth, want, 0.01) {
			t.Errorf("got %+v, want 2 relays with %v of the bandwidth", got, want)
		}
	}
}

func TestCompareRefusesAnotherNetwork(t *testing.T) {
	a, b := table(t, papersNetwork(t), byBandwidth), table(t, papersNetwork(t), byBandwidth)
	if _, err := anonymity.Compare(a, b, https); err == nil {
		t.Error("got no error")
	}
}

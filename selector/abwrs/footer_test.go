package abwrs_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector/abwrs"
)

func sums(g, m, e, d int64) abwrs.Sums { return abwrs.Sums{G: g, M: m, E: e, D: d, T: g + m + e + d} }

// seven returns Wgg, Wmg, Wee, Wme, Wgd, Wmd and Wed.
func seven(w cp.Weights) (values [7]int32) {
	for i, k := range []cp.WeightKey{cp.Wgg, cp.Wmg, cp.Wee, cp.Wme, cp.Wgd, cp.Wmd, cp.Wed} {
		values[i], _ = w.Get(k)
	}
	return values
}

func TestFooter(t *testing.T) {
	for _, tc := range []struct {
		name string
		sums abwrs.Sums
		load abwrs.LoadCase
		want [7]int32
	}{
		{"December 2014", sums(16081676, 3700591, 1119516, 9337240), "3bE", [7]int32{6150, 3850, 10000, 0, 202, 202, 9596}},
		{"April 2017", sums(28045630, 4774561, 1733570, 8003370), "3aE", [7]int32{5852, 4148, 10000, 0, 0, 0, 10000}},
		{"April 2018", sums(28597666, 5058014, 1533646, 9797347), "3aE", [7]int32{5885, 4115, 10000, 0, 0, 0, 10000}},
		{"plenty", sums(4000, 1000, 3500, 1500), "1", [7]int32{7084, 2916, 8095, 1905, 3333, 3333, 3333}},
		{"exits rarer", sums(3000, 5000, 1000, 1000), "2a", [7]int32{10000, 0, 10000, 0, 0, 0, 10000}},
		{"guards rarer", sums(1000, 5000, 3000, 1000), "2a", [7]int32{10000, 0, 10000, 0, 10000, 0, 0}},
		{"2b1", sums(3000, 2500, 2500, 2000), "2b", [7]int32{10000, 0, 8000, 2000, 1667, 1667, 6666}},
		{"2b2", sums(2000, 3000, 2000, 3000), "2b", [7]int32{10000, 0, 10000, 0, 4445, 1111, 4444}},
		{"2b3, with the middle out of balance", sums(200000, 333500, 200000, 266500), "2b", [7]int32{10000, 0, 10000, 0, 4997, 0, 5003}},
		{"few guards", sums(1000, 3000, 5000, 1000), "3aG", [7]int32{10000, 0, 8000, 2000, 10000, 0, 0}},
		{"few guards, E under M", sums(500, 5000, 4000, 500), "3aG", [7]int32{10000, 0, 10000, 0, 10000, 0, 0}},
		{"few exits, G under M", sums(4000, 5000, 500, 500), "3aE", [7]int32{10000, 0, 10000, 0, 0, 0, 10000}},
		{"D helps the guards", sums(2000, 2000, 4000, 2000), "3bG", [7]int32{10000, 0, 7500, 2500, 6666, 1667, 1667}},
		{"scarce is 3X < T, untruncated", sums(4001, 1000, 3333, 1666), "3bE", [7]int32{6249, 3751, 10000, 0, 4999, 4999, 2}},
	} {
		w, load, err := abwrs.Footer(tc.sums, 10000)
		if got := seven(w); err != nil || load != tc.load || got != tc.want {
			t.Errorf("%s: got %v in case %s (%v), want %v in case %s", tc.name, got, load, err, tc.want, tc.load)
		}
	}
}

func TestNoFooter(t *testing.T) {
	for _, tc := range []struct {
		sums  abwrs.Sums
		scale int32
		want  string
	}{
		{sums(2000, 4000, 2000, 2000), 10000, "guard and exit positions do not balance"},
		{sums(4000, 5000, 500, 5000), 10000, "do not balance"},
		{sums(1000, 8000, 500, 600), 10000, "out of range"},
		{sums(2000, 4000, 2000, 0), 10000, "no bandwidth"},
		{sums(1, 1, 1, 1), 0, "scale"},
		{sums(1<<40, 1, 1, 1), math.MaxInt32, "overflow"},
	} {
		w, _, err := abwrs.Footer(tc.sums, tc.scale)
		if !errors.Is(err, abwrs.ErrNoFooter) || !strings.Contains(err.Error(), tc.want) || w != (cp.Weights{}) {
			t.Errorf("%+v: got %v and error %v, want %q", tc.sums, seven(w), err, tc.want)
		}
	}
}

// Whatever the load, a published footer shares out each pool exactly once.
func TestFootersAreWhole(t *testing.T) {
	rng := rand.New(rand.NewPCG(3, 4))
	seen := map[abwrs.LoadCase]bool{}
	for range 20000 {
		s := sums(1+rng.Int64N(1e8), 1+rng.Int64N(1e8), 1+rng.Int64N(1e8), 1+rng.Int64N(1e8))
		footer, load, err := abwrs.Footer(s, 10000)
		if err != nil {
			continue
		}
		seen[load] = true
		w := seven(footer)
		for _, whole := range []int32{w[0] + w[1], w[2] + w[3], w[4] + w[5] + w[6]} {
			if whole != 10000 && whole != 9999 || min(w[0], w[1], w[2], w[3], w[4], w[5], w[6]) < 0 {
				t.Fatalf("%+v in case %s: %v", s, load, w)
			}
		}
	}
	if len(seen) != 7 {
		t.Errorf("saw only the cases %v", seen)
	}
}

func parse(t *testing.T, text []byte) *cp.Consensus {
	t.Helper()
	c, err := cp.ParseConsensus(text)
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func TestSum(t *testing.T) {
	relays := []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 1000, W: "GuardFraction=25"},
		{Flags: docgen.GuardExit, Bandwidth: 101, W: "GuardFraction=50"},
		{Flags: "BadExit " + docgen.Exit, Bandwidth: 7},
		{Flags: "Running Valid", Bandwidth: 20, W: "Unmeasured=1"},
		{Flags: docgen.Exit, Bandwidth: -1},
	}
	for method, want := range map[int]abwrs.Sums{
		10: {G: 250, M: 770, E: 57, D: 51, T: 328},
		25: {G: 250, M: 777, E: 50, D: 51, T: 328},
		26: {G: 251, M: 778, E: 51, D: 52, T: 332},
	} {
		if got := abwrs.Sum(parse(t, docgen.Network{NS: true, Method: method, Relays: relays}.Consensus())); got != want {
			t.Errorf("method %d: got %+v, want %+v", method, got, want)
		}
	}
}

func TestFooterForFollowsTheMethod(t *testing.T) {
	for _, tc := range []struct {
		method int
		params string
		scale  int32 // 0 for no footer
	}{
		{9, "", 0},
		{30, "bwweightscale=500", 500},
		{30, "bwweightscale=500 circwindow=1000", 10000},
		{31, "bwweightscale=500 circwindow=1000", 500},
	} {
		c := parse(t, docgen.Network{NS: true, Method: tc.method, Params: tc.params, Relays: []docgen.Relay{
			{Flags: docgen.Guard, Bandwidth: 7000}, {Bandwidth: 1000},
			{Flags: docgen.Exit, Bandwidth: 1000}, {Flags: docgen.GuardExit, Bandwidth: 1000},
		}}.Consensus())
		w, _, err := abwrs.FooterFor(c)
		if got, _ := w.Get(cp.Wmm); got != tc.scale || (err != nil) != (tc.scale == 0) {
			t.Errorf("%+v: Wmm=%d, error %v", tc, got, err)
		}
	}
}

func TestRealFootersAreReproduced(t *testing.T) {
	for _, name := range schemetest.NSConsensuses {
		text, err := os.ReadFile(tordata.Path(t, name))
		if err != nil {
			t.Fatal(err)
		}
		c := parse(t, text)
		if got, _, err := abwrs.FooterFor(c); err != nil || got != c.Weights {
			t.Errorf("%s: got %v (%v), want %v", name, got, err, c.Weights)
		}
	}
}

func TestRealLoadCases(t *testing.T) {
	for _, want := range schemetest.Expectations(t) {
		got := abwrs.Sum(schemetest.Real(t, want.Folder).Consensus())
		if got != sums(want.Sums.G, want.Sums.M, want.Sums.E, want.Sums.D) || string(got.Case()) != want.LoadCase {
			t.Errorf("%s: got %+v in case %s, want %+v in case %s", want.Folder, got, got.Case(), want.Sums, want.LoadCase)
		}
	}
}

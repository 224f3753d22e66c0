package wf_test

import (
	"fmt"
	"math"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// guard returns a Guard-only relay. Family or subnet 0 is one of its own.
func guard(bandwidth, family, subnet int) docgen.Relay {
	r := docgen.Relay{Flags: docgen.Guard, Bandwidth: bandwidth}
	if family != 0 {
		r.FamilyIDs = []string{docgen.FamilyID(fmt.Sprint(family))}
	}
	if subnet != 0 {
		r.Addr = fmt.Sprintf("200.%d.0.1", subnet)
	}
	return r
}

func TestCapped(t *testing.T) {
	both := func(r docgen.Relay) docgen.Relay {
		r.Flags = docgen.GuardExit
		return r
	}
	for _, tc := range []struct {
		name           string
		family, subnet float64
		relays         []docgen.Relay
		want           []float64
		warning        string
	}{
		{
			"no cap bites", 1, 1,
			[]docgen.Relay{guard(700, 1, 1), guard(200, 1, 1), guard(100, 0, 0)},
			[]float64{200, 200, 100}, "",
		},
		{
			"a family stops", 0.4, 1,
			[]docgen.Relay{guard(360, 1, 0), guard(40, 1, 0), guard(200, 1, 0), guard(200, 0, 0), guard(200, 0, 0)},
			[]float64{80, 40, 80, 150, 150}, "",
		},
		{
			"a subnet stops", 1, 0.4,
			[]docgen.Relay{guard(360, 0, 1), guard(40, 0, 1), guard(200, 0, 1), guard(200, 0, 0), guard(200, 0, 0)},
			[]float64{80, 40, 80, 150, 150}, "",
		},
		{
			"Guard+Exit relays count", 0.4, 1,
			[]docgen.Relay{both(guard(1000, 1, 0)), guard(200, 1, 0), guard(200, 1, 0), guard(200, 0, 0), guard(200, 0, 0)},
			[]float64{100, 50, 50, 150, 150}, "",
		},
		{
			"Guard+Exit relays are over the cap", 0.4, 1,
			[]docgen.Relay{both(guard(3000, 1, 0)), guard(100, 1, 0), guard(250, 0, 0), guard(250, 0, 0)},
			[]float64{300, 0, 150, 150}, "one family holds 50%",
		},
		{
			// Raised together, the first three would stop at 100 with the total out of reach.
			"crossing groups need no loosening", 0.4, 0.4,
			[]docgen.Relay{guard(300, 1, 1), guard(300, 1, 2), guard(300, 2, 1), guard(100, 0, 0)},
			[]float64{0, 200, 200, 100}, "",
		},
		{
			"only the cap that is too tight is loosened", 0.3, 0.1,
			[]docgen.Relay{guard(300, 0, 1), guard(300, 0, 1), guard(150, 0, 2), guard(150, 0, 2), guard(100, 0, 0)},
			[]float64{100, 100, 100, 100, 100}, "loosened to 30% a family and 40% a /16",
		},
		{
			"a tiny network", 0.01, 0.02,
			[]docgen.Relay{guard(700, 0, 0), guard(200, 0, 0), guard(100, 0, 0)},
			[]float64{200, 200, 100}, "loosened to 40% a family and 40% a /16",
		},
		{
			"one guard", 1e-300, 0.02,
			[]docgen.Relay{guard(700, 0, 0)},
			[]float64{350}, "loosened to 100% a family and 100% a /16",
		},
	} {
		t.Run(tc.name, func(t *testing.T) {
			got := schemetest.Weigh(t, generate(t, halves, tc.relays...), wf.Capped(tc.family, tc.subnet))
			checkGuardWeights(t, got, tc.want...)
			checkWarning(t, got, tc.warning)
		})
	}
}

func TestCappedRefusesBadCaps(t *testing.T) {
	n := generate(t, halves, guard(1, 0, 0))
	for _, bad := range []float64{0, -0.1, 2, math.NaN()} {
		_, errFamily := wf.Capped(bad, 0.5).Weigh(n)
		_, errSubnet := wf.Capped(0.5, bad).Weigh(n)
		if errFamily == nil || errSubnet == nil {
			t.Errorf("a cap of %v gave the errors %v and %v", bad, errFamily, errSubnet)
		}
	}
}

func TestCappedBeatsClassicOnRealNetworks(t *testing.T) {
	for _, folder := range tordata.Folders {
		if folder < "2014" {
			continue // guards were scarce, so that there was nothing to move
		}
		n := schemetest.Real(t, folder)
		classic, capped := schemetest.Weigh(t, n, abwrs.Scheme()), schemetest.Weigh(t, n, schemes["wf-capped"])
		checkWarning(t, capped, "")
		got, was := schemetest.Tops(n, capped, selector.Guard), schemetest.Tops(n, classic, selector.Guard)
		// A little over the caps, since guards that no client can use hold some weight.
		if got[0] >= was[0] || got[1] >= min(was[1], 0.011) || got[2] >= min(was[2], 0.022) {
			t.Errorf("%s: the top guard, family and /16 hold %v; classic has %v", folder, got, was)
		}
		if !schemetest.Near(schemetest.Totals(capped), schemetest.Totals(classic)) {
			t.Errorf("%s: totals = %v, want %v", folder, schemetest.Totals(capped), schemetest.Totals(classic))
		}
		if gain := guessingEntropy(t, n, schemes["wf-capped"]) / guessingEntropy(t, n, abwrs.Scheme()); gain < 1.09 {
			t.Errorf("%s: the guessing entropy is %v times the classic one", folder, gain)
		}
	}
}

func guessingEntropy(t *testing.T, n *selector.Network, s selector.Scheme) float64 {
	t.Helper()
	table, err := selector.NewTable(n, s)
	if err != nil {
		t.Fatal(err)
	}
	m, err := anonymity.Measure(table, https)
	if err != nil {
		t.Fatal(err)
	}
	return m.GuessingEntropy
}

package wf_test

import (
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestAuto(t *testing.T) {
	type w = selector.Weight
	const on = "UseWaterfilling=1"
	var classic w // stands for the footer's weights
	for _, tc := range []struct {
		name, params, flags, line string
		want                      w
		warning                   string
	}{
		{"the paper's spelling", on, docgen.Guard, "wfbw Wgg=8029 Wmg=1971", w{8029, 1971, 4000}, ""},
		{"the prototype's", on, docgen.Guard, "wfbw wmg=1971 wgg=8029 ", w{8029, 1971, 4000}, ""},
		{"the proposal's", on, docgen.Guard, "wgg=8029", w{8029, 1971, 4000}, ""},
		{"pool E", on, docgen.Exit, "wfbw Wee=100 Wme=9900", w{0, 9900, 100}, ""},
		{"pool D", on, docgen.GuardExit, "wfbw Wgd=100 Wed=200 Wmd=9700", w{100, 9700, 200}, ""},
		{"no middle weight", on, docgen.GuardExit, "wfbw Wgd=100 Wed=200", w{100, 9700, 200}, ""},
		{"no guard weight", on, docgen.GuardExit, "wfbw Wed=300 Wmd=9700", w{0, 9700, 300}, ""},
		{"only an exit weight", on, docgen.GuardExit, "wfbw Wed=10000", w{0, 0, 10000}, ""},
		{"only a middle weight", on, docgen.Guard, "wfbw Wmg=10000", w{0, 10000, 4000}, ""},
		{"ten short", on, docgen.Guard, "wfbw Wgg=8000 Wmg=1990", w{8000, 1990, 4000}, ""},
		{"foreign keys", on, docgen.Guard, "wfbw Wee=x Wgg=1 Wxx=5 Weg=1", w{1, 9999, 4000}, ""},
		{"another scale", on + " bwweightscale=20000", "Guard Running Valid", "wfbw Wgg=15000", w{7500, 2500, 2000}, ""},
		{"GuardFraction on top", on + " UseGuardFraction=1", docgen.Guard, "wgg=8000 GuardFraction=50", w{8000, 6000, 4500}, ""},

		{"no parameter", "", docgen.Guard, "wfbw Wgg=8029 Wmg=1971", classic, ""},
		{"parameter 0", "UseWaterfilling=0", docgen.Guard, "wfbw Wgg=x", classic, ""},
		{"no line", on, docgen.Guard, "", classic, ""},
		{"only foreign keys", on, docgen.Guard, "wfbw Wee=10000", classic, ""},
		{"pool M", on, docgen.Middle, "wfbw Wgg=10000 Wmm=1", classic, ""},

		{"not an integer", on, docgen.Guard, "wfbw Wgg=0.5", classic, "Wgg is repeated or not an integer"},
		{"repeated", on, docgen.Guard, "wfbw Wgg=10000 wgg=10000", classic, "repeated"},
		{"negative", on, docgen.Guard, "wfbw Wgg=-1 Wmg=10000", classic, "Wgg=-1 is outside"},
		{"too large", on, docgen.Guard, "wfbw Wgg=10001", classic, "outside 0..10000"},
		{"eleven short", on, docgen.Guard, "wfbw Wgg=8000 Wmg=1989", classic, "add up to 9989"},
		{"too much without a middle", on, docgen.GuardExit, "wfbw Wgd=6000 Wed=6000", classic, "add up to 12000"},
		{"two unknowns", on, docgen.GuardExit, "wfbw Wed=3000", classic, "add up to 3000"},
	} {
		t.Run(tc.name, func(t *testing.T) {
			relay := docgen.Relay{Flags: tc.flags, Bandwidth: 10000}
			if strings.HasPrefix(tc.line, "wfbw") {
				relay.Lines = []string{tc.line}
			} else {
				relay.W = tc.line
			}
			n := schemetest.Generate(t, docgen.Network{Params: tc.params, Weights: halves, Relays: []docgen.Relay{relay}}, selector.Rules{})
			name := "published"
			if tc.want == classic {
				name, tc.want = "abwrs", schemetest.Weigh(t, n, abwrs.Scheme()).Relays[0]
			}
			got := schemetest.Weigh(t, n, wf.Auto())
			checkWeights(t, got, tc.want)
			checkWarning(t, got, tc.warning)
			if got.Name != name || got.Local || !strings.Contains(got.Reason, "UseWaterfilling") {
				t.Errorf("name %q, local %v, reason %q; want %s", got.Name, got.Local, got.Reason, name)
			}
		})
	}
}

func TestAutoKeepsGoodLinesBesideBadOnes(t *testing.T) {
	relays := pool(docgen.Guard, 100, 100, 100, 100)
	relays[0].Lines, relays[1].Lines, relays[2].Lines = []string{"wfbw Wgg=x"}, []string{"wfbw Wgg=9000"}, []string{"wfbw Wmg=3"}
	n := schemetest.Generate(t, docgen.Network{Params: "UseWaterfilling=1", Weights: halves, Relays: relays}, selector.Rules{})
	got := schemetest.Weigh(t, n, wf.Auto())
	checkGuardWeights(t, got, 50, 90, 50, 50)
	checkWarning(t, got, "for 2 of 4 relays (the first is "+n.Relays()[0].Identity.String())
	if !strings.Contains(got.Reason, "for 1 of 4 relays") {
		t.Errorf("reason = %q", got.Reason)
	}
}

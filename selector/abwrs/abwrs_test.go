package abwrs_test

import (
	"math"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// footer has a different value for every factor, so that a mix-up shows.
const footer = "Wdb=10000 Web=10000 Wed=7000 Wee=9000 Weg=6500 Wem=8500 Wgb=10000 Wgd=2000 Wgg=6000 Wgm=5500 " +
	"Wmb=10000 Wmd=1000 Wme=500 Wmg=4000 Wmm=9500"

func TestScheme(t *testing.T) {
	type w = selector.Weight
	guard := docgen.Relay{Flags: docgen.Guard, Bandwidth: 1000}
	exit := docgen.Relay{Flags: docgen.Exit, Bandwidth: 1000}
	fraction := func(flags string) docgen.Relay {
		return docgen.Relay{Flags: flags, Bandwidth: 1000, W: "GuardFraction=30"}
	}
	edit := func(old, now string) string { return strings.Replace(footer, old, now, 1) }
	for _, tc := range []struct {
		name, footer, params string
		option               *bool
		relay                docgen.Relay
		want                 w
		warning              string
	}{
		{name: "G", relay: guard, want: w{600, 400, 650}},
		{name: "M", relay: docgen.Relay{Bandwidth: 1000}, want: w{550, 950, 850}},
		{name: "E", relay: exit, want: w{0, 50, 900}},
		{name: "D", relay: docgen.Relay{Flags: docgen.GuardExit, Bandwidth: 1000}, want: w{200, 100, 700}},
		{name: "BadExit cancels Exit", relay: docgen.Relay{Flags: "BadExit " + docgen.GuardExit, Bandwidth: 1000}, want: w{600, 400, 650}},
		{name: "the policy plays no part", relay: docgen.Relay{Bandwidth: 1000, Policy: "accept 443"}, want: w{550, 950, 850}},
		{name: "unmeasured", relay: docgen.Relay{Flags: docgen.Guard, Bandwidth: 1000, W: "Unmeasured=1"}, want: w{600, 400, 650}},
		{name: "no bandwidth", relay: docgen.Relay{Flags: docgen.Guard, Bandwidth: -1}, want: w{18, 12, 19.5}},
		{name: "at the cap", footer: docgen.Omit, relay: docgen.Relay{Bandwidth: 2147483}, want: w{2147483, 2147483, 2147483}, warning: "guard"},
		{name: "over the cap", footer: docgen.Omit, relay: docgen.Relay{Bandwidth: 2e9}, want: w{2147483.647, 2147483.647, 2147483.647}, warning: "guard"},
		{name: "another scale", params: "bwweightscale=20000", relay: docgen.Relay{Flags: "Guard Running Valid", Bandwidth: 1000}, want: w{300, 200, 325}},
		{name: "V2Dir factor", footer: edit("Wgb=10000", "Wgb=5000"), relay: guard, want: w{300, 200, 325}},
		{name: "above the scale", footer: edit("Wgg=6000", "Wgg=99999"), relay: guard, want: w{1000, 400, 650}},
		{name: "no footer", footer: docgen.Omit, relay: exit, want: w{1000, 1000, 1000}, warning: "guard, middle, exit"},
		{name: "a row lacks one", footer: edit("Wgm=5500 ", ""), relay: exit, want: w{1000, 50, 900}, warning: ": guard"},
		{name: "negative", footer: edit("Wmd=1000", "Wmd=-5"), relay: guard, want: w{600, 1000, 650}, warning: ": middle"},
		{name: "no V2Dir factor", footer: edit("Wdb=10000 ", ""), relay: guard, want: w{1000, 1000, 1000}, warning: "guard, middle, exit"},
		{name: "GuardFraction is off by default", relay: fraction(docgen.Guard), want: w{600, 400, 650}},
		{name: "GuardFraction G", params: "UseGuardFraction=1", relay: fraction(docgen.Guard), want: w{600, 120 + 665, 195 + 595}},
		{name: "GuardFraction D", option: new(true), relay: fraction(docgen.GuardExit), want: w{200, 30 + 35, 210 + 630}},
		{name: "GuardFraction refused", params: "UseGuardFraction=1", option: new(false), relay: fraction(docgen.Guard), want: w{600, 400, 650}},
		{name: "GuardFraction without Guard", params: "UseGuardFraction=1", relay: fraction(docgen.Exit), want: w{0, 50, 900}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			if tc.footer == "" {
				tc.footer = footer
			}
			spec := docgen.Network{Weights: tc.footer, Params: tc.params, Relays: []docgen.Relay{tc.relay}}
			got := schemetest.Weigh(t, schemetest.Generate(t, spec, selector.Rules{UseGuardFraction: tc.option}), abwrs.Scheme())
			if !schemetest.Near(got.Relays[0], tc.want) {
				t.Errorf("weight = %v, want %v", got.Relays[0], tc.want)
			}
			if said := strings.Join(got.Warnings, "\n"); (said == "") != (tc.warning == "") || !strings.Contains(said, tc.warning) {
				t.Errorf("warnings = %q, want %q", said, tc.warning)
			}
			if got.Name != "abwrs" || got.Local {
				t.Errorf("name = %q, local = %v", got.Name, got.Local)
			}
		})
	}
}

func TestDistributor(t *testing.T) {
	n := schemetest.Generate(t, docgen.Network{Weights: footer, Relays: []docgen.Relay{
		{Flags: docgen.Exit, Bandwidth: 100},
		{Flags: docgen.Exit, Bandwidth: 1000},
		{Flags: docgen.GuardExit, Bandwidth: 5000},
	}}, selector.Rules{})
	got := schemetest.Weigh(t, n, abwrs.Distributor(200))
	for i, want := range []selector.Weight{{0, 5, 90}, {0, 50, 180}, {1000, 500, 140}} {
		if !schemetest.Near(got.Relays[i], want) {
			t.Errorf("relay %d: weight = %v, want %v", i, got.Relays[i], want)
		}
	}
	if !got.Local {
		t.Error("the weights are not marked as the client's own")
	}
	for _, bound := range []float64{0, -1, math.NaN()} {
		if _, err := abwrs.Distributor(bound).Weigh(n); err == nil {
			t.Errorf("a bound of %v was accepted", bound)
		}
	}
}

func TestWithGuardsOf(t *testing.T) {
	n := schemetest.Generate(t, docgen.Network{Weights: footer, Relays: []docgen.Relay{{Flags: docgen.Guard, Bandwidth: 1000}}}, selector.Rules{})
	levels := map[selector.Pool]float64{selector.PoolG: 7, selector.PoolD: 8}
	w, err := abwrs.WithGuardsOf(selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) {
		return selector.Weights{Relays: []selector.Weight{{1, 2, 3}}, Name: "mine", Levels: levels}, nil
	})).Weigh(n)
	if err != nil || w.Relays[0] != (selector.Weight{1, 400, 650}) || w.Name != "mine-guards" || len(w.Levels) != 1 || w.Levels[selector.PoolG] != 7 || len(levels) != 2 {
		t.Errorf("got %+v, %v", w, err)
	}
}

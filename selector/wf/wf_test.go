package wf_test

import (
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"reflect"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// schemes are those that the client computes.
var schemes = map[string]selector.Scheme{
	"wf":           wf.Scheme(),
	"wf-equalized": wf.Equalized(),
	"wf-family":    wf.ByFamily(),
	"wf-subnet":    wf.BySubnet(),
	"wf-capped":    wf.Capped(wf.DefaultFamilyCap, wf.DefaultSubnetCap),
	"wf-spread":    wf.Spread(),
	"wf-octet":     wf.ByGroup("wf-octet", func(r *selector.Relay) string { return fmt.Sprint(r.Addr.Addr().As4()[0]) }),
}

// footer returns a footer at the usual scale, with the derived weights filled in.
func footer(gg, mg, ee, me, gd, md, ed int) string {
	return fmt.Sprintf("Wdb=10000 Web=10000 Wed=%[7]d Wee=%[3]d Weg=%[7]d Wem=%[3]d Wgb=10000 Wgd=%[5]d Wgg=%[1]d Wgm=%[1]d "+
		"Wmb=10000 Wmd=%[6]d Wme=%[4]d Wmg=%[2]d Wmm=10000", gg, mg, ee, me, gd, md, ed)
}

// halves splits every pool, and gives half of each to the middle position.
var halves = footer(5000, 5000, 5000, 5000, 1000, 5000, 4000)

func generate(t *testing.T, weights string, relays ...docgen.Relay) *selector.Network {
	t.Helper()
	return schemetest.Generate(t, docgen.Network{Weights: weights, Relays: relays}, selector.Rules{})
}

func pool(flags string, bandwidths ...int) (relays []docgen.Relay) {
	for _, bw := range bandwidths {
		relays = append(relays, docgen.Relay{Flags: flags, Bandwidth: bw})
	}
	return relays
}

func checkWeights(t *testing.T, got selector.Weights, want ...selector.Weight) {
	t.Helper()
	for i := range want {
		if !schemetest.Near(got.Relays[i], want[i]) {
			t.Errorf("relay %d: weight = %v, want %v", i, got.Relays[i], want[i])
		}
	}
}

func checkGuardWeights(t *testing.T, got selector.Weights, want ...float64) {
	t.Helper()
	for i := range want {
		if w := got.Relays[i][selector.Guard]; math.Abs(w-want[i]) > 1e-6*(1+want[i]) {
			t.Errorf("relay %d: guard weight = %v, want %v", i, w, want[i])
		}
	}
}

func checkWarning(t *testing.T, got selector.Weights, want string) {
	t.Helper()
	if said := strings.Join(got.Warnings, "\n"); (said == "") != (want == "") || !strings.Contains(said, want) {
		t.Errorf("warnings = %q, want %q", said, want)
	}
}

func TestAllThreePoolsAreFilled(t *testing.T) {
	var relays []docgen.Relay
	for _, flags := range []string{docgen.Guard, docgen.Exit, docgen.GuardExit, docgen.Middle} {
		relays = append(relays, pool(flags, 700, 200, 100)...)
	}
	relays[3].Bandwidth, relays[6].Bandwidth = 1700, 300
	got := schemetest.Weigh(t, generate(t, halves, relays...), wf.Scheme())
	type w = selector.Weight
	checkWeights(t, got,
		w{200, 500, 280}, w{200, 0, 80}, w{100, 0, 40}, // G keeps Weg as exit
		w{0, 1000, 700}, w{0, 0, 200}, w{0, 0, 100},
		w{20, 200, 80}, w{20, 100, 80}, w{20, 0, 80},
		w{350, 700, 350}, w{100, 200, 100}, w{50, 100, 50})
	if want := map[selector.Pool]float64{selector.PoolG: 200, selector.PoolE: 700, selector.PoolD: 100}; !maps.Equal(got.Levels, want) {
		t.Errorf("levels = %v, want %v", got.Levels, want)
	}
	checkWarning(t, got, "")
}

func TestPoolsThatStayClassic(t *testing.T) {
	relays := append(pool(docgen.Guard, 900, 100), pool(docgen.Exit, 900, 100)...)
	for _, tc := range []struct {
		name, footer string
		relays       []docgen.Relay
		warning      string
	}{
		{"no footer", docgen.Omit, relays, "plain bandwidth"},
		{"no middle row", strings.Replace(halves, " Wmm=10000", "", 1), relays, "plain bandwidth"},
		{"nothing for the middle", footer(10000, 0, 10000, 0, 0, 0, 10000), relays, "the classic weights"},
		{"all for the middle", footer(0, 10000, 0, 10000, 0, 10000, 0), relays, "the classic weights"},
		{"all zero", footer(0, 0, 0, 0, 0, 0, 0), relays, "the classic weights"},
		{"more than a whole", footer(7000, 7000, 10000, 0, 0, 0, 10000), relays, "add up to 14000"},
		{"above the scale", footer(50000, 1, 10000, 0, 0, 0, 10000), relays, "add up to 10001"},
		{"no bandwidth", halves, pool(docgen.Guard, 0, 0), "all bandwidths are 0"},
		{"only middles", halves, pool(docgen.Middle, 5), "the classic weights"},
	} {
		n := generate(t, tc.footer, tc.relays...)
		for name, scheme := range schemes {
			t.Run(tc.name+"/"+name, func(t *testing.T) {
				got := schemetest.Weigh(t, n, scheme)
				checkWeights(t, got, schemetest.Weigh(t, n, abwrs.Scheme()).Relays...)
				checkWarning(t, got, tc.warning)
				if len(got.Levels) != 0 {
					t.Errorf("levels = %v", got.Levels)
				}
			})
		}
	}
}

func TestBounded(t *testing.T) {
	n := generate(t, halves, append(pool(docgen.Guard, 700, 200, 100), pool(docgen.GuardExit, 900, 100)...)...)
	type w = selector.Weight
	checkWeights(t, schemetest.Weigh(t, n, wf.Bounded(1.5)),
		w{275, 425, 280}, w{150, 50, 80}, w{75, 25, 40}, w{85, 475, 340}, w{15, 25, 60})
	for _, bad := range []float64{0, 0.99, math.NaN()} {
		if _, err := wf.Bounded(bad).Weigh(n); err == nil {
			t.Errorf("a bound of %v was accepted", bad)
		}
	}
	for seed := range trials(100) {
		spec := randomNetwork(seed)
		spec.Params = ""
		n := schemetest.Generate(t, spec, selector.Rules{})
		classic, bound := schemetest.Weigh(t, n, abwrs.Scheme()), 1+float64(seed%5)/4
		got := schemetest.Weigh(t, n, wf.Bounded(bound))
		for i, was := range classic.Relays {
			if w := got.Relays[i]; w[selector.Guard] > bound*was[selector.Guard]*(1+1e-9) || w[selector.Exit] > bound*was[selector.Exit]*(1+1e-9) {
				t.Fatalf("seed %d: under a bound of %v, %v became %v", seed, bound, was, w)
			}
		}
		if !schemetest.Near(schemetest.Totals(got), schemetest.Totals(classic)) {
			t.Fatalf("seed %d: totals = %v, want %v", seed, schemetest.Totals(got), schemetest.Totals(classic))
		}
		checkWeights(t, schemetest.Weigh(t, n, wf.Bounded(math.Inf(1))), schemetest.Weigh(t, n, wf.Scheme()).Relays...)
	}
}

func TestEqualized(t *testing.T) {
	relays := append(pool(docgen.Guard, 4999, 2000, 1000), pool(docgen.Exit, 1999)...)
	got := schemetest.Weigh(t, generate(t, "", append(relays, pool(docgen.Middle, 999)...)...), wf.Equalized())
	// With each sum starting at 1, G is 8000 and E+D is 2001: Wmg=7498, Wgg=2502.
	level := 7999 * 0.2502 / 3
	checkGuardWeights(t, got, level, level, level)

	plenty := generate(t, "", append(pool(docgen.Guard, 3000, 1000), pool(docgen.Exit, 3000, 1000)...)...)
	checkWeights(t, schemetest.Weigh(t, plenty, wf.Equalized()), schemetest.Weigh(t, plenty, wf.Scheme()).Relays...)
}

func TestGroups(t *testing.T) {
	// The first three form a chain, and so one component. The last claims a
	// relay that does not claim it back.
	relays := pool(docgen.Guard, 1000, 500, 50, 300, 150)
	for i, family := range [][]string{{docgen.Member(1)}, {docgen.Member(0), docgen.Member(2)}, {docgen.Member(1)}, nil, {docgen.Member(3)}} {
		relays[i].Family = family
	}
	for i := range 3 {
		relays[i].Addr, relays[i].Nickname = fmt.Sprintf("9.9.%d.1", i), "same"
	}
	n := generate(t, halves, relays...)
	byName := wf.ByGroup("mine", func(r *selector.Relay) string {
		if r.Nickname == "same" {
			return "same"
		}
		return ""
	})
	for _, scheme := range []selector.Scheme{wf.ByFamily(), wf.BySubnet(), byName} {
		got := schemetest.Weigh(t, n, scheme)
		checkGuardWeights(t, got, 250, 250, 50, 300, 150)
		if level := got.Levels[selector.PoolG]; level != 550 {
			t.Errorf("%s: level = %v, want 550", got.Name, level)
		}
	}
}

// randomNetwork has any footer that adds up, and every oddity of a w line.
func randomNetwork(seed uint64) docgen.Network {
	rng := rand.New(rand.NewPCG(seed, 0))
	spec := docgen.Random(seed, 8+rng.IntN(150))
	if seed%4 != 0 {
		gg, ee, ed := rng.IntN(10001), rng.IntN(10001), rng.IntN(10000)
		gd := rng.IntN(10000-ed) * rng.IntN(2)
		spec.Weights = footer(gg, 10000-gg, ee, 10000-ee, gd, 10000-ed-gd-rng.IntN(2), ed)
	}
	if seed%3 == 0 {
		spec.Params = "UseGuardFraction=1"
	}
	for i := range spec.Relays {
		switch r := &spec.Relays[i]; rng.IntN(40) {
		case 0:
			r.Bandwidth = 0
		case 1:
			r.Bandwidth = -1
		case 2:
			r.Bandwidth *= 1 + int(seed%2)*1000
		case 3, 4, 5, 6:
			r.W = fmt.Sprint("GuardFraction=", rng.IntN(101))
		}
	}
	return spec
}

func trials(full uint64) uint64 {
	if race.Enabled {
		return full / 5
	}
	return full
}

func TestPositionTotalsAreConserved(t *testing.T) {
	for seed := range trials(300) {
		n := schemetest.Generate(t, randomNetwork(seed), selector.Rules{})
		want := schemetest.Totals(schemetest.Weigh(t, n, abwrs.Scheme()))
		for name, scheme := range schemes {
			w := schemetest.Weigh(t, n, scheme)
			if got := schemetest.Totals(w); name != "wf-equalized" && !schemetest.Near(got, want) {
				t.Fatalf("seed %d, %s: totals = %v, want %v", seed, name, got, want)
			}
			if w.Name != name || w.Reason == "" || !w.Local {
				t.Fatalf("%s: name %q, reason %q, local %v", name, w.Name, w.Reason, w.Local)
			}
			if !reflect.DeepEqual(w, schemetest.Weigh(t, n, scheme)) {
				t.Fatalf("seed %d, %s: two runs differ", seed, name)
			}
			for i, r := range n.Relays() {
				if guard := w.Relays[i][selector.Guard]; r.HasBandwidth && guard > float64(r.Bandwidth)*(1+1e-9) {
					t.Fatalf("seed %d, %s: relay %d gives %v of its %d", seed, name, i, guard, r.Bandwidth)
				}
			}
		}
	}
}

func TestRealNetworks(t *testing.T) {
	for _, folder := range schemetest.Expectations(t) {
		n := schemetest.Real(t, folder.Folder)
		classic := schemetest.Weigh(t, n, abwrs.Scheme())
		for name, want := range folder.Schemes {
			got := classic
			if name != "abwrs" {
				got = schemetest.Weigh(t, n, schemes[name])
			}
			check := func(what string, got, want, tolerance float64) {
				if !(math.Abs(got-want) <= tolerance*want) {
					t.Errorf("%s, %s: %s = %v, want %v", folder.Folder, name, what, got, want)
				}
			}
			check("pools filled", float64(len(got.Levels)), float64(len(want.Levels)), 0)
			for pool, level := range got.Levels {
				check("level of "+pool.String(), level, want.Levels[pool.String()], 1e-5)
			}
			top := schemetest.Tops(n, got, selector.Guard)
			check("top guard", top[0], want.TopGuard, 1e-5)
			check("top family", top[1], want.TopFamily, 1e-5)
			check("top /16", top[2], want.TopSubnet, 1e-5)
			if name != "wf-equalized" && !schemetest.Near(schemetest.Totals(got), schemetest.Totals(classic)) {
				t.Errorf("%s, %s: totals = %v, want %v", folder.Folder, name, schemetest.Totals(got), schemetest.Totals(classic))
			}
		}
	}
}

func BenchmarkWeigh(b *testing.B) {
	for _, folder := range []string{"2017-10-29-12", "2026-06-27-04"} {
		n := schemetest.Real(b, folder)
		run := func(name string, scheme selector.Scheme) {
			b.Run(folder+"/"+name, func(b *testing.B) {
				b.ReportAllocs()
				for b.Loop() {
					if _, err := scheme.Weigh(n); err != nil {
						b.Fatal(err)
					}
				}
			})
		}
		run("abwrs", abwrs.Scheme())
		for _, name := range []string{"wf", "wf-family", "wf-subnet", "wf-capped"} {
			run(name, schemes[name])
		}
	}
}

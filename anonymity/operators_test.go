package anonymity_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
)

// denseAttack is the twin of an attack: the paths held after each group. It adds
// up the whole matrix again for every set of groups that it considers.
func denseAttack(t *selector.Table, group func(*selector.Relay) string) (curve []float64) {
	p, guards, exits := denseMatrix(t, https)
	sums, all, have := map[[2]string]float64{}, map[string]bool{}, map[string]bool{}
	for e, row := range p {
		for g, x := range row {
			pair := [2]string{group(guards[g]), group(exits[e])}
			sums[pair] += x
			all[pair[0]], all[pair[1]] = true, true
		}
	}
	best := func(pairs bool) (a, b string, most float64) {
		for x := range all {
			for y := range all {
				if have[x] || have[y] || (x != y) != pairs {
					continue
				}
				var held float64
				for ends, paths := range sums {
					if (have[ends[0]] || ends[0] == x || ends[0] == y) && (have[ends[1]] || ends[1] == x || ends[1] == y) {
						held += paths
					}
				}
				if held > most {
					a, b, most = x, y, held
				}
			}
		}
		return a, b, most
	}
	for held := 0.0; held < 1-1e-12; curve = append(curve, held) {
		a, b, next := best(false)
		if len(all)-len(have) > 1 && (len(have) == 0 || next < held+1e-12) {
			a, b, next = best(true)
			curve = append(curve, held)
		}
		have[a], have[b], held = true, true, next
	}
	return curve
}

func TestAttacksAgainstTheTwin(t *testing.T) {
	for seed := range uint64(40) {
		rng := rand.New(rand.NewPCG(seed, 1))
		n := load(t, docgen.Random(seed, 8+rng.IntN(30)).WriteDir(t), selector.Rules{})
		// Weights that never tie leave the attacker one way to go.
		tab := table(t, n, weigh(func(*selector.Relay) float64 { return rng.ExpFloat64() }))
		families, ases := n.Families(), make([]string, len(n.Relays()))
		for i := range ases {
			if as := rng.IntN(2 + int(seed)); as > 0 || seed == 0 {
				ases[i] = fmt.Sprint("AS", as*int(seed))
			}
		}
		byFamily, err1 := anonymity.TakeFamilies(tab, https)
		byAS, err2 := anonymity.TakeGroups(tab, https, func(r *selector.Relay) string { return ases[r.Index] })
		if err := errors.Join(err1, err2); err != nil {
			t.Fatal(err)
		}
		check := func(got anonymity.Attack, group func(*selector.Relay) string) {
			want := denseAttack(tab, group)
			var entropy, before float64
			for i, held := range want {
				if entropy, before = entropy+float64(i+1)*(held-before), held; !near(got.Held(i+1), held, 1e-9) {
					t.Fatalf("seed %d: %d groups hold %v, want %v", seed, i+1, got.Held(i+1), held)
				}
			}
			if got.Len() != len(want) || !near(got.GuessingEntropy, entropy, 1e-9) || !near(got.Held(1000), 1, 1e-9) {
				t.Errorf("seed %d: got %+v, want %v and the entropy %v", seed, got, want, entropy)
			}
		}
		check(byFamily, func(r *selector.Relay) string { return fmt.Sprint(families[r.Index]) })
		check(byAS, func(r *selector.Relay) string {
			if ases[r.Index] == "" {
				return r.String()
			}
			return ases[r.Index]
		})
	}
}

func TestAttackByHand(t *testing.T) {
	family := []string{docgen.FamilyID("f")}
	tab := table(t, network(t,
		docgen.Relay{Flags: docgen.Guard, Bandwidth: 75, FamilyIDs: family},
		docgen.Relay{Flags: docgen.Guard, Bandwidth: 25},
		docgen.Relay{Flags: docgen.Exit, Bandwidth: 20, FamilyIDs: family}, // only the second guard will do
		docgen.Relay{Flags: docgen.Exit, Bandwidth: 80, Addr: "99.9.0.1"},
	), byBandwidth)
	a, err := anonymity.TakeFamilies(tab, https)
	if err != nil || a.Len() != 3 || !near(a.Held(2), 0.6, 1e-12) || !near(a.GuessingEntropy, 2*0.6+3*0.4, 1e-12) {
		t.Errorf("got %+v, %v", a, err)
	}
	m, err := anonymity.Measure(tab, https)
	if err != nil || m.TopExit.Share != 0.8 || m.TopExitFamily.Share != 0.8 || m.TopExitSubnet.Name != "99.9.0.0/16" {
		t.Errorf("got %+v, %v", m, err)
	}
	if _, err := anonymity.TakeFamilies(tab, selector.Target{}); !errors.Is(err, anonymity.ErrNoPath) {
		t.Errorf("with no exit: got %v", err)
	}
}

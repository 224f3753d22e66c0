package adversary_test

import (
	"errors"
	"math"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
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

type arena struct {
	dir        *cp.Directory
	sameSubnet bool
	budget     uint64
}

func newArena(t *testing.T, seed uint64) arena {
	spec := docgen.Random(seed, 150)
	for i := range spec.Relays { // other load cases
		if r := &spec.Relays[i]; r.Flags == docgen.GuardExit {
			r.Bandwidth *= 1 + int(seed%3)
		}
	}
	dir := must(cp.Load(spec.WriteDir(t)))
	return arena{dir, seed%4 == 3, adversary.Budget(dir.Consensus, 0.05)}
}

func (a arena) best(scheme selector.Scheme) adversary.Attack {
	return must(must(adversary.NewSearch(must(adversary.Add(a.dir, nil, a.sameSubnet)).Network, https, a.budget)).Best(scheme))
}

// held asks the metrics, which know nothing of the search.
func (a arena) held(f adversary.Fleet, scheme selector.Scheme) float64 {
	s := must(adversary.Add(a.dir, f, a.sameSubnet))
	return must(anonymity.Held(must(selector.NewTable(s.Network, scheme)), https, func(r *selector.Relay) bool { return s.Hostile[r.Index] }))
}

// grid is the slow twin: it tries every pair of kinds, in many sizes and splits.
func (a arena) grid(scheme selector.Scheme) (most float64) {
	counts := []uint64{1, 2, 3, 5, 8, 20}
	for _, pools := range [][2]selector.Pool{{selector.PoolG, selector.PoolE}, {selector.PoolG, selector.PoolD}, {selector.PoolD, selector.PoolE}} {
		for _, tenths := range []uint64{1, 3, 5, 7} {
			for _, first := range counts {
				for _, second := range counts {
					most = max(most, a.held(adversary.Fleet{
						{Pool: pools[0], Count: int(first), Bandwidth: uint32(a.budget * tenths / 10 / first)},
						{Pool: pools[1], Count: int(second), Bandwidth: uint32(a.budget * (10 - tenths) / 10 / second)},
					}, scheme))
				}
			}
		}
	}
	return most
}

func TestSearchFindsRealAttacksAndRivalsAGrid(t *testing.T) {
	seeds := uint64(4)
	if race.Enabled {
		seeds = 1
	}
	for seed := range seeds {
		a := newArena(t, seed)
		for name, scheme := range map[string]selector.Scheme{
			"abwrs": abwrs.Scheme(), "wf": wf.Scheme(), "wf-trim": wf.Trim(1.25), "wf-spread-guards": abwrs.WithGuardsOf(wf.Spread()),
		} {
			got := a.best(scheme)
			spent := got.Fleet.Bandwidth(selector.PoolG) + got.Fleet.Bandwidth(selector.PoolE) + got.Fleet.Bandwidth(selector.PoolD)
			if want := a.held(got.Fleet, scheme); spent > a.budget || math.Abs(got.Held-want) > 1e-9*want {
				t.Errorf("seed %d, %s: %+v spends %d of %d, and holds %v", seed, name, got, spent, a.budget, want)
			}
			if most := a.grid(scheme); got.Held < 0.98*most {
				t.Errorf("seed %d, %s: found %+v, and the grid %v", seed, name, got, most)
			}
		}
	}
}

// This scheme rewards company, as none of ours does.
func TestSearchCrowdsASubnetWhereThatPays(t *testing.T) {
	sociable := selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := abwrs.Scheme().Weigh(n)
		members := map[uint16]float64{}
		for i := range n.Relays() {
			members[n.Subnet(&n.Relays()[i])]++
		}
		for i := range n.Relays() {
			w.Relays[i][selector.Guard] *= min(2, members[n.Subnet(&n.Relays()[i])])
		}
		return w, err
	})
	a := newArena(t, 0)
	if got := a.best(sociable); !got.Fleet[0].Crowded || got.Fleet[1].Crowded || math.Abs(got.Held/a.held(got.Fleet, sociable)-1) > 1e-9 {
		t.Errorf("got %+v", got)
	}
}

func TestSearchBesideRelaysOfTorPS(t *testing.T) {
	a := newArena(t, 0)
	listed := must(adversary.Add(a.dir, adversary.Fleet{{Pool: selector.PoolG, Count: 2, Bandwidth: 1}}, false)).Network
	got := must(must(adversary.NewSearch(listed, https, a.budget)).Best(abwrs.Scheme()))
	if want := a.best(abwrs.Scheme()); math.Abs(got.Held/want.Held-1) > 1e-3 {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestSearchReportsWhatStopsIt(t *testing.T) {
	n, broken := must(adversary.Add(newArena(t, 0).dir, nil, false)).Network, errors.New("broken")
	for _, budget := range []uint64{0, 1, math.MaxUint64} {
		if _, err := adversary.NewSearch(n, https, budget); !errors.Is(err, adversary.ErrBudget) {
			t.Errorf("a budget of %d: %v", budget, err)
		}
	}
	for failAt := range 4 {
		calls := 0
		_, err := must(adversary.NewSearch(n, https, 2)).Best(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
			if calls++; calls > failAt {
				return selector.Weights{}, broken
			}
			return abwrs.Scheme().Weigh(n)
		}))
		if !errors.Is(err, broken) {
			t.Errorf("a scheme that fails after %d calls: %v", failAt, err)
		}
	}
}

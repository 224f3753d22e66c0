package sim

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/selector"
)

var errTooManyAdded = fmt.Errorf("the adversary can add %d relays at most", adversary.MaxRelays)

// given returns the relays of Guards and Exits.
func (a *Adversary) given() (f adversary.Fleet) {
	for _, r := range a.Guards {
		f = append(f, adversary.Group{Pool: selector.PoolG, Count: r.Count, Bandwidth: r.Bandwidth})
	}
	for _, r := range a.Exits {
		f = append(f, adversary.Group{Pool: selector.PoolE, Count: r.Count, Bandwidth: r.Bandwidth})
	}
	return f
}

// strategy returns how the adversary chooses its relays against a scheme, on arriving at dir.
func (w *world) strategy(dir *cp.Directory) (func(selector.Scheme) (adversary.Fleet, error), error) {
	a := &w.cfg.Adversary
	given := a.given()
	switch {
	case a.Split:
		return func(scheme selector.Scheme) (adversary.Fleet, error) { return split(dir, given, scheme) }, nil
	case !a.Best:
		return func(selector.Scheme) (adversary.Fleet, error) { return given, nil }, nil
	}
	budget := given.Bandwidth(selector.PoolG) + given.Bandwidth(selector.PoolE)
	if budget == 0 {
		budget = adversary.Budget(dir.Consensus, cmp.Or(a.Budget, adversary.DefaultBudget))
	}
	before, err := adversary.Add(dir, nil, w.cfg.AllowSameSubnet)
	if err != nil {
		return nil, err
	}
	search, err := adversary.NewSearch(before.Network, w.target(), budget)
	if err != nil {
		return nil, err
	}
	return func(scheme selector.Scheme) (adversary.Fleet, error) {
		attack, err := search.Best(scheme)
		return attack.Fleet, err
	}, nil
}

// arm chooses the adversary's relays against each scheme.
func (w *world) arm(dir *cp.Directory) error {
	against, err := w.strategy(dir)
	if err != nil {
		return err
	}
	for i, scheme := range w.cfg.Schemes {
		if w.fleets[i], err = against(scheme.Scheme); err != nil {
			return fmt.Errorf("%s: %w", scheme.Name, err)
		}
	}
	return nil
}

// split regroups f at a scheme's water levels. Each further relay takes weight
// from the others and so lowers the level; hence it repeats until none is above.
func split(dir *cp.Directory, f adversary.Fleet, scheme selector.Scheme) (adversary.Fleet, error) {
	counts := map[selector.Pool]uint64{} // 0 while they are as given
	for settled := false; !settled; {
		s, err := adversary.Add(dir, f, false) // no weight depends on that rule
		if err != nil {
			return nil, err
		}
		table, err := selector.NewTable(s.Network, scheme)
		if err != nil {
			return nil, err
		}
		settled = true
		for _, pool := range []selector.Pool{selector.PoolG, selector.PoolE} {
			level, total := table.Weights().Levels[pool], f.Bandwidth(pool)
			if !(level >= 1) || total == 0 {
				continue
			}
			largest := uint64(min(level, math.MaxUint32))
			need := (total + largest - 1) / largest
			if need > adversary.MaxRelays {
				return nil, fmt.Errorf("at the water level of %.0f the split takes %d relays: %w", level, need, errTooManyAdded)
			}
			if need > counts[pool] {
				counts[pool], f, settled = need, evenly(f, pool, need), false
			}
		}
		if count := f.Count(selector.PoolG) + f.Count(selector.PoolE); count > adversary.MaxRelays {
			return nil, fmt.Errorf("the split takes %d relays: %w", count, errTooManyAdded)
		}
	}
	return f, nil
}

// evenly returns f with the bandwidth of one pool in n relays, which differ by 1 at most.
func evenly(f adversary.Fleet, pool selector.Pool, n uint64) adversary.Fleet {
	total := f.Bandwidth(pool)
	return append(slices.DeleteFunc(slices.Clone(f), func(g adversary.Group) bool { return g.Pool == pool }),
		adversary.Group{Pool: pool, Count: int(n - total%n), Bandwidth: uint32(total / n)},
		adversary.Group{Pool: pool, Count: int(total % n), Bandwidth: uint32(total/n + 1)})
}

package adversary

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// DefaultBudget is the part of the network's bandwidth that an attacker adds, unless told.
const DefaultBudget = 0.01

// ErrBudget means that a budget buys no pair of a guard and an exit, or more than can be added.
var ErrBudget = errors.New("no relays can be made of that budget")

// Budget returns a part of a network's bandwidth, in the units of the w line.
func Budget(c *cp.Consensus, part float64) uint64 {
	var total uint64
	for i := range c.Relays {
		total += uint64(c.Relays[i].Bandwidth)
	}
	return uint64(part * float64(total))
}

// An Attack is a fleet, and the share of new clients' paths of which it holds both ends.
type Attack struct {
	Fleet Fleet
	Held  float64
}

// A Search looks for the fleet that holds most paths, for a budget of bandwidth. It treats
// a scheme as a black box: each fleet that it tries is added to the network, which is then
// weighed again. What it finds is a real attack, but a better one may exist.
//
// Weighing is slow, so it first adds a ladder of relays of every kind and size, and reads
// from one weighing what each earns. It starts from the pairs that promise most, and then
// changes one thing at a time for as long as that helps.
type Search struct {
	dir        *cp.Directory
	sameSubnet bool
	target     selector.Target
	budget     float64
	ladder     func() (*Stage, error)
}

// NewSearch prepares searches on an archived network. They may run at the same time.
func NewSearch(n *selector.Network, target selector.Target, budget uint64) (*Search, error) {
	if budget < 2 || budget > maxGroup*math.MaxUint32 {
		return nil, fmt.Errorf("%w, which is a bandwidth of %d", ErrBudget, budget)
	}
	s := &Search{dir: directoryOf(n), sameSubnet: !n.DistinctSubnets(), target: target, budget: float64(budget)}
	rungs := s.rungs(n)
	s.ladder = sync.OnceValues(func() (*Stage, error) { return s.stage(rungs) })
	return s, nil
}

// stage adds a fleet under identities that no document has. TorPS's are so plain that
// one made for a test may list them.
func (s *Search) stage(f Fleet) (*Stage, error) {
	return add(s.dir, f, s.sameSubnet, "BAD5EA2C4BAD5EA2C4")
}

const (
	// maxGroup is the most relays in each of an attack's two groups.
	maxGroup = MaxRelays / 2
	// rungRatio is that between the sizes of two neighbours on the ladder.
	rungRatio = 1.25
	// stride is the least factor by which a search changes a number of relays, or the odds of a split.
	stride = 1.06
	// worthwhile is the least factor of gain for which the attacker changes its fleet.
	worthwhile = 1.001
	// maxTries bounds the fleets that one search weighs.
	maxTries = 40
)

// rungs returns the ladder. It ends at each pool's largest relay, since a larger one would
// change the bounds that some schemes take from that.
func (s *Search) rungs(n *selector.Network) (ladder Fleet) {
	var largest [4]uint32
	for i := range n.Relays() {
		r := &n.Relays()[i]
		largest[r.Pool] = max(largest[r.Pool], r.Bandwidth)
	}
	least := math.Ceil(s.budget / maxGroup)
	for _, kind := range kinds {
		top := largest[kind.pool]
		if top == 0 {
			top = slices.Max(largest[:])
		}
		for size := max(least, min(float64(top), s.budget/4)); size >= least; size /= rungRatio {
			ladder = append(ladder, Group{Pool: kind.pool, Count: 1, Bandwidth: uint32(size)})
		}
	}
	return ladder
}

// Best returns the best attack that it finds on a scheme.
func (s *Search) Best(scheme selector.Scheme) (Attack, error) {
	ladder, err := s.ladder()
	if err != nil {
		return Attack{}, err
	}
	rungs, err := s.earnings(ladder, scheme)
	if err != nil {
		return Attack{}, err
	}
	c := climb{Search: s, scheme: scheme}
	for _, p := range s.promising(rungs) {
		c.try(p)
	}
	for before := 0; c.steps > before; {
		before = c.steps
		c.explore(func(p plan, factor float64) plan { return p.recount(0, factor) })
		c.explore(func(p plan, factor float64) plan { return p.recount(1, factor) })
		c.explore(plan.shift)
	}
	for side := range c.best.sides {
		crowded := c.best
		crowded.sides[side].crowded = crowded.sides[side].count > 1
		c.try(crowded)
	}
	return c.Attack, c.err
}

// A climb is the state of one search.
type climb struct {
	*Search
	scheme selector.Scheme
	tried  []plan
	steps  int // the plans that were the best so far
	err    error

	Attack
	best plan
}

// An outcome says how a plan compares with the best so far.
type outcome int

const (
	worse outcome = iota // or not tried
	alike
	better
)

// try weighs a plan, and keeps it if it is better.
func (c *climb) try(p plan) outcome {
	if c.err != nil || len(c.tried) == maxTries || slices.Contains(c.tried, p) {
		return worse
	}
	c.tried = append(c.tried, p)
	fleet := p.fleet(c.budget)
	var held float64
	switch held, c.err = c.weigh(fleet, c.scheme); {
	case c.err != nil, held*worthwhile < c.Held:
		return worse
	case c.steps > 0 && held <= c.Held*worthwhile:
		return alike
	}
	c.Attack, c.best = Attack{fleet, held}, p
	c.steps++
	return better
}

// explore makes a change for as long as it helps, in strides that grow while they
// succeed. If the first one does harm, it goes the other way.
func (c *climb) explore(change func(p plan, factor float64) plan) {
	least := stride
	first := c.try(change(c.best, least))
	if first == worse {
		least = 1 / stride
		first = c.try(change(c.best, least))
	}
	for factor := least * least; first == better; {
		switch {
		case c.try(change(c.best, factor)) == better:
			factor *= factor
		case factor != least:
			factor = least
		default:
			return
		}
	}
}

// weigh returns the share of paths that a fleet holds.
func (s *Search) weigh(f Fleet, scheme selector.Scheme) (float64, error) {
	stage, err := s.stage(f)
	if err != nil {
		return 0, err
	}
	earned, err := s.earnings(stage, scheme)
	return s.held(earned), err
}

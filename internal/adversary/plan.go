package adversary

import (
	"cmp"
	"fmt"
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A plan divides a budget between two groups of relays. Two are enough: the paths held
// are about a guard share times an exit share, and both grow in step with what is spent.
type plan struct {
	sides [2]side
	split float64 // the part of the budget that the first gets
}

type side struct {
	pool    selector.Pool
	count   int
	crowded bool
}

// divide returns the bandwidth of each side.
func divide(budget, split float64) [2]float64 {
	return [2]float64{split * budget, (1 - split) * budget}
}

func (p plan) fleet(budget float64) (f Fleet) {
	for i, total := range divide(budget, p.split) {
		s := p.sides[i]
		if count := min(s.count, int(min(total, maxGroup))); count > 0 {
			f = append(f, Group{s.pool, count, uint32(min(total/float64(count), math.MaxUint32)), s.crowded})
		}
	}
	return f
}

// recount gives one side more relays or fewer, by a factor, for the same bandwidth.
func (p plan) recount(side int, factor float64) plan {
	count := &p.sides[side].count
	switch scaled := float64(*count) * factor; {
	case *count == 0:
	case factor > 1:
		*count = int(min(math.Ceil(scaled), maxGroup))
	default:
		*count = int(max(scaled, 1))
	}
	return p
}

// shift moves bandwidth to the first side, by a factor of the odds. It keeps the number of relays.
func (p plan) shift(factor float64) plan {
	p.split = p.split * factor / (p.split*factor + 1 - p.split)
	return p
}

// An earning is what one of the attacker's relays gets.
type earning struct {
	pool        selector.Pool
	bandwidth   float64
	subnet      uint16
	guard, exit float64 // its shares
	neighbours  float64 // the guard share of its /16
}

// earnings weighs a stage, and returns what each hostile relay gets.
func (s *Search) earnings(stage *Stage, scheme selector.Scheme) ([]earning, error) {
	n := stage.Network
	w, err := scheme.Weigh(n)
	if err != nil {
		return nil, fmt.Errorf("with an attacker's relays: %w", err)
	} else if len(w.Relays) != len(n.Relays()) {
		return nil, fmt.Errorf("with an attacker's relays, the scheme gave %d weights for %d relays", len(w.Relays), len(n.Relays()))
	}
	var earned []earning
	var guards, exits float64
	subnets := map[uint16]float64{}
	for i := range n.Relays() {
		r := &n.Relays()[i]
		e := earning{pool: r.Pool, bandwidth: float64(r.Bandwidth), subnet: n.Subnet(r)}
		if weight := w.Relays[i][selector.Guard]; weight > 0 && n.Eligible(r, selector.Guard, s.target) {
			e.guard, guards = weight, guards+weight
			subnets[e.subnet] += weight
		}
		if weight := w.Relays[i][selector.Exit]; weight > 0 && n.Eligible(r, selector.Exit, s.target) {
			e.exit, exits = weight, exits+weight
		}
		if stage.Hostile[i] {
			earned = append(earned, e)
		}
	}
	for i := range earned {
		e := &earned[i]
		e.guard, e.exit, e.neighbours = part(e.guard, guards), part(e.exit, exits), part(subnets[e.subnet], guards)
	}
	return earned, nil
}

func part(some, all float64) float64 {
	if all <= 0 {
		return 0
	}
	return some / all
}

// held returns the share of paths with both ends in a fleet. The exit is drawn first, and
// then a guard that does not conflict with it. Added relays conflict only within a /16.
func (s *Search) held(fleet []earning) (share float64) {
	var guards float64
	subnets := map[uint16]float64{}
	for _, e := range fleet {
		guards += e.guard
		subnets[e.subnet] += e.guard
	}
	for _, e := range fleet {
		own, all := subnets[e.subnet], e.neighbours
		if s.sameSubnet {
			own, all = e.guard, e.guard
		}
		share += e.exit * part(guards-own, 1-all)
	}
	return share
}

// promise estimates the paths held if the budget is split between two kinds of relay, and
// each goes on earning as it did.
func (s *Search) promise(offers [2]earning, split float64) float64 {
	var guards, exits, alone float64
	for i, total := range divide(s.budget, split) {
		count := total / offers[i].bandwidth
		guard, exit := count*offers[i].guard, count*offers[i].exit
		guards, exits = guards+guard, exits+exit
		alone += guard * exit / max(count, 1) // no relay is both ends of one path
	}
	return guards*exits - alone
}

func (s *Search) bestSplit(offers [2]earning) (split, promise float64) {
	const steps = 50
	split, promise = 0.5, s.promise(offers, 0.5)
	for step := range steps + 1 {
		if p := s.promise(offers, float64(step)/steps); p > promise {
			split, promise = float64(step)/steps, p
		}
	}
	return split, promise
}

// planFor buys relays of the sizes on offer, or a little smaller.
func (s *Search) planFor(offers [2]earning, split float64) plan {
	p := plan{split: split}
	for i, total := range divide(s.budget, split) {
		p.sides[i] = side{pool: offers[i].pool, count: int(min(math.Ceil(total/offers[i].bandwidth), maxGroup))}
	}
	return p
}

// pairs are the kinds of relay that a plan may have. The first finds most favour in a tie.
var pairs = [][2]selector.Pool{{selector.PoolG, selector.PoolE}, {selector.PoolG, selector.PoolD}, {selector.PoolD, selector.PoolE}}

// promising returns a plan for each pair of kinds, but for those that promise clearly less
// than another.
func (s *Search) promising(rungs []earning) []plan {
	const near = 0.8
	var all []candidate
	for _, pair := range pairs {
		all = append(all, s.bestSizes(rungs, pair))
	}
	var plans []plan
	for _, c := range all {
		if c.promise >= near*slices.MaxFunc(all, candidate.compare).promise {
			plans = append(plans, c.plan)
		}
	}
	return plans
}

type candidate struct {
	plan
	promise float64
}

func (c candidate) compare(other candidate) int { return cmp.Compare(c.promise, other.promise) }

// bestSizes returns the best plan for two kinds of relay. Of those that promise about as
// much, it takes the one with the fewest relays.
func (s *Search) bestSizes(rungs []earning, pools [2]selector.Pool) candidate {
	var all []candidate
	for _, a := range rungs {
		for _, b := range rungs {
			if a.pool == pools[0] && b.pool == pools[1] {
				split, promise := s.bestSplit([2]earning{a, b})
				all = append(all, candidate{s.planFor([2]earning{a, b}, split), promise})
			}
		}
	}
	most := slices.MaxFunc(all, candidate.compare).promise
	all = slices.DeleteFunc(all, func(c candidate) bool { return c.promise*worthwhile < most })
	return slices.MinFunc(all, func(a, b candidate) int {
		return cmp.Compare(a.sides[0].count+a.sides[1].count, b.sides[0].count+b.sides[1].count)
	})
}

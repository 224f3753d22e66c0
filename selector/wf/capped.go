package wf

import (
	"fmt"
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// The usual arguments of [Capped].
const (
	DefaultFamilyCap = 0.01
	DefaultSubnetCap = 0.02
)

// Capped returns the scheme "wf-capped": Waterfilling in which no family holds
// more than the fraction family of the guard position, and no IPv4 /16 more
// than the fraction subnet. Both lie in (0, 1]; 1 lifts a cap.
//
// Plain Waterfilling favours whoever runs many mid-sized relays. This scheme
// raises one level over the Guard-only relays too, but stops a group at its
// cap. Where families and subnets cross, it picks the weights of the greatest
// Shannon entropy that the caps allow. The other pools are filled as in
// [Scheme], and their guard weight counts toward the caps. Every position
// keeps its classic total.
//
// If the caps cannot hold that total, they are loosened as little as needed,
// and the weights' Warnings say how far.
func Capped(family, subnet float64) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		asked := caps{byFamily: family, bySubnet: subnet}
		for kind, c := range asked {
			if !(c > 0 && c <= 1) {
				return selector.Weights{}, fmt.Errorf("wf-capped: the %s cap is %v; want a fraction above 0 and at most 1", kindNames[kind], c)
			}
		}
		reason := fmt.Sprintf("Waterfilling with caps of %v, computed by this client", asked)
		applied := false
		w := compute(n, &n.Consensus().Weights, "wf-capped", reason, func(f *filling, p *pool) float64 {
			if p.pool != selector.PoolG {
				return pourEvenly(f, p)
			}
			applied = true
			return pourCapped(f, p, asked)
		})
		w.UsesFamilies = family < 1
		if !applied {
			w.Warnings = append(w.Warnings, "the caps do not apply: the footer leaves no Guard-only bandwidth to move to the middle position")
		}
		return w, nil
	})
}

// The two ways in which guards are grouped.
const (
	byFamily = iota
	bySubnet
)

var kindNames = [2]string{byFamily: "family", bySubnet: "/16"}

// caps are fractions of the guard position, by kind of group.
type caps [2]float64

func (c caps) String() string {
	return fmt.Sprintf("%.4g%% a family and %.4g%% a /16", 100*c[byFamily], 100*c[bySubnet])
}

// toward returns the caps that lie the fraction t of the way to other.
func (c caps) toward(other caps, t float64) caps {
	for kind := range c {
		c[kind] += float64(t * (other[kind] - c[kind]))
	}
	return c
}

// A capping is the task of sharing the G pool's total under caps.
type capping struct {
	bandwidths []float64
	total      float64
	position   float64 // the weight of the whole guard position
	groups     [2]partition
	held       [2][]float64 // each group's guard weight outside the pool
}

// tolerance is the fraction of the total that may go astray in rounding.
const tolerance = 1e-12

func pourCapped(f *filling, p *pool, asked caps) float64 {
	c, heldMost := newCapping(f, p)
	granted := c.loosen(asked)
	if granted != asked {
		f.warn(fmt.Sprintf("caps of %v cannot hold the guard position's total; loosened to %v", asked, granted))
	}
	for kind, most := range heldMost {
		if most > granted[kind]*c.position {
			f.warn(fmt.Sprintf("one %s holds %.4g%% of the guard position through Guard+Exit relays alone, which the caps do not lower",
				kindNames[kind], 100*most/c.position))
		}
	}
	return c.spread(granted, p.amounts)
}

// newCapping also returns the most that one group of each kind holds outside
// the pool.
func newCapping(f *filling, p *pool) (*capping, [2]float64) {
	n, families := f.network, f.network.Families()
	keys := [2]func(*selector.Relay) (int, bool){
		byFamily: func(r *selector.Relay) (int, bool) { return families[r.Index], true },
		bySubnet: func(r *selector.Relay) (int, bool) { return int(n.Subnet(r)), true },
	}
	c := &capping{bandwidths: p.bandwidths, total: p.total, position: p.total}

	// With the pool first, its groups get the same numbers alone as in this list.
	guards, outside := slices.Clip(p.relays), make([]float64, len(p.relays))
	relays := n.Relays()
	for i := range relays {
		if w := f.weights.Relays[i][selector.Guard]; relays[i].Pool == selector.PoolD && w > 0 {
			guards, outside = append(guards, &relays[i]), append(outside, w)
			c.position += w
		}
	}
	var most [2]float64
	for kind, key := range keys {
		all := partitionBy(guards, key)
		of := all.of[:len(p.relays)]
		c.groups[kind] = newPartition(of, slices.Max(of)+1)
		c.held[kind] = all.sums(outside)
		most[kind] = slices.Max(c.held[kind])
	}
	return c, most
}

// room returns how much of the pool's total a group may take.
func (c *capping) room(limits caps, kind, group int) float64 {
	return max(0, float64(limits[kind]*c.position)-c.held[kind][group])
}

// loosen returns asked if the total fits under it. Otherwise it raises both
// caps by the least common factor, and takes back what either did not need.
func (c *capping) loosen(asked caps) caps {
	least := min(asked[byFamily], asked[bySubnet])
	granted := c.firstFit(asked, caps{asked[byFamily] / least, asked[bySubnet] / least})
	for kind := range granted {
		if granted[kind] > asked[kind] {
			from := granted
			from[kind] = asked[kind]
			granted = c.firstFit(from, granted)
		}
	}
	return granted
}

// firstFit returns the first caps under which the total fits, on the line from
// tight to loose. The total must fit under loose.
//
// Whether it fits is a question of maximum flow. A flow that falls short shows
// the bottleneck, so the caps can go straight to where that one is wide enough.
func (c *capping) firstFit(tight, loose caps) caps {
	fl := newFlow(c, make([]float64, len(c.bandwidths)))
	limits := tight
	for t := 0.0; t < 1; {
		short := fl.raise(limits, c.bandwidths)
		if short == 0 {
			break
		}
		neck := fl.bottleneck()
		width := func(t float64) (total float64) {
			at := tight.toward(loose, t)
			for kind, groups := range neck {
				for _, g := range groups {
					total += c.room(at, kind, g)
				}
			}
			return total
		}
		need, lo, hi := width(t)+short, t, 1.0
		for mid := (lo + hi) / 2; lo < mid && mid < hi; mid = (lo + hi) / 2 {
			if width(mid) < need {
				lo = mid
			} else {
				hi = mid
			}
		}
		t, limits = hi, tight.toward(loose, hi)
	}
	return limits
}

// maxRounds bounds the search for the greatest entropy. Only caps with no
// slack at all need this many; the caps and the total hold regardless.
const maxRounds = 64

// spread stores in amounts the weights of the greatest entropy under limits,
// and returns the highest of them, which is the water level.
//
// At the optimum a relay gets min(bandwidth, L x a x b), where a and b are
// discounts of its family and its subnet that are 1 unless the group is full.
// Each round solves exactly for L and one kind of discount, with the other kind
// fixed. That is coordinate ascent on the dual problem, and so it converges.
func (c *capping) spread(limits caps, amounts []float64) float64 {
	var discounts [2][]float64
	for kind, groups := range c.groups {
		discounts[kind] = slices.Repeat([]float64{1}, groups.len())
	}
	var vessels []vessel
	rates := make([]float64, len(amounts))
	for round := range maxRounds {
		kind := round % 2
		other := 1 - kind
		for i, g := range c.groups[other].of {
			rates[i] = discounts[other][g]
		}
		// Find the level at which each group is full, and stop its relays there.
		copy(amounts, c.bandwidths)
		stops := discounts[kind]
		for g, size := range c.groups[kind].sums(amounts) {
			stops[g] = math.Inf(1)
			if room := c.room(limits, kind, g); size > room {
				members := c.groups[kind].members(g)
				vessels = vessels[:0]
				for _, i := range members {
					vessels = append(vessels, vessel{amounts[i], rates[i]})
				}
				stops[g] = unevenLevel(vessels, room)
				for _, i := range members {
					amounts[i] = min(amounts[i], stops[g]*rates[i])
				}
			}
		}
		vessels = slices.Grow(vessels[:0], len(amounts))
		for i, amount := range amounts {
			vessels = append(vessels, vessel{amount, rates[i]})
		}
		level := unevenLevel(vessels, c.total)
		for i := range amounts {
			amounts[i] = min(amounts[i], level*rates[i])
		}
		for g, stop := range stops {
			discounts[kind][g] = 1
			if stop < level {
				discounts[kind][g] = stop / level
			}
		}
		if c.settled(limits, other, discounts[other], amounts) {
			break
		}
	}
	c.repair(limits, amounts)
	return slices.Max(amounts)
}

// settled reports whether no group of a kind is over its cap, and none that is
// discounted is under it.
func (c *capping) settled(limits caps, kind int, discounts, amounts []float64) bool {
	const slack = 1e-9
	for g, size := range c.groups[kind].sums(amounts) {
		over := (size - c.room(limits, kind, g)) / c.total
		if over > slack || over < -slack && discounts[g] < 1 {
			return false
		}
	}
	return true
}

// repair makes nearly right amounts exactly right: it trims the groups that
// are over their caps, and hands what that frees to whoever has room.
func (c *capping) repair(limits caps, amounts []float64) {
	for kind, groups := range c.groups {
		for g, size := range groups.sums(amounts) {
			if room := c.room(limits, kind, g); size > room {
				for _, i := range groups.members(g) {
					amounts[i] *= room / size
				}
			}
		}
	}
	// A flow gives all to the first relay that can take it, so hold each one back.
	fl, ceilings := newFlow(c, amounts), make([]float64, len(amounts))
	step := (c.total - sum(amounts)) / float64(len(amounts))
	for last := step <= 0; !last; {
		step *= 4
		last = step > c.total
		for i, bw := range c.bandwidths {
			ceilings[i] = min(bw, amounts[i]+step)
		}
		if fl.raise(limits, ceilings) == 0 {
			return
		}
	}
}

package wf

import (
	"fmt"
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// The two ways in which relays are grouped.
const (
	byFamily = iota
	bySubnet
)

var kindNames = [2]string{byFamily: "family", bySubnet: "/16"}

// groupKeys returns, by kind of group, what [partitionBy] needs.
func groupKeys(n *selector.Network) [2]func(*selector.Relay) (int, bool) {
	families := n.Families()
	return [2]func(*selector.Relay) (int, bool){
		byFamily: func(r *selector.Relay) (int, bool) { return families[r.Index], true },
		bySubnet: func(r *selector.Relay) (int, bool) { return int(n.Subnet(r)), true },
	}
}

// caps are fractions of a position, by kind of group.
type caps [2]float64

func (c caps) String() string {
	return fmt.Sprintf("%.4g%% a family and %.4g%% a /16", 100*c[byFamily], 100*c[bySubnet])
}

// midway returns the caps that lie halfway, by ratio, to looser ones.
func (c caps) midway(loose caps) caps {
	for kind, tight := range c {
		c[kind] = min(max(math.Sqrt(tight)*math.Sqrt(loose[kind]), tight), loose[kind])
	}
	return c
}

// A capping is the task of sharing a total among some relays under caps.
type capping struct {
	bandwidths []float64 // the most that each relay may give
	total      float64
	position   float64 // the total, and all that is held
	groups     [2]partition
	// held is each group's weight through other relays. It also has the groups
	// that have no others, after those of the partition.
	held [2][]float64
}

// tolerance is the fraction of the total that may go astray in rounding.
const tolerance = 1e-12

// newCapping asks held for the weight that each relay of the network has in the
// position already. That must be 0 for those that share the total.
func newCapping(n *selector.Network, relays []*selector.Relay, bandwidths []float64, total float64, held func(*selector.Relay) float64) *capping {
	c := &capping{bandwidths: bandwidths, total: total, position: total}

	// With the sharers first, their groups get the same numbers alone as in this list.
	holders, weights := slices.Clip(relays), make([]float64, len(relays))
	for i := range n.Relays() {
		r := &n.Relays()[i]
		if w := held(r); w > 0 {
			holders, weights = append(holders, r), append(weights, w)
			c.position += w
		}
	}
	for kind, key := range groupKeys(n) {
		all := partitionBy(holders, key)
		of := all.of[:len(relays)]
		c.groups[kind], c.held[kind] = newPartition(of, slices.Max(of)+1), all.sums(weights)
	}
	return c
}

// room returns how much of the total a group may take.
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

// fits reports whether any sharing of the total keeps to limits.
func (c *capping) fits(limits caps) bool {
	return newFlow(c, make([]float64, len(c.bandwidths))).raise(limits, c.bandwidths) == 0
}

// firstFit returns the first caps under which the total fits, as both go from
// tight to loose in step, by ratio. If none do, it returns loose.
//
// Whether it fits is a question of maximum flow. A flow that falls short shows
// the bottleneck, so the caps can go straight to where that one is wide enough.
func (c *capping) firstFit(tight, loose caps) caps {
	fl := newFlow(c, make([]float64, len(c.bandwidths)))
	for tight != loose {
		short := fl.raise(tight, c.bandwidths)
		if short == 0 {
			break
		}
		neck := fl.bottleneck()
		width := func(at caps) (total float64) {
			for kind, groups := range neck {
				for _, g := range groups {
					total += c.room(at, kind, g)
				}
			}
			return total
		}
		need, lo, hi := width(tight)+short, tight, loose
		for range 64 { // halvings, which leave less than rounding does
			if mid := lo.midway(hi); width(mid) < need {
				lo = mid
			} else {
				hi = mid
			}
		}
		tight = hi
	}
	return tight
}

// maxRounds bounds the search for the greatest entropy. Only caps with hardly
// any slack need this many; the caps and the total hold regardless.
const maxRounds = 256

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

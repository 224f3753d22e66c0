package anonymity

import (
	"errors"
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A Cost is what a scheme gives away, beside a baseline.
type Cost struct {
	// Match is what it takes to get the share of the baseline's top guard. It is
	// zero if that is unknown: the guard position differs from the baseline's,
	// but the scheme neither names a water level for [selector.PoolG] nor has
	// weights that show one.
	Match Match

	// Gain holds, by [selector.Position], the relay whose share grows by the
	// largest factor.
	Gain [3]Gain

	// Leverage holds, by [selector.Position], the gain of an attacker who buys
	// bandwidth and shapes its relays to suit: the best share that any relay gets
	// for each unit of its bandwidth, over the best under the baseline. It is 0 if
	// either leaves the position empty.
	Leverage [3]float64

	// Distance holds, by [selector.Position], the total variation distance
	// from the baseline: the part of the position, from 0 to 1, that moves to
	// other relays. It bounds how well an observer of one draw tells the two apart.
	Distance [3]float64
}

// A Match is a set of guards, none above the water level, that together have
// the share of the baseline's top guard. They are taken to look unrelated, and
// to leave the water level where it is.
type Match struct {
	Relays    int
	Bandwidth float64 // their total, as a fraction of that guard's
}

// A Gain is one relay's share under a scheme, over its share under a baseline.
type Gain struct {
	Relay  *selector.Relay // nil if the scheme leaves the position empty
	Factor float64         // +Inf if the baseline never uses the relay there
}

var errOtherNetwork = errors.New("the tables to compare must be made from the same Network")

// Compare returns the cost of t beside baseline, which is normally the table
// of classic weights. Both must be tables of the same [selector.Network].
func Compare(t, baseline *selector.Table, target selector.Target) (Cost, error) {
	if t.Network() != baseline.Network() {
		return Cost{}, errOtherNetwork
	}
	var c Cost
	for _, pos := range []selector.Position{selector.Guard, selector.Middle, selector.Exit} {
		d, base := Distribute(t, pos, target), Distribute(baseline, pos, target)
		c.Gain[pos], c.Distance[pos] = largestGain(d, base), distance(d, base)
		if best := bestReturn(base); best > 0 {
			c.Leverage[pos] = bestReturn(d) / best
		}
		if pos == selector.Guard {
			c.Match = match(d, base, t)
		}
	}
	return c, nil
}

// rounding is the relative difference that floating-point sums alone can make.
const rounding = 1e-9

func largestGain(d, base Distribution) Gain {
	var best Gain
	for _, r := range d.held {
		// Many relays gain alike, and rounding should not choose among them.
		if factor := d.Share(r) / base.Share(r); factor > best.Factor*(1+rounding) {
			best = Gain{r, factor}
		}
	}
	return best
}

// bestReturn is the most share that a relay has for each unit of its bandwidth.
func bestReturn(d Distribution) (best float64) {
	for _, r := range d.held {
		if r.Bandwidth > 0 {
			best = max(best, d.Share(r)/float64(r.Bandwidth))
		}
	}
	return best
}

func distance(a, b Distribution) float64 {
	if (len(a.held) == 0) != (len(b.held) == 0) {
		return 1
	}
	var sum float64
	for i := range a.shares {
		sum += math.Abs(a.shares[i] - b.shares[i])
	}
	if sum < rounding {
		return 0
	}
	return min(1, sum/2)
}

// match compares shares, not weights, since a scheme may change the total of
// the position.
func match(d, base Distribution, t *selector.Table) Match {
	if len(d.held) == 0 || len(base.held) == 0 {
		return Match{}
	}
	level := t.Weights().Levels[selector.PoolG]
	if level == 0 {
		if distance(d, base) == 0 {
			return Match{Relays: 1, Bandwidth: 1}
		}
		level = apparentLevel(d, t)
	}
	top := base.largest()
	if !(level > 0) || top.Bandwidth == 0 {
		return Match{}
	}
	weight := base.Share(top) * d.total
	return Match{
		Relays:    int(min(math.Ceil(weight/level*(1-rounding)), math.MaxInt32)),
		Bandwidth: weight / partBelow(level, d) / float64(top.Bandwidth),
	}
}

// partBelow returns how much of its bandwidth a guard below the level may have
// as weight: all of it, unless the scheme bounds a relay's gain.
func partBelow(level float64, guards Distribution) (part float64) {
	for _, r := range guards.held {
		if bandwidth := float64(r.Bandwidth); r.Pool == selector.PoolG && bandwidth > 0 && bandwidth <= level {
			part = max(part, guards.Share(r)*guards.total/bandwidth)
		}
	}
	if part == 0 || part > 1-rounding {
		return 1
	}
	return part
}

// apparentLevel returns L if each guard of pool G weighs min(bandwidth, L), and
// otherwise 0. Published weights name no level, and are rounded to the scale.
func apparentLevel(guards Distribution, t *selector.Table) float64 {
	pool := slices.DeleteFunc(slices.Clone(guards.held), func(r *selector.Relay) bool { return r.Pool != selector.PoolG })
	weight := func(r *selector.Relay) float64 { return t.Weights().Relays[r.Index][selector.Guard] }
	step := func(r *selector.Relay) float64 { return float64(r.Bandwidth) / float64(t.Network().Scale()) }
	var level float64 // the least that explains every weight
	for _, r := range pool {
		level = max(level, weight(r)-step(r))
	}
	ceiling := math.Inf(1) // the most
	whole := false         // without a guard below the level, equal weights could be in any unit
	for _, r := range pool {
		switch bandwidth := float64(r.Bandwidth); {
		case weight(r) > bandwidth+step(r):
			return 0
		case weight(r) < bandwidth-step(r):
			ceiling = min(ceiling, weight(r)+step(r))
		default:
			whole = true
		}
	}
	if !whole || level > ceiling || math.IsInf(ceiling, 1) {
		return 0
	}
	return (level + ceiling) / 2
}

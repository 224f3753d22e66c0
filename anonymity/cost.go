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
	// but the scheme gives no water level for [selector.PoolG].
	Match Match

	// Gain holds, by [selector.Position], the relay whose share grows by the
	// largest factor.
	Gain [3]Gain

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

// Compare returns the cost of t beside baseline, which is normally the table
// of classic weights. Both must be tables of the same [selector.Network].
func Compare(t, baseline *selector.Table, target selector.Target) (Cost, error) {
	if t.Network() != baseline.Network() {
		return Cost{}, errors.New("the tables to compare must be made from the same Network")
	}
	var c Cost
	for _, pos := range []selector.Position{selector.Guard, selector.Middle, selector.Exit} {
		d, base := Distribute(t, pos, target), Distribute(baseline, pos, target)
		c.Gain[pos], c.Distance[pos] = largestGain(d, base), distance(d, base)
		if pos == selector.Guard {
			c.Match = match(d, base, t.Weights().Levels[selector.PoolG])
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
// the position. Up to the level, a guard's weight is its whole bandwidth.
func match(d, base Distribution, level float64) Match {
	if len(d.held) == 0 || len(base.held) == 0 {
		return Match{}
	}
	top := slices.MinFunc(base.tallies(base.byRelay()), largerFirst)
	if level > 0 && top.largest.Bandwidth > 0 {
		weight := top.share * d.total
		return Match{
			Relays:    int(min(math.Ceil(weight/level*(1-rounding)), math.MaxInt32)),
			Bandwidth: weight / float64(top.largest.Bandwidth),
		}
	}
	if distance(d, base) == 0 {
		return Match{Relays: 1, Bandwidth: 1}
	}
	return Match{}
}

package coexist

import (
	"errors"
	"fmt"
	"math"
	"slices"

	"gonum.org/v1/gonum/floats"
	"gonum.org/v1/gonum/stat/distuv"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/testnet"
)

// The bounds on the size of a scaled network.
const (
	MinRelays = 8
	MaxRelays = 100
)

var (
	pools     = []selector.Pool{selector.PoolG, selector.PoolM, selector.PoolE, selector.PoolD}
	poolNames = [...]string{selector.PoolG: "guard", selector.PoolM: "middle", selector.PoolE: "exit", selector.PoolD: "both"}
)

// A Shape holds the bandwidths of a network's relays, by pool, largest first.
type Shape [4][]float64

// ShapeOf returns the shape of a network's Fast relays.
func ShapeOf(n *selector.Network) Shape {
	var s Shape
	for _, r := range n.Relays() {
		if r.Flags.Has(consensusparse.Fast) && r.Bandwidth > 0 {
			s[r.Pool] = append(s[r.Pool], float64(r.Bandwidth))
		}
	}
	for _, pool := range s {
		slices.Sort(pool)
		slices.Reverse(pool)
	}
	return s
}

// BuiltinShape returns a network like the one of the paper's time: bandwidths
// are log-normal, guards hold most of them, and exits are scarce.
func BuiltinShape() Shape {
	var s Shape
	for pool, share := range [...]float64{selector.PoolG: 0.60, selector.PoolM: 0.12, selector.PoolE: 0.08, selector.PoolD: 0.20} {
		const relays = 1000
		for i := range relays {
			s[pool] = append(s[pool], distuv.LogNormal{Sigma: 1}.Quantile(1-(float64(i)+0.5)/relays))
		}
		floats.Scale(share/floats.Sum(s[pool]), s[pool])
	}
	return s
}

// Scale returns a network of count relays, whose exits can carry capacity bytes
// a second. Each relay stands for an equal slice of its pool, in order of
// bandwidth, and has the slice's sum. That keeps each pool's share, and so the
// load case, and as much of the inequality within it as so few relays can show.
// A relay's weight is its rate limit, which is never below [testnet.MinRate].
func Scale(s Shape, count int, capacity float64) ([]testnet.Relay, error) {
	switch {
	case count < MinRelays || count > MaxRelays:
		return nil, fmt.Errorf("%d relays: want %d to %d", count, MinRelays, MaxRelays)
	case !(capacity >= 1<<19 && capacity <= 1<<28):
		return nil, errors.New("the exits' capacity must be 0.5 to 256 MiB/s")
	case len(s[selector.PoolG])+len(s[selector.PoolD]) < 2 || len(s[selector.PoolE])+len(s[selector.PoolD]) < 2:
		return nil, errors.New("the consensus needs at least two Fast guards and two Fast exits with a bandwidth")
	}
	factor := capacity / (floats.Sum(s[selector.PoolE]) + floats.Sum(s[selector.PoolD]))
	var relays []testnet.Relay
	for pool, seats := range s.apportion(count) {
		for i := range seats {
			// In units of 1000 bytes, as weights are, so that the two agree exactly.
			weight := math.Round(factor * sliceSum(s[pool], i, seats) / 1000)
			weight = min(max(weight, math.Ceil(testnet.MinRate/1000.0)), math.MaxInt32/1000)
			p := selector.Pool(pool)
			relays = append(relays, testnet.Relay{
				Nickname:  fmt.Sprint(poolNames[pool], i+1),
				Bandwidth: uint32(weight),
				Rate:      int(weight) * 1000,
				Guard:     p == selector.PoolG || p == selector.PoolD,
				Exit:      p == selector.PoolE || p == selector.PoolD,
			})
		}
	}
	return relays, nil
}

// apportion shares count relays among the pools: two each, and the rest by
// bandwidth. No pool gets more than it has.
func (s Shape) apportion(count int) (seats [4]int) {
	for pool := range s {
		seats[pool] = min(2, len(s[pool]))
		count -= seats[pool]
	}
	for range count {
		best, bestClaim := -1, 0.0
		for pool := range s {
			if claim := floats.Sum(s[pool]) / (float64(seats[pool]) + 0.5); seats[pool] < len(s[pool]) && claim > bestClaim {
				best, bestClaim = pool, claim
			}
		}
		if best >= 0 {
			seats[best]++
		}
	}
	return seats
}

// sliceSum returns the sum over the ith of n equal slices of values. A value on
// a border is divided between its two slices.
func sliceSum(values []float64, i, n int) float64 {
	width := float64(len(values)) / float64(n)
	from, to, sum := float64(i)*width, float64(i+1)*width, 0.0
	for j, v := range values {
		sum += v * max(0, min(to, float64(j+1))-max(from, float64(j)))
	}
	return sum
}

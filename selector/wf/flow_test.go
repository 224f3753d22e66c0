package wf

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// randomCapping returns a small task whose families and subnets cross freely.
func randomCapping(rng *rand.Rand) (*capping, caps) {
	c := &capping{bandwidths: make([]float64, 1+rng.IntN(16))}
	for i := range c.bandwidths {
		c.bandwidths[i] = float64(1 + rng.IntN(100))
	}
	c.total = (0.05 + 0.9*rng.Float64()) * sum(c.bandwidths)
	c.position = c.total
	for kind := range c.groups {
		of, count := make([]int, len(c.bandwidths)), 1+rng.IntN(7)
		for i := range of {
			of[i] = rng.IntN(count)
		}
		c.groups[kind], c.held[kind] = newPartition(of, count), make([]float64, count)
	}
	if rng.IntN(2) == 0 {
		outside := rng.Float64() * c.total / 3
		c.held[byFamily][0], c.held[bySubnet][0] = outside, outside
		c.position += outside
	}
	return c, caps{0.01 + 0.6*rng.Float64(), 0.01 + 0.6*rng.Float64()}
}

// slowCapacity is the flow's twin: the most that fits is the least of all cuts.
func slowCapacity(c *capping, limits caps) float64 {
	least := math.Inf(1)
	for cut := range 1 << c.groups[byFamily].len() {
		total, open := 0.0, make([]float64, c.groups[bySubnet].len())
		for g := range c.groups[byFamily].len() {
			if cut>>g&1 == 1 {
				total += c.room(limits, byFamily, g)
				continue
			}
			for _, i := range c.groups[byFamily].members(g) {
				open[c.groups[bySubnet].of[i]] += c.bandwidths[i]
			}
		}
		for g, size := range open {
			total += min(size, c.room(limits, bySubnet, g))
		}
		least = min(least, total)
	}
	return least
}

func TestCapsAreLoosenedAsLittleAsNeeded(t *testing.T) {
	rng := rand.New(rand.NewPCG(5, 6))
	loosened := 0
	for trial := range 1000 {
		c, asked := randomCapping(rng)
		granted := c.loosen(asked)
		if fits := slowCapacity(c, granted); fits < c.total*(1-1e-9) {
			t.Fatalf("trial %d: only %v of %v fits under %v", trial, fits, c.total, granted)
		}
		for kind := range granted {
			if granted[kind] == asked[kind] {
				continue
			}
			loosened++
			tighter := granted
			tighter[kind] *= 1 - 1e-6
			if granted[kind] < asked[kind] || slowCapacity(c, tighter) >= c.total {
				t.Fatalf("trial %d: %v became %v, but %v is enough", trial, asked, granted, tighter)
			}
		}
	}
	if loosened < 100 {
		t.Errorf("only %d caps were loosened", loosened)
	}
}

func entropy(amounts []float64) (bits float64) {
	total := sum(amounts)
	for _, x := range amounts {
		if x > 0 {
			bits -= x / total * math.Log2(x/total)
		}
	}
	return bits
}

func withinCaps(c *capping, limits caps, amounts []float64) bool {
	for kind, groups := range c.groups {
		for g, size := range groups.sums(amounts) {
			if size > c.room(limits, kind, g)+1e-9*c.total {
				return false
			}
		}
	}
	for i, x := range amounts {
		if !(x >= 0 && x <= c.bandwidths[i]) {
			return false
		}
	}
	return math.Abs(sum(amounts)-c.total) <= 1e-9*c.total
}

// Entropy is concave, so if any weights within the caps were better, a step
// toward some corner of the caps would be better too. Flows in a shuffled order
// of preference give the corners.
func TestSpreadHasTheGreatestEntropy(t *testing.T) {
	rng := rand.New(rand.NewPCG(7, 8))
	for trial := range 500 {
		c, asked := randomCapping(rng)
		limits, best := c.loosen(asked), make([]float64, len(c.bandwidths))
		c.spread(limits, best)
		if !withinCaps(c, limits, best) {
			t.Fatalf("trial %d: %v breaks %v or misses %v", trial, best, limits, c.total)
		}
		for range 10 {
			corner, ceilings := make([]float64, len(best)), make([]float64, len(best))
			fl := newFlow(c, corner)
			for _, i := range rng.Perm(len(best)) {
				ceilings[i] = c.bandwidths[i]
				fl.raise(limits, ceilings)
			}
			if !withinCaps(c, limits, corner) {
				t.Fatalf("trial %d: the flow %v breaks %v or misses %v", trial, corner, limits, c.total)
			}
			for _, step := range []float64{1, 0.1, 0.01} {
				mix := slices.Clone(best)
				for i := range mix {
					mix[i] += step * (corner[i] - best[i])
				}
				if gain := entropy(mix) - entropy(best); gain > 1e-4 {
					t.Fatalf("trial %d: %v has %v bits more than %v", trial, mix, gain, best)
				}
			}
		}
	}
}

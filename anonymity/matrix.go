package anonymity

import (
	"cmp"
	"math"
	"slices"
)

// A span is the indexes from lo up to, but not including, hi.
type span struct{ lo, hi int32 }

// complement appends the indexes below end that are in none of spans. Those are
// sorted by their starts, and may overlap.
func complement(rest, spans []span, end int32) []span {
	var from int32
	for _, s := range spans {
		if from < s.lo {
			rest = append(rest, span{from, s.lo})
		}
		from = max(from, s.hi)
	}
	if from < end {
		rest = append(rest, span{from, end})
	}
	return rest
}

// A side is the guards or the exits of a [matrix].
type side struct {
	factors []float64
	ranks   []int32 // each member's Relay.Index; of those that tie, the lowest is taken first
	// partners returns the members of the other side that i does not conflict
	// with, as sorted and disjoint spans, none empty, valid until the next call.
	partners func(i int32) []span
}

// A matrix is the probability of each pair of a guard and an exit, without the
// pairs: an entry is the product of two factors, or 0 where the two conflict.
type matrix struct {
	guards, exits side
	entropy       float64 // Shannon's, in bits
}

// newMatrix is given the weights of the two positions as factors, and scales
// those of the exits so that the entries are probabilities. It reports false
// if every pair conflicts.
func newMatrix(guards, exits side) (matrix, bool) {
	weights := newSums(guards.factors, func(w float64) float64 { return w })
	logs := newSums(guards.factors, func(w float64) float64 { return w * math.Log2(w) })
	var total, entropy float64
	for e, w := range exits.factors {
		partners := exits.partners(int32(e))
		if len(partners) == 0 {
			// A client that finds no guard for its exit draws another exit.
			exits.factors[e] = 0
			continue
		}
		open := weights.over(partners)
		exits.factors[e] = w / open
		total += w
		entropy -= w * (math.Log2(w/open) + logs.over(partners)/open)
	}
	if total == 0 {
		return matrix{}, false
	}
	for e := range exits.factors {
		exits.factors[e] /= total
	}
	return matrix{guards, exits, max(0, entropy/total+math.Log2(total))}, true
}

// largest returns the largest entry whose guard and exit are both still in
// their tournaments, and its place.
func (m matrix) largest(guards, exits *tournament) (guard, exit int32, p float64) {
	var order []int32
	for e := range int32(len(m.exits.factors)) {
		if exits.holds(e) {
			order = append(order, e)
		}
	}
	slices.SortFunc(order, func(a, b int32) int {
		return cmp.Or(cmp.Compare(m.exits.factors[b], m.exits.factors[a]), cmp.Compare(m.exits.ranks[a], m.exits.ranks[b]))
	})
	heaviest := slices.Max(m.guards.factors)
	for _, e := range order {
		if !exceeds(m.exits.factors[e]*heaviest, p) {
			break
		}
		for _, s := range m.exits.partners(e) {
			for g := s.lo; g < s.hi; g++ {
				entry := m.exits.factors[e] * m.guards.factors[g]
				tied := e == exit && p > 0 && !exceeds(p, entry)
				if (exceeds(entry, p) || tied && m.guards.ranks[g] < m.guards.ranks[guard]) && guards.holds(g) {
					guard, exit, p = g, e, entry
				}
			}
		}
	}
	return guard, exit, p
}

// guessingEntropy follows the greedy attacker. What a relay would gain the
// attacker is its own factor times the factors of its partners already taken,
// so taking a relay raises the gains of its partners, each at its own rate.
func (m matrix) guessingEntropy() float64 {
	guards, exits := newTournament(m.guards), newTournament(m.exits)
	var taken, sum float64
	takeGuard := func(g int32, gain float64) {
		taken++
		sum += taken * gain
		guards.remove(g)
		exits.raise(m.guards.partners(g), m.guards.factors[g])
	}
	takeExit := func(e int32, gain float64) {
		taken++
		sum += taken * gain
		exits.remove(e)
		guards.raise(m.exits.partners(e), m.exits.factors[e])
	}
	for {
		g, guardGain := guards.best()
		e, exitGain := exits.best()
		switch {
		case guardGain > 0 && guardGain >= exitGain:
			takeGuard(g, guardGain)
		case exitGain > 0:
			takeExit(e, exitGain)
		default:
			// No single relay gains anything: at the start, and in a small
			// network whenever all that are left conflict with all that are taken.
			g, e, p := m.largest(guards, exits)
			if p == 0 {
				return sum
			}
			takeGuard(g, 0)
			takeExit(e, p)
		}
	}
}

// sums adds up spans of a list. It is a segment tree rather than running
// totals, whose differences would lose a light guard beside a heavy one.
type sums []float64

func newSums(list []float64, term func(float64) float64) sums {
	tree := make(sums, 2*len(list))
	for i, x := range list {
		tree[len(list)+i] = term(x)
	}
	for node := len(list) - 1; node > 0; node-- {
		tree[node] = tree[2*node] + tree[2*node+1]
	}
	return tree
}

func (tree sums) over(spans []span) (sum float64) {
	leaves := int32(len(tree) / 2)
	for _, s := range spans {
		for lo, hi := s.lo+leaves, s.hi+leaves; lo < hi; lo, hi = (lo+1)/2, hi/2 {
			if lo%2 == 1 {
				sum += tree[lo]
			}
			if hi%2 == 1 {
				sum += tree[hi-1]
			}
		}
	}
	return sum
}

package anonymity

import (
	"maps"
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// An Attack is the progress of an attacker who takes whole groups of relays,
// such as families. It holds a path once it has the groups of both ends, which
// may be one group. It starts with the best two groups, and then always takes
// the one that adds most.
type Attack struct {
	// GuessingEntropy is how many groups it must expect to take before it holds a
	// given path. The first two count as taken together.
	GuessingEntropy float64

	held []float64 // by the number of groups taken, less 1
}

// Len returns the number of groups with which the attacker holds every path.
func (a Attack) Len() int { return len(a.held) }

// Held returns the share of paths that the attacker holds with some number of
// groups, which should be two at least.
func (a Attack) Held(groups int) float64 {
	if groups = min(groups, len(a.held)); groups < 1 {
		return 0
	}
	return min(1, a.held[groups-1])
}

// TakeFamilies follows an attacker who takes families, as [Distribution.Families]
// has them. It fails where [Measure] does. Its time grows with the square of the
// number of families, and its memory with the number of conflicts between them.
func TakeFamilies(t *selector.Table, target selector.Target) (Attack, error) {
	return take(t, target, Distribution.byFamily)
}

// TakeGroups is [TakeFamilies] for the groups of relays that share a name, such
// as that of their AS. A relay whose name is "" stands alone.
func TakeGroups(t *selector.Table, target selector.Target, name func(*selector.Relay) string) (Attack, error) {
	return take(t, target, func(d Distribution) grouping { return d.byName(name) })
}

func take(t *selector.Table, target selector.Target, by func(Distribution) grouping) (Attack, error) {
	p, err := newPaths(t, target)
	if err != nil {
		return Attack{}, err
	}
	return newGroupMatrix(p.matrix, t.Network().Relays(), by(p.guards)).attack(), nil
}

// A groupMatrix is a [matrix] summed over groups. The paths between two groups
// are the products of their factors, less those of the pairs that conflict.
type groupMatrix struct {
	guard, exit []float64 // each group's factors, summed
	inner       []float64 // the paths with both ends in the group
	lost        [][]loss  // what conflicts take from its paths with other groups
}

type loss struct {
	other int32
	paths float64
}

func newGroupMatrix(m matrix, relays []selector.Relay, by grouping) *groupMatrix {
	// Groups are numbered in the order of the consensus, which settles ties.
	groups, numbers, count := make([]int32, len(relays)), map[int]int32{}, int32(0)
	atEnd := make([]bool, len(relays))
	for _, end := range slices.Concat(m.guards.members, m.exits.members) {
		atEnd[end.rank] = true
	}
	for index := range relays {
		if !atEnd[index] {
			continue
		}
		key := by.number(&relays[index])
		number, seen := numbers[key]
		if key < 0 || !seen {
			number, numbers[key] = count, count
			count++
		}
		groups[index] = number
	}
	g := &groupMatrix{make([]float64, count), make([]float64, count), make([]float64, count), make([][]loss, count)}
	for _, guard := range m.guards.members {
		g.guard[groups[guard.rank]] += guard.factor
	}
	exits := make([]map[int32]float64, count) // each group's factors, by circle
	for _, exit := range m.exits.members {
		own := groups[exit.rank]
		if g.exit[own] += exit.factor; exits[own] == nil {
			exits[own] = map[int32]float64{}
		}
		exits[own][exit.circle] += exit.factor
	}

	lost := make([]float64, count) // by the guard's group
	for own, factors := range exits {
		if factors == nil {
			continue
		}
		clear(lost)
		for _, circle := range slices.Sorted(maps.Keys(factors)) {
			factor := factors[circle]
			for i, conflict := range m.exits.facing(&m.exits.circles[circle]) {
				if conflict {
					for _, guard := range m.guards.within(i) {
						lost[groups[guard.rank]] += guard.factor * factor
					}
				}
			}
		}
		g.inner[own] = less(g.guard[own]*g.exit[own], lost[own])
		for other, paths := range lost {
			if paths > 0 && other != own {
				g.lost[own] = append(g.lost[own], loss{int32(other), paths})
				g.lost[other] = append(g.lost[other], loss{int32(own), paths})
			}
		}
	}
	return g
}

// less returns a - b, or 0 if that is only rounding.
func less(a, b float64) float64 {
	if !exceeds(a, b) {
		return 0
	}
	return a - b
}

// between stores in row the paths that have one end in a group, by the other end's.
func (g *groupMatrix) between(own int, row []float64) {
	guard, exit := g.guard[own], g.exit[own]
	for other := range row {
		row[other] = guard*g.exit[other] + exit*g.guard[other]
	}
	for _, l := range g.lost[own] {
		row[l.other] = less(row[l.other], l.paths)
	}
}

// bestPair returns the two groups that add most to what the attacker holds, given
// what each would add alone. If only one is left, both are that one.
func (g *groupMatrix) bestPair(gains []float64) (a, b int, gain float64) {
	mostGuard, mostExit, mostGain := slices.Max(g.guard), slices.Max(g.exit), slices.Max(gains)
	row := make([]float64, len(gains))
	for x, alone := range gains {
		if alone < 0 || !exceeds(alone+mostGain+g.guard[x]*mostExit+g.exit[x]*mostGuard, gain) {
			continue
		}
		g.between(x, row)
		for y := x + 1; y < len(gains); y++ {
			if both := alone + gains[y] + row[y]; gains[y] >= 0 && exceeds(both, gain) {
				a, b, gain = x, y, both
			}
		}
	}
	if gain == 0 && mostGain > 0 {
		a = slices.Index(gains, mostGain)
		return a, a, mostGain
	}
	return a, b, gain
}

func (g *groupMatrix) attack() (a Attack) {
	gains, row := slices.Clone(g.inner), make([]float64, len(g.inner))
	var held, gain float64
	var next int // the group with that gain, which is the largest
	take := func(group int, adds float64) {
		held += adds
		a.held = append(a.held, held)
		a.GuessingEntropy += float64(len(a.held)) * adds
		gains[group], gain = math.Inf(-1), 0 // and so it stays, whatever is added
		g.between(group, row)
		for other, paths := range row {
			if gains[other] += paths; exceeds(gains[other], gain) {
				next, gain = other, gains[other]
			}
		}
	}
	for {
		if gain > 0 {
			take(next, gain)
			continue
		}
		// At the start, and whenever no single group adds anything.
		first, second, both := g.bestPair(gains)
		if both == 0 {
			return a
		}
		if first != second {
			take(first, 0)
		}
		take(second, both)
	}
}

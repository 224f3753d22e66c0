package anonymity

import (
	"math"
	"slices"
)

// A matrix is the probability of each pair of a guard and an exit, without the
// pairs: an entry is the product of two factors, or 0 where the two conflict.
type matrix struct {
	guards, exits *side
	entropy       float64 // Shannon's, in bits
}

// newMatrix is given the shares of the two positions as factors, and scales
// those of the exits so that the entries are probabilities. It reports false
// if every pair conflicts.
func newMatrix(guards, exits *side) (matrix, bool) {
	weights, surprises := newLedger(guards), newLedger(guards)
	for _, g := range guards.members {
		weights.add(g, g.factor)
		surprises.add(g, -g.factor*math.Log2(g.factor))
	}
	var total, entropy float64
	for i := range exits.circles {
		members := exits.within(i)
		open := weights.partnersOf(&exits.circles[i])
		surprise := surprises.partnersOf(&exits.circles[i])
		for j, e := range members {
			if open == 0 {
				// A client that finds no guard for its exit draws another exit.
				members[j].factor = 0
				continue
			}
			members[j].factor /= open
			total += e.factor
			entropy += e.factor * (surprise/open - math.Log2(e.factor/open))
		}
	}
	if total == 0 {
		return matrix{}, false
	}
	for i := range exits.members {
		exits.members[i].factor /= total
	}
	return matrix{guards, exits, max(0, entropy/total+math.Log2(total))}, true
}

// guessingEntropy follows the greedy attacker. What a relay would gain the
// attacker is its own factor times the factors of its partners already taken.
func (m matrix) guessingEntropy() float64 {
	guards, exits := newFront(m.guards), newFront(m.exits)
	guards.other, exits.other = exits, guards
	var taken, sum float64
	take := func(f *front, circle int32, gain float64) {
		taken++
		sum += taken * gain
		f.take(circle)
	}
	for {
		// Each bound becomes exact only when it could decide something.
		g, guardGain := guards.gains.best()
		e, exitGain := exits.gains.best()
		switch {
		case guardGain > 0 && guardGain >= exitGain:
			if guards.confirm(g, guardGain) {
				take(guards, g, guardGain)
			}
		case exitGain > 0:
			if exits.confirm(e, exitGain) {
				take(exits, e, exitGain)
			}
		default:
			// No single relay gains anything: at the start, and in a small
			// network whenever all that are left conflict with all that are taken.
			g, e, p := largest(guards, exits)
			if p == 0 {
				return sum
			}
			take(guards, g.circle, 0)
			take(exits, e.circle, p)
		}
	}
}

// A front is the attacker's progress through one side. Only the best member left
// in each circle can be next.
type front struct {
	*side
	other *front
	next  []int32 // by circle, that member
	taken *ledger
	// gains has, by circle, a bound on what that member would gain. It grows with
	// all that is taken of the other side, conflicts or not, and is lowered to the
	// truth when it leads.
	gains *tournament
}

func newFront(s *side) *front {
	f := &front{side: s, next: make([]int32, len(s.circles)), taken: newLedger(s)}
	for i, c := range s.circles {
		f.next[i] = c.lo
	}
	f.gains = newTournament(f.leaders())
	return f
}

// leaders returns the best member of each circle that has any left.
func (f *front) leaders() []member {
	leaders := make([]member, 0, len(f.circles))
	for i, at := range f.next {
		if at < f.circles[i].hi {
			leaders = append(leaders, f.members[at])
		}
	}
	return leaders
}

// confirm reports whether a circle's bound is its gain, and otherwise lowers it.
func (f *front) confirm(circle int32, bound float64) bool {
	m := f.members[f.next[circle]]
	gain := m.factor * f.other.taken.partnersOf(&f.circles[circle])
	if exceeds(bound, gain) {
		f.gains.set(circle, entrant(m, gain))
		return false
	}
	return true
}

func (f *front) take(circle int32) {
	m, c := f.members[f.next[circle]], &f.circles[circle]
	f.taken.add(m, m.factor)
	f.other.gains.raise(m.factor)
	successor := vacant
	if f.next[circle]++; f.next[circle] < c.hi {
		m = f.members[f.next[circle]]
		successor = entrant(m, m.factor*f.other.taken.partnersOf(c))
	}
	f.gains.set(circle, successor)
}

// largest returns the largest entry whose guard and exit are both left.
func largest(guards, exits *front) (guard, exit member, p float64) {
	guardsLeft, exitsLeft := guards.leaders(), exits.leaders()
	if len(guardsLeft) == 0 {
		return guard, exit, 0
	}
	slices.SortFunc(exitsLeft, member.compare)
	heaviest := slices.MinFunc(guardsLeft, member.compare).factor
	for _, e := range exitsLeft {
		if !exceeds(e.factor*heaviest, p) {
			break
		}
		for _, g := range guardsLeft {
			entry := e.factor * g.factor
			tied := e == exit && p > 0 && !exceeds(p, entry)
			if (exceeds(entry, p) || tied && g.rank < guard.rank) && !exits.conflicts(&exits.circles[e.circle], &guards.circles[g.circle]) {
				guard, exit, p = g, e, entry
			}
		}
	}
	return guard, exit, p
}

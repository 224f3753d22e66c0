package anonymity

import "math"

// A tournament keeps the largest of n gains that grow at fixed rates. It is a
// kinetic segment tree: each node knows its winner, and how much growth the
// winner survives, so that raising a whole span visits only its two ends and
// the places where one gain overtakes another.
type tournament struct {
	nodes  []outcome // nodes[1] is the root, and the children of i are 2i and 2i+1
	leaves int32     // a power of two
}

// An outcome is the result of the matches in one subtree.
type outcome struct {
	gain, rate float64 // the winner's
	slack      float64 // the most growth that changes no winner in the subtree
	pending    float64 // growth not yet handed to the children
	winner     int32
	rank       int32 // the winner's
}

// vacant is a leaf that loses every match.
var vacant = outcome{gain: math.Inf(-1), slack: math.Inf(1)}

// newTournament starts every gain at zero.
func newTournament(s side) *tournament {
	rates := s.factors
	t := &tournament{leaves: 1}
	for int(t.leaves) < len(rates) {
		t.leaves *= 2
	}
	t.nodes = make([]outcome, 2*t.leaves)
	for i := range t.leaves {
		t.nodes[t.leaves+i] = vacant
		if int(i) < len(rates) {
			t.nodes[t.leaves+i] = outcome{rate: rates[i], slack: math.Inf(1), winner: i, rank: s.ranks[i]}
		}
	}
	for node := t.leaves - 1; node > 0; node-- {
		t.replay(node)
	}
	return t
}

// best returns the largest gain and its index. The gain is -Inf if none is left.
func (t *tournament) best() (index int32, gain float64) {
	return t.nodes[1].winner, t.nodes[1].gain
}

// holds reports whether a gain has not been removed.
func (t *tournament) holds(index int32) bool { return t.nodes[t.leaves+index].gain >= 0 }

// remove takes one gain out for good.
func (t *tournament) remove(index int32) {
	leaf := t.leaves + index
	for step := t.leaves; step > 1; step /= 2 {
		t.handDown(leaf / step)
	}
	t.nodes[leaf] = vacant
	for node := leaf / 2; node > 0; node /= 2 {
		t.replay(node)
	}
}

// raise adds rate × by to each gain in spans, which are sorted and disjoint.
func (t *tournament) raise(spans []span, by float64) {
	t.raiseBelow(1, span{0, t.leaves}, spans, by)
}

// raiseBelow is given only spans that overlap the node's own.
func (t *tournament) raiseBelow(node int32, own span, spans []span, by float64) {
	if len(spans) == 0 {
		return
	}
	if m := &t.nodes[node]; spans[0].lo <= own.lo && own.hi <= spans[0].hi && by <= m.slack {
		m.grow(by)
		return
	}
	mid := (own.lo + own.hi) / 2
	left := 0
	for left < len(spans) && spans[left].lo < mid {
		left++
	}
	right := left
	if left > 0 && spans[left-1].hi > mid {
		right-- // it lies on both sides
	}
	t.handDown(node)
	t.raiseBelow(2*node, span{own.lo, mid}, spans[:left], by)
	t.raiseBelow(2*node+1, span{mid, own.hi}, spans[right:], by)
	t.replay(node)
}

func (m *outcome) grow(by float64) {
	m.gain += m.rate * by
	m.slack -= by
	m.pending += by
}

func (t *tournament) handDown(node int32) {
	if m := &t.nodes[node]; m.pending != 0 {
		t.nodes[2*node].grow(m.pending)
		t.nodes[2*node+1].grow(m.pending)
		m.pending = 0
	}
}

// replay decides a node, which has nothing pending, from its children.
func (t *tournament) replay(node int32) {
	won, lost := &t.nodes[2*node], &t.nodes[2*node+1]
	if lost.beats(won) {
		won, lost = lost, won
	}
	slack := min(won.slack, lost.slack)
	if exceeds(lost.rate, won.rate) {
		slack = min(slack, (won.gain-lost.gain)/(lost.rate-won.rate))
	}
	t.nodes[node] = outcome{gain: won.gain, rate: won.rate, slack: slack, winner: won.winner, rank: won.rank}
}

// beats orders by gain, then by who is about to lead, then by rank.
func (m *outcome) beats(other *outcome) bool {
	switch {
	case exceeds(m.gain, other.gain):
		return true
	case exceeds(other.gain, m.gain):
		return false
	}
	return exceeds(m.rate, other.rate) || !exceeds(other.rate, m.rate) && m.rank < other.rank
}

// exceeds reports whether a is above b by more than rounding. Relays at a water
// level tie by the thousand, and the order of a sum must not choose among them.
func exceeds(a, b float64) bool { return a > b*(1+1e-12) }

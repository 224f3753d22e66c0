package anonymity

import (
	"math"
	"math/bits"
)

// A tournament keeps the largest of n gains that grow at fixed rates. It is a
// kinetic segment tree: each node knows its winner, and how much growth the
// winner survives, so that raising all gains visits only the places where one
// overtakes another.
type tournament struct {
	nodes  []outcome // nodes[1] is the root, and the children of i are 2i and 2i+1
	leaves int32     // their number, and the index of the first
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

// entrant returns the leaf of a member's circle.
func entrant(m member, gain float64) outcome {
	return outcome{gain: gain, rate: m.factor, slack: math.Inf(1), winner: m.circle, rank: m.rank}
}

// newTournament is given a member of each circle, and starts every gain at zero.
func newTournament(leaders []member) *tournament {
	t := &tournament{leaves: int32(len(leaders)), nodes: make([]outcome, 2*len(leaders))}
	for _, m := range leaders {
		t.nodes[t.leaves+m.circle] = entrant(m, 0)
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

// set replaces one leaf.
func (t *tournament) set(index int32, to outcome) {
	leaf := t.leaves + index
	for shift := bits.Len32(uint32(leaf)) - 1; shift > 0; shift-- {
		t.handDown(leaf >> shift)
	}
	t.nodes[leaf] = to
	for node := leaf / 2; node > 0; node /= 2 {
		t.replay(node)
	}
}

// raise adds rate × by to each gain.
func (t *tournament) raise(by float64) { t.raiseBelow(1, by) }

func (t *tournament) raiseBelow(node int32, by float64) {
	m := &t.nodes[node]
	if by <= m.slack {
		m.grow(by)
		return
	}
	by += m.pending
	t.raiseBelow(2*node, by)
	t.raiseBelow(2*node+1, by)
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

// replay decides a node from its children, which have had all its growth.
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

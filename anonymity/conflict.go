package anonymity

import (
	"cmp"
	"iter"
	"slices"
)

// A side is the guards or the exits of a [matrix], in circles whose members all
// conflict with the same members of the other side.
//
// The circles restate the network's Conflict, which can only be asked about
// one pair at a time. The tests hold the two together.
type side struct {
	members []member // circle by circle, and in each the best first
	circles []circle
	other   *side
	roster  *roster
}

type member struct {
	factor       float64
	rank         int32 // its Relay.Index; of those that tie, the lowest is taken first
	seat, circle int32
}

type circle struct {
	lo, hi int32 // its members
	place  place
	// relatives are the seats of the other side that conflict by family and not
	// by place, in order.
	relatives []int32
}

// newSides lines up the guards and the exits, with their shares as factors.
func newSides(guards, exits Distribution) (g, e *side) {
	r := newRoster(guards, exits)
	ends := [2]*gathering{newGathering(r, len(guards.held)), newGathering(r, len(exits.held))}
	var all, facing []int32
	for at := range int32(len(r.seats)) {
		all = r.relatives(all[:0], at)
		for end, share := range r.seats[at].shares {
			if share > 0 {
				facing = slices.DeleteFunc(append(facing[:0], all...), func(i int32) bool { return r.seats[i].shares[1-end] == 0 })
				ends[end].add(at, share, facing)
			}
		}
	}
	g, e = ends[0].lineUp(), ends[1].lineUp()
	g.other, e.other = e, g
	return g, e
}

// A gathering sorts the members of a side into circles, seat by seat.
type gathering struct {
	side
	leaders []member // by circle, its best member
	byPlace []int32  // 1 + the circle of those without relatives, by their place
	family  []int32  // the latest circles with relatives, which those of the same family may join
}

// maxLookBack bounds the search for a circle to join. A miss costs only time.
const maxLookBack = 16

func newGathering(r *roster, size int) *gathering {
	return &gathering{
		side:    side{roster: r, members: make([]member, 0, size), circles: make([]circle, 0, size)},
		leaders: make([]member, 0, size), byPlace: make([]int32, r.numbers),
	}
}

func (g *gathering) add(at int32, share float64, relatives []int32) {
	s := &g.roster.seats[at]
	fresh := int32(len(g.circles))
	m := member{share, s.rank, at, fresh}
	if len(relatives) == 0 {
		known := &g.byPlace[cmp.Or(s.place.pair, s.place.subnet)]
		*known = cmp.Or(*known, fresh+1)
		m.circle = *known - 1
	} else if i := slices.IndexFunc(g.family, func(c int32) bool {
		return g.circles[c].place == s.place && slices.Equal(g.circles[c].relatives, relatives)
	}); i >= 0 {
		m.circle = g.family[i]
	} else {
		g.family = append(g.family[max(0, len(g.family)+1-maxLookBack):], fresh)
	}
	if m.circle == fresh {
		g.circles, g.leaders = append(g.circles, circle{place: s.place, relatives: slices.Clone(relatives)}), append(g.leaders, m)
	} else if m.compare(g.leaders[m.circle]) < 0 {
		g.leaders[m.circle] = m
	}
	g.circles[m.circle].hi++ // for now, its size
	g.members = append(g.members, m)
}

// lineUp puts the circles in the order of their best members, which is about
// that in which an attacker comes to them.
func (g *gathering) lineUp() *side {
	s := &side{roster: g.roster, members: make([]member, len(g.members)), circles: make([]circle, len(g.circles))}
	slices.SortFunc(g.leaders, member.compare)
	moved := make([]int32, len(g.circles))
	var next int32
	for i, leader := range g.leaders {
		c := g.circles[leader.circle]
		s.circles[i], moved[leader.circle] = circle{next, next, c.place, c.relatives}, int32(i)
		next += c.hi
	}
	for _, m := range g.members {
		m.circle = moved[m.circle]
		c := &s.circles[m.circle]
		s.members[c.hi] = m
		c.hi++
	}
	for i := range s.circles {
		slices.SortFunc(s.within(i), member.compare)
	}
	return s
}

func (s *side) within(circle int) []member {
	return s.members[s.circles[circle].lo:s.circles[circle].hi]
}

// compare puts the heavier first, and then the one listed first.
func (m member) compare(other member) int {
	switch {
	case exceeds(m.factor, other.factor):
		return -1
	case exceeds(other.factor, m.factor):
		return 1
	}
	return cmp.Compare(m.rank, other.rank)
}

// conflicts reports whether c conflicts with a circle of the other side.
func (s *side) conflicts(c, other *circle) bool {
	if len(c.relatives) > 0 && len(other.relatives) > 0 {
		if _, related := slices.BinarySearch(c.relatives, s.other.members[other.lo].seat); related {
			return true
		}
	}
	return c.place.meets(other.place)
}

// facing yields the circles of the other side, and whether c conflicts with each.
func (s *side) facing(c *circle) iter.Seq2[int, bool] {
	return func(yield func(int, bool) bool) {
		for i := range s.other.circles {
			if !yield(i, s.conflicts(c, &s.other.circles[i])) {
				return
			}
		}
	}
}

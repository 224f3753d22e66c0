package anonymity

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A lineup is the relays of one position, ordered so that those who conflict
// with any one relay stand in a few spans: a /16 is one span however many
// relays it holds, and an IPv6 /32 is one in each /16.
//
// The spans restate [selector.Network.Conflict], which can only be asked about
// one pair at a time. The tests hold the two together.
type lineup struct {
	net      *selector.Network
	members  []member
	places   []int32 // by Relay.Index, its index in members, or -1
	subnets  map[uint16]span
	prefixes map[prefix][]span

	known           map[circle][]span // the partners found so far for relays in families
	conflicts, rest []span            // reused by partnersOf
}

type member struct {
	order  uint64 // its /16, then its prefix
	family int32
	index  int32 // in the network
}

// A circle is all that decides whom a relay conflicts with. A family of hundreds
// has only a few.
type circle struct {
	subnet uint16
	prefix prefix
	family string // the indexes of the relay and those related to it, in order
}

// A prefix is an IPv6 /32 plus 1, or 0 for none.
type prefix uint64

func prefixOf(r *selector.Relay) prefix {
	if !r.IPv6.Addr().Is6() {
		return 0
	}
	addr := r.IPv6.Addr().As16()
	return prefix(binary.BigEndian.Uint32(addr[:])) + 1
}

// newSides lines up the guards and the exits, with their shares as factors.
func newSides(guards, exits Distribution) (guardSide, exitSide side) {
	families := guards.net.Families()
	g, e := newLineup(guards, families), newLineup(exits, families)
	return g.facing(e, guards), e.facing(g, exits)
}

func newLineup(d Distribution, families []int) *lineup {
	l := &lineup{
		net:      d.net,
		members:  make([]member, len(d.held)),
		places:   slices.Repeat([]int32{-1}, len(families)),
		subnets:  map[uint16]span{},
		prefixes: map[prefix][]span{},
		known:    map[circle][]span{},
	}
	const prefixBits = 33
	for i, r := range d.held {
		l.members[i] = member{uint64(l.net.Subnet(r))<<prefixBits | uint64(prefixOf(r)), int32(families[r.Index]), int32(r.Index)}
	}
	slices.SortFunc(l.members, func(a, b member) int {
		if a.order != b.order {
			return cmp.Compare(a.order, b.order)
		}
		return cmp.Or(cmp.Compare(a.family, b.family), cmp.Compare(a.index, b.index))
	})
	for i, m := range l.members {
		l.places[m.index] = int32(i)
	}
	if !l.net.DistinctSubnets() {
		return l
	}
	// Each pass of the loop takes the members that share both /16 and prefix.
	for s := (span{}); int(s.lo) < len(l.members); s.lo = s.hi {
		order := l.members[s.lo].order
		for int(s.hi) < len(l.members) && l.members[s.hi].order == order {
			s.hi++
		}
		subnet, p := uint16(order>>prefixBits), prefix(order&(1<<prefixBits-1))
		if p != 0 {
			l.prefixes[p] = append(l.prefixes[p], s)
		}
		whole, seen := l.subnets[subnet]
		if !seen {
			whole.lo = s.lo
		}
		l.subnets[subnet] = span{whole.lo, s.hi}
	}
	return l
}

// facing returns l as the side of a matrix whose other side is other.
func (l *lineup) facing(other *lineup, d Distribution) side {
	relays := l.net.Relays()
	factors, ranks := make([]float64, len(l.members)), make([]int32, len(l.members))
	for i, m := range l.members {
		factors[i], ranks[i] = d.shares[m.index], m.index
	}
	return side{factors, ranks, func(i int32) []span { return other.partnersOf(&relays[l.members[i].index]) }}
}

// partnersOf returns the members that may share a path with r.
func (l *lineup) partnersOf(r *selector.Relay) []span {
	family := l.net.Related(r)
	at, _ := slices.BinarySearch(family, int32(r.Index))
	if family = slices.Insert(family, at, int32(r.Index)); len(family) == 1 {
		return l.findPartners(r, family)
	}
	packed, _ := binary.Append(nil, binary.LittleEndian, family) // it fails only for other types
	key := circle{l.net.Subnet(r), prefixOf(r), string(packed)}
	partners, seen := l.known[key]
	if !seen {
		partners = slices.Clone(l.findPartners(r, family))
		l.known[key] = partners
	}
	return partners
}

// findPartners is given r's family with r in it.
func (l *lineup) findPartners(r *selector.Relay, family []int32) []span {
	l.conflicts = append(l.conflicts[:0], l.prefixes[prefixOf(r)]...)
	subnet := l.subnets[l.net.Subnet(r)]
	if subnet.lo < subnet.hi {
		l.conflicts = append(l.conflicts, subnet)
	}
	for _, index := range family {
		if at := l.places[index]; at >= 0 && (at < subnet.lo || at >= subnet.hi) {
			l.conflicts = append(l.conflicts, span{at, at + 1})
		}
	}
	slices.SortFunc(l.conflicts, func(a, b span) int { return cmp.Compare(a.lo, b.lo) })

	l.rest = complement(l.rest[:0], l.conflicts, int32(len(l.members)))
	return l.rest
}

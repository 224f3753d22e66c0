package anonymity

import (
	"slices"

	"github.com/waterfill/waterfill/internal/toraddr"
	"github.com/waterfill/waterfill/selector"
)

// A roster seats the relays at either end of a path, family by family, so that
// what is read together lies together in memory.
type roster struct {
	net     *selector.Network
	seats   []seat
	seatOf  []int32 // by Relay.Index, or -1
	numbers int32   // how many numbers places have, with 0
}

type seat struct {
	shares [2]float64 // as guard and as exit
	place  place
	rank   int32 // its Relay.Index
	hasKin bool
}

// A place is an IPv4 /16, an IPv6 /32, and the pair of them, each by a number.
// Number 0 stands for none, and conflicts with nothing.
type place struct{ subnet, prefix, pair int32 }

func (p place) meets(q place) bool {
	return p.subnet == q.subnet && p.subnet != 0 || p.prefix == q.prefix && p.prefix != 0
}

func newRoster(guards, exits Distribution) *roster {
	r := &roster{net: guards.net, numbers: 1}
	families := r.net.Families()
	seated := func(i int) bool { return guards.shares[i] > 0 || exits.shares[i] > 0 }
	type block struct{ next, size int32 }
	blocks := make([]block, len(families)) // by label
	for i, label := range families {
		if seated(i) {
			blocks[label].size++
		}
	}
	var count int32
	for label := range blocks {
		blocks[label].next = count
		count += blocks[label].size
	}
	r.seats, r.seatOf = make([]seat, count), slices.Repeat([]int32{-1}, len(families))
	locate, relays := r.locator(), r.net.Relays()
	for i, label := range families {
		if b := &blocks[label]; seated(i) {
			r.seats[b.next] = seat{[2]float64{guards.shares[i], exits.shares[i]}, locate(&relays[i]), int32(i), b.size > 1}
			r.seatOf[i] = b.next
			b.next++
		}
	}
	return r
}

// locator returns a function that numbers places as it meets them.
func (r *roster) locator() func(*selector.Relay) place {
	if !r.net.DistinctSubnets() {
		return func(*selector.Relay) place { return place{} }
	}
	fresh := func() int32 {
		r.numbers++
		return r.numbers - 1
	}
	subnets := new([1 << 16]int32)
	// Most prefixes lie in one /16, so the first pair is kept with its prefix.
	prefixes, pairs := map[uint32]place{}, map[place]int32{}
	return func(relay *selector.Relay) place {
		subnet := &subnets[r.net.Subnet(relay)]
		if *subnet == 0 {
			*subnet = fresh()
		}
		if !relay.IPv6.Addr().Is6() {
			return place{subnet: *subnet}
		}
		prefix := toraddr.Subnet(relay.IPv6.Addr())
		p, seen := prefixes[prefix]
		if !seen {
			p = place{*subnet, fresh(), fresh()}
			prefixes[prefix] = p
		}
		if p.subnet != *subnet {
			key := place{subnet: *subnet, prefix: p.prefix}
			if pairs[key] == 0 {
				pairs[key] = fresh()
			}
			p.subnet, p.pair = *subnet, pairs[key]
		}
		return p
	}
}

// relatives appends, in order, the seats that conflict with one by family or by
// being that one, and not by place.
func (r *roster) relatives(list []int32, own int32) []int32 {
	s := &r.seats[own]
	if !s.place.meets(s.place) {
		list = append(list, own)
	}
	if !s.hasKin {
		return list
	}
	for _, index := range r.net.Related(&r.net.Relays()[s.rank]) {
		if other := r.seatOf[index]; other >= 0 && !r.seats[other].place.meets(s.place) {
			list = append(list, other)
		}
	}
	slices.Sort(list)
	return list
}

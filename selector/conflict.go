package selector

import "github.com/waterfill/waterfill/internal/toraddr"

// Conflict reports whether two relays may not share a path: they are the same
// relay, in one IPv4 /16 or IPv6 /32, or in one family. The relation is
// symmetric but not transitive. A relay of another network is looked up in this
// one, and if it has left, it conflicts with every relay.
func (n *Network) Conflict(a, b *Relay) bool {
	if !n.owns(a) || !n.owns(b) {
		if a, b = n.current(a, Middle), n.current(b, Middle); a == nil || b == nil {
			return true
		}
	}
	return n.conflict(a, b)
}

func (n *Network) conflict(a, b *Relay) bool {
	return (a.badge ^ b.badge).hasZero() && n.confirmConflict(a, b)
}

func (n *Network) confirmConflict(a, b *Relay) bool {
	if a.subnet == b.subnet && a.subnet != 0 || a.subnetV6 == b.subnetV6 && a.subnetV6 != 0 {
		if !n.rules.AllowSameSubnet {
			return true
		}
	}
	return a.family == b.family && (a.self == b.self || n.kin.related(a.self, b.self))
}

// A badge is 16 bits each of a relay's /16, its IPv6 /32 and its family. Relays
// whose badges differ in all three cannot conflict, which settles nearly every pair.
type badge uint64

func (r *Relay) makeBadge() {
	prefix := uint16(r.subnetV6 ^ r.subnetV6>>16)
	if r.subnetV6 == 0 {
		prefix = uint16(r.family) // anything that seldom matches will do
	}
	r.badge = badge(uint16(r.subnet)) | badge(prefix)<<16 | badge(uint16(r.family))<<32
}

// hasZero reports whether any of the three parts is 0.
func (b badge) hasZero() bool {
	const lows, highs = 0x0001_0001_0001, 0x8000_8000_8000
	return (b-lows)&^b&highs != 0
}

// DistinctSubnets reports whether relays in one subnet conflict.
func (n *Network) DistinctSubnets() bool { return !n.rules.AllowSameSubnet }

// Subnet returns the first two bytes of r's IPv4 address: its /16.
func (n *Network) Subnet(r *Relay) uint16 { return uint16(r.subnet - 1) }

func (r *Relay) placeInSubnets() {
	if a := r.Addr.Addr().Unmap(); a.Is4() {
		r.subnet = toraddr.Subnet(a) + 1
	}
	if a := r.IPv6.Addr(); a.Is6() {
		r.subnetV6 = uint64(toraddr.Subnet(a)) + 1
	}
}

package selector

import "encoding/binary"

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
	if a.subnet == b.subnet && a.subnet != 0 || a.subnetV6 == b.subnetV6 && a.subnetV6 != 0 {
		if !n.rules.AllowSameSubnet {
			return true
		}
	}
	return a.family == b.family && (a.self == b.self || n.kin.related(a.self, b.self))
}

// DistinctSubnets reports whether relays in one subnet conflict.
func (n *Network) DistinctSubnets() bool { return !n.rules.AllowSameSubnet }

// Subnet returns the first two bytes of r's IPv4 address: its /16.
func (n *Network) Subnet(r *Relay) uint16 { return uint16(r.subnet - 1) }

func (r *Relay) placeInSubnets() {
	if a := r.Addr.Addr().Unmap(); a.Is4() {
		b := a.As4()
		r.subnet = uint32(binary.BigEndian.Uint16(b[:])) + 1
	}
	if a := r.IPv6.Addr(); a.Is6() {
		b := a.As16()
		r.subnetV6 = uint64(binary.BigEndian.Uint32(b[:])) + 1
	}
}

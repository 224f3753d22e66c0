// Package toraddr holds tor's rules about addresses: which are private, which lie
// too close together for one path, and how a torrc names some ([ParsePattern]).
package toraddr

import (
	"encoding/binary"
	"net/netip"
	"slices"
)

// Subnet returns the IPv4 /16 or the IPv6 /32 of an address, as its leading bytes.
// Two relays in one subnet do not share a path. Compare only those of one family.
func Subnet(addr netip.Addr) uint32 {
	if addr.Is4() {
		b := addr.As4()
		return uint32(binary.BigEndian.Uint16(b[:]))
	}
	b := addr.As16()
	return binary.BigEndian.Uint32(b[:])
}

var internalNets = prefixes("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16",
	"172.16.0.0/12", "192.168.0.0/16", "::/127", "fc00::/7", "fe80::/10", "fec0::/10")

// IsInternal reports whether tor calls an address private.
func IsInternal(addr netip.Addr) bool { return contains(internalNets, addr.Unmap().WithZone("")) }

func prefixes(list ...string) []netip.Prefix {
	nets := make([]netip.Prefix, len(list))
	for i, s := range list {
		nets[i] = netip.MustParsePrefix(s)
	}
	return nets
}

func contains(nets []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(nets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

package selector

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
)

// A NodeSet is a list of relays as a torrc gives it. The zero value is empty.
type NodeSet struct {
	items      []string
	identities map[consensusparse.Fingerprint]bool
	nicknames  map[string]bool // lower case
	countries  []string        // lower case; "??" is the unknown country
	patterns   []addrPattern
}

var (
	// As in tor, a nickname after the fingerprint is allowed and ignored.
	identityItem = regexp.MustCompile(`^\$?([0-9A-Fa-f]{40})(?:[~=][0-9A-Za-z]{1,19})?$`)
	nicknameItem = regexp.MustCompile(`^[0-9A-Za-z]{1,19}$`)
	countryItem  = regexp.MustCompile(`^\{([0-9A-Za-z?]{2})\}$`)
	patternItem  = regexp.MustCompile(`^(\*[46]?|[0-9.]+|\[[0-9A-Fa-f:.]+\])(?:/([0-9.]+))?(?::(?:\*|([0-9]+)(?:-([0-9]+))?))?$`)
)

// ParseNodeSet reads a comma-separated list of fingerprints, nicknames, country
// codes such as "{de}", and address patterns such as "192.0.2.0/24:443". Where
// tor would skip an item with a warning, ParseNodeSet fails: a limit that is
// silently dropped protects nobody.
//
// As in tor, a pattern meets only the IPv4 address and port of a listed relay.
// One for IPv6 can match only a bridge.
func ParseNodeSet(list string) (NodeSet, error) {
	s := NodeSet{identities: map[consensusparse.Fingerprint]bool{}, nicknames: map[string]bool{}}
	for item := range strings.SplitSeq(list, ",") {
		if item = strings.TrimSpace(item); item == "" {
			continue
		}
		if err := s.add(item); err != nil {
			return NodeSet{}, fmt.Errorf("node list item %q: %w", item, err)
		}
		s.items = append(s.items, item)
	}
	return s, nil
}

func (s *NodeSet) add(item string) error {
	if m := identityItem.FindStringSubmatch(item); m != nil {
		id, err := consensusparse.ParseFingerprint(m[1])
		s.identities[id] = true
		return err
	}
	if nicknameItem.MatchString(item) {
		s.nicknames[strings.ToLower(item)] = true
		return nil
	}
	if m := countryItem.FindStringSubmatch(item); m != nil {
		s.countries = append(s.countries, strings.ToLower(m[1]))
		return nil
	}
	if m := patternItem.FindStringSubmatch(item); m != nil {
		p, err := parseAddrPattern(m[1], m[2], m[3], m[4])
		s.patterns = append(s.patterns, p)
		return err
	}
	return errors.New("want a fingerprint, a nickname, a country such as {de}, or an address pattern")
}

// IsZero reports whether the list has no items.
func (s NodeSet) IsZero() bool { return len(s.items) == 0 }

// NeedsCountries reports whether the list names a country.
func (s NodeSet) NeedsCountries() bool { return len(s.countries) > 0 }

// String returns the list in torrc form.
func (s NodeSet) String() string { return strings.Join(s.items, ",") }

// orUnknown adds the relays that cannot be placed, if the list names a country.
func (s NodeSet) orUnknown() NodeSet {
	if s.NeedsCountries() {
		s.countries = slices.Concat(s.countries, []string{"??", "a1"}) // the latter is for anonymous proxies
	}
	return s
}

// lists reports whether s holds a node of the network.
func (n *Network) lists(s *NodeSet, r *Relay) bool {
	if len(s.items) == 0 {
		return false
	}
	if s.identities[r.Identity] || len(s.nicknames) > 0 && s.nicknames[strings.ToLower(r.Nickname)] {
		return true
	}
	for _, p := range s.patterns {
		if p.matches(r.Addr) || n.isBridge(r) && p.matches(r.IPv6) {
			return true
		}
	}
	if len(s.countries) == 0 {
		return false
	}
	// Tor places a relay by its IPv4 address. Only a bridge can lack one.
	addr := r.Addr.Addr()
	if !addr.IsValid() {
		addr = r.IPv6.Addr()
	}
	code := strings.ToLower(n.rules.Country(addr))
	if code == "" {
		code = "??"
	}
	return slices.Contains(s.countries, code)
}

// An addrPattern matches ORPorts.
type addrPattern struct {
	prefix netip.Prefix // the zero Prefix matches both address families
	lo, hi uint16
}

func (p addrPattern) matches(a netip.AddrPort) bool {
	return a.IsValid() && p.lo <= a.Port() && a.Port() <= p.hi && (!p.prefix.IsValid() || p.prefix.Contains(a.Addr()))
}

func parseAddrPattern(host, mask, lo, hi string) (p addrPattern, err error) {
	if p.prefix, err = parsePrefix(host, mask); err != nil {
		return p, err
	}
	if lo == "" {
		p.hi = 65535
		return p, nil
	}
	if hi == "" {
		hi = lo
	}
	first, errLo := strconv.ParseUint(lo, 10, 16)
	last, errHi := strconv.ParseUint(hi, 10, 16)
	if errLo != nil || errHi != nil || first > last {
		return p, errors.New("bad port range")
	}
	p.lo, p.hi = uint16(first), uint16(last)
	return p, nil
}

func parsePrefix(host, mask string) (netip.Prefix, error) {
	if host[0] == '*' && mask != "" {
		return netip.Prefix{}, errors.New("a wildcard takes no mask")
	}
	switch host {
	case "*":
		return netip.Prefix{}, nil
	case "*4":
		return netip.IPv4Unspecified().Prefix(0)
	case "*6":
		return netip.IPv6Unspecified().Prefix(0)
	}
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	if err != nil {
		return netip.Prefix{}, err
	}
	if mask == "" {
		return addr.Prefix(addr.BitLen())
	}
	if n, err := strconv.Atoi(mask); err == nil {
		return addr.Prefix(n)
	}
	if quad, err := netip.ParseAddr(mask); err == nil && addr.Is4() {
		m := binary.BigEndian.Uint32(quad.AsSlice())
		if n := bits.OnesCount32(m); n == bits.LeadingZeros32(^m) {
			return addr.Prefix(n)
		}
	}
	return netip.Prefix{}, errors.New("bad mask")
}

package selector

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/toraddr"
)

// A NodeSet is a list of relays as a torrc gives it. The zero value is empty.
type NodeSet struct {
	items      []string
	identities map[consensusparse.Fingerprint]bool
	nicknames  map[string]bool // lower case
	countries  []string        // lower case; "??" is the unknown country
	patterns   []toraddr.Pattern
}

var (
	// As in tor, a nickname after the fingerprint is allowed and ignored.
	identityItem = regexp.MustCompile(`^\$?([0-9A-Fa-f]{40})(?:[~=][0-9A-Za-z]{1,19})?$`)
	nicknameItem = regexp.MustCompile(`^[0-9A-Za-z]{1,19}$`)
	countryItem  = regexp.MustCompile(`^\{([0-9A-Za-z?]{2})\}$`)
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
	if strings.ContainsAny(item, ".:*") {
		p, err := toraddr.ParsePattern(item)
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
		if p.Matches(r.Addr) || n.isBridge(r) && p.Matches(r.IPv6) {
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

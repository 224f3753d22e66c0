package selector

import (
	"errors"
	"fmt"
	"net/netip"

	"github.com/waterfill/waterfill/consensusparse"
)

// Rules are the user's limits on paths, named after the torrc options that they
// mirror. All are hard limits. The zero value is tor's default configuration.
type Rules struct {
	// ExcludeNodes bars relays from every position, and wins over the other sets.
	ExcludeNodes, ExcludeExitNodes NodeSet

	// Each of these, unless it is empty, holds the only relays for its position.
	EntryNodes, MiddleNodes, ExitNodes NodeSet

	// NodeFamilies are sets whose members never share a path.
	NodeFamilies []NodeSet

	// Country returns an address's two-letter country code, or "" if it is
	// unknown. It is required if a set names a country.
	Country func(netip.Addr) string

	// AllowUnknownCountry is tor's "GeoIPExcludeUnknown 0". Without it, an exclusion
	// that names a country also bars the relays whose country is unknown.
	AllowUnknownCountry bool

	// Reachable reports whether a first hop can be connected to. Nil allows all.
	Reachable func(*Relay) bool

	// LongLivedPorts need Stable relays. Nil means tor's list, and empty none.
	LongLivedPorts []uint16

	// AllowSameSubnet is tor's "EnforceDistinctSubnets 0".
	AllowSameSubnet bool

	// UseBridges makes the first hop one of Bridges, always.
	UseBridges bool
	Bridges    []Bridge

	// UseGuardFraction overrides the consensus parameter of that name.
	UseGuardFraction *bool

	// PathsNeeded is tor's PathsNeededToBuildCircuits, from 0.25 to 0.95: see
	// [Network.Coverage]. Zero leaves it to the consensus.
	PathsNeeded float64

	// AssumeDescriptors is for the study of archives, never for a live client.
	// A relay whose descriptor is missing counts as usable and has no family. If
	// its policy is unknown, it allows every port when it has the Exit flag. No
	// draw then fails with [ErrFewDescriptors].
	AssumeDescriptors bool
}

// A Bridge is a first hop that the user names, and the consensus need not list.
type Bridge struct {
	Identity   consensusparse.Fingerprint
	Addr, IPv6 netip.AddrPort
	Nickname   string
	Descriptor *consensusparse.Descriptor // nil until fetched; the bridge is passed over until then
}

var defaultLongLivedPorts = []uint16{21, 22, 706, 1863, 5050, 5190, 5222, 5223, 6523, 6667, 6697, 8300}

// check refuses rules that could not be honoured.
func (r *Rules) check() error {
	if r.UseBridges && !r.EntryNodes.IsZero() {
		return errors.New("UseBridges and EntryNodes cannot both be set")
	}
	if r.Country != nil {
		return nil
	}
	sets := []NodeSet{r.ExcludeNodes, r.ExcludeExitNodes, r.EntryNodes, r.MiddleNodes, r.ExitNodes}
	for _, s := range append(sets, r.NodeFamilies...) {
		if s.NeedsCountries() {
			return fmt.Errorf("the node list %q names a country, but no country database is set", s)
		}
	}
	return nil
}

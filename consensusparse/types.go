package consensusparse

import (
	"encoding/hex"
	"fmt"
	"net/netip"
	"strings"
	"time"
)

// A Fingerprint is the SHA-1 digest of an RSA identity key.
type Fingerprint [20]byte

// ParseFingerprint reads 40 hex digits, with or without a leading "$".
func ParseFingerprint(s string) (Fingerprint, error) {
	var f Fingerprint
	b, err := hex.DecodeString(strings.TrimPrefix(s, "$"))
	if err != nil || len(b) != len(f) {
		return f, fmt.Errorf("%q is not a fingerprint: want 40 hex digits", s)
	}
	return Fingerprint(b), nil
}

// String returns 40 upper-case hex digits.
func (f Fingerprint) String() string { return fmt.Sprintf("%X", f[:]) }

// A Digest names a descriptor: SHA-256 for a microdescriptor, and SHA-1
// followed by zeros for a server descriptor.
type Digest [32]byte

// A Flavor is one of the two forms in which a consensus is published.
type Flavor uint8

// The flavours.
const (
	NS Flavor = iota
	Microdesc
)

// Flags is a set of status flags.
type Flags uint32

// The status flags.
const (
	Authority Flags = 1 << iota
	BadExit
	Exit
	Fast
	Guard
	HSDir
	MiddleOnly
	Named
	NoEdConsensus
	Running
	Stable
	StaleDesc
	Sybil
	Unnamed
	V2Dir
	Valid
)

// Has reports whether f holds every flag in want.
func (f Flags) Has(want Flags) bool { return f&want == want }

// A WeightKey names a bandwidth weight, in the footer or on a wfbw line.
type WeightKey uint8

// The weights, in the order in which a footer lists them.
const (
	Wbd WeightKey = iota
	Wbe
	Wbg
	Wbm
	Wdb
	Web
	Wed
	Wee
	Weg
	Wem
	Wgb
	Wgd
	Wgg
	Wgm
	Wmb
	Wmd
	Wme
	Wmg
	Wmm
	numWeights
)

// Weights holds some or all of the bandwidth weights. The zero value holds
// none, and values can be compared with ==.
type Weights struct {
	values [numWeights]int32
	has    uint32
}

// Get returns a weight, and whether it is present.
func (w *Weights) Get(k WeightKey) (int32, bool) { return w.values[k], w.has&(1<<k) != 0 }

// Set stores a weight.
func (w *Weights) Set(k WeightKey, v int32) { w.values[k], w.has = v, w.has|1<<k }

// RelayWeights are the Waterfilling weights published for one relay, as written.
type RelayWeights struct {
	Weights
	bad uint32
}

// Malformed reports whether k was given twice, or not as an integer.
func (w *RelayWeights) Malformed(k WeightKey) bool { return w.bad&(1<<k) != 0 }

// A Param is one item of the params line.
type Param struct {
	Name  string
	Value int32
}

// Params are the network parameters, sorted by name.
type Params []Param

// Get returns a parameter clamped to lo..hi, or def if it is absent.
func (ps Params) Get(name string, def, lo, hi int32) int32 {
	for _, p := range ps {
		if p.Name == name {
			return min(max(p.Value, lo), hi)
		}
	}
	return def
}

// A Policy is a summary of an exit policy. The zero value rejects every port.
type Policy struct{}

// Allows reports whether the policy accepts port.
func (p Policy) Allows(port uint16) bool { return false }

// RejectsAll reports whether the policy accepts no port.
func (p Policy) RejectsAll() bool { return true }

// Protocols is a list of subprotocol versions. It is empty if the line is absent.
type Protocols string

// Supports reports whether the list holds a version of a subprotocol.
func (p Protocols) Supports(name string, version int) bool { return false }

// A Relay is one entry of a consensus.
type Relay struct {
	Nickname         string
	Identity         Fingerprint
	Digest           Digest
	Addr             netip.AddrPort // IPv4 address and ORPort
	IPv6             netip.AddrPort // the first IPv6 ORPort, if any
	Flags            Flags
	Version          string
	Protocols        Protocols
	Bandwidth        uint32
	HasBandwidth     bool
	GuardFraction    uint8
	HasGuardFraction bool
	Policy           Policy
	HasPolicy        bool
	Weights          *RelayWeights // nil if none are published
}

// A Consensus is a network-status consensus of either flavour.
type Consensus struct {
	Flavor                             Flavor
	Method                             int
	ValidAfter, FreshUntil, ValidUntil time.Time
	Params                             Params
	Relays                             []Relay // in rising order of identity
	Weights                            Weights // the footer's
}

// A FamilyMember is one entry of a family line: an identity, a nickname, or
// (in a server descriptor) both, which must then both match.
type FamilyMember struct {
	Identity Fingerprint // zero if the entry is a nickname
	Nickname string
}

// A FamilyID names a family by its key.
type FamilyID string

// A Descriptor is what microdescriptors and server descriptors have in common.
type Descriptor struct {
	Digest             Digest
	HasNtorKey         bool
	Policy, PolicyIPv6 Policy
	Family             []FamilyMember
	FamilyIDs          []FamilyID
}

// A Directory is a consensus with the descriptors of its relays.
type Directory struct {
	Consensus *Consensus
	// Descriptors is nil, or parallel to Consensus.Relays with nil for each
	// relay whose descriptor is missing.
	Descriptors []*Descriptor
}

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

// MarshalText implements [encoding.TextMarshaler].
func (f Fingerprint) MarshalText() ([]byte, error) { return []byte(f.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (f *Fingerprint) UnmarshalText(b []byte) (err error) {
	*f, err = ParseFingerprint(string(b))
	return err
}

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

// String returns "ns" or "microdesc".
func (f Flavor) String() string {
	if f == Microdesc {
		return "microdesc"
	}
	return "ns"
}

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

// A Relay is one entry of a consensus.
type Relay struct {
	Nickname         string
	Identity         Fingerprint
	Digest           Digest // of its descriptor, of the kind that the flavour uses
	Flags            Flags
	Addr             netip.AddrPort // IPv4 address and ORPort
	IPv6             netip.AddrPort // the first IPv6 ORPort, if any
	Published        time.Time      // a constant in the microdesc flavour from method 33 on
	Version          string         // such as "Tor 0.4.9.9"
	Protocols        Protocols
	Policy           Policy        // the ns flavour only
	Weights          *RelayWeights // nil if none are published
	Bandwidth        uint32        // the consensus weight, nominally in kB/s
	DirPort          uint16        // 0 if none
	GuardFraction    uint8         // per cent
	HasBandwidth     bool
	HasGuardFraction bool
	HasPolicy        bool
	Unmeasured       bool // Bandwidth is the relay's own claim, capped
}

// A Consensus is a network-status consensus of either flavour.
type Consensus struct {
	Flavor                             Flavor
	Method                             int
	ValidAfter, FreshUntil, ValidUntil time.Time
	VoteDelay, DistDelay               time.Duration
	ClientVersions, ServerVersions     []string // the recommended versions of tor
	KnownFlags                         []string // also those that Flags has no name for

	RecommendedClientProtocols, RequiredClientProtocols Protocols
	RecommendedRelayProtocols, RequiredRelayProtocols   Protocols

	Params                                Params
	PreviousSharedRand, CurrentSharedRand *SharedRand // nil if absent or malformed
	Sources                               []Source
	Relays                                []Relay // in rising order of identity
	Weights                               Weights // the footer's
	Signatures                            []Signature

	// The digests of the signed text, for the algorithms that Signatures use.
	digests [numAlgorithms][]byte
}

// A SharedRand is a random value on which the authorities agreed.
type SharedRand struct {
	Reveals int // how many of them contributed
	Value   [32]byte
}

// A Source is an authority whose vote went into a consensus.
type Source struct {
	DirAuthority
	Host       string
	Addr       netip.AddrPort // IPv4 address and ORPort
	DirPort    uint16
	Contact    string // free text, not always UTF-8
	VoteDigest [20]byte
}

// A DirAuthority is a directory authority.
type DirAuthority struct {
	Nickname string
	Identity Fingerprint // of its v3 identity key, which is not its key as a relay
}

// An Algorithm is the hash function of a signature.
type Algorithm uint8

// The algorithms. Signatures that use any other are skipped.
const (
	SHA1 Algorithm = iota
	SHA256
	numAlgorithms
)

// String returns "sha1" or "sha256".
func (a Algorithm) String() string {
	if a == SHA256 {
		return "sha256"
	}
	return "sha1"
}

// A Signature is an authority's signature on a consensus, not yet checked.
type Signature struct {
	Algorithm  Algorithm
	Identity   Fingerprint // the authority
	SigningKey Fingerprint // with Identity, it selects a certificate
	Bytes      []byte
}

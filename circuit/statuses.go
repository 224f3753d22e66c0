package circuit

import (
	"context"
	"encoding/base64"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

// A validity is the times of the consensus that tor is using.
type validity struct{ after, freshUntil, until time.Time }

// getValidity returns the zero value if tor has no consensus.
func getValidity(ctx context.Context, conn *control.Conn) (validity, error) {
	keys := []string{"consensus/valid-after", "consensus/fresh-until", "consensus/valid-until"}
	reply, err := conn.Do(ctx, "GETINFO "+strings.Join(keys, " "))
	if err != nil {
		return validity{}, err
	}
	var times [3]time.Time
	for i, key := range keys {
		text, _ := reply.Info(key)
		if len(text) == 0 {
			return validity{}, nil
		}
		if times[i], err = time.Parse(time.DateTime, string(text)); err != nil {
			return validity{}, fmt.Errorf("%w: %s is not a time", control.ErrProtocol, key)
		}
	}
	return validity{times[0], times[1], times[2]}, nil
}

// A shortDigest is as much of a descriptor's digest as a status entry holds.
type shortDigest [20]byte

// parseStatuses reads the entries that tor writes from memory, for the keys
// under "ns/". They hold names, addresses, flags and bandwidths.
func parseStatuses(text string) []consensusparse.Relay {
	var relays []consensusparse.Relay
	var r *consensusparse.Relay // nil after an r line that cannot be read
	for line := range strings.Lines(text) {
		switch w := strings.Fields(line); {
		case len(w) == 0:
		case w[0] == "r":
			r = nil
			if relay, ok := parseStatusHead(w); ok {
				relays = append(relays, relay)
				r = &relays[len(relays)-1]
			}
		case r == nil || len(w) < 2:
		case w[0] == "a":
			r.IPv6, _ = netip.ParseAddrPort(w[1]) // or it has none
		case w[0] == "s":
			for flag := consensusparse.Flags(1); flag != 0; flag <<= 1 {
				if slices.Contains(w, flag.String()) {
					r.Flags |= flag
				}
			}
		case w[0] == "w":
			n, err := strconv.ParseUint(strings.TrimPrefix(w[1], "Bandwidth="), 10, 32)
			r.Bandwidth, r.HasBandwidth = uint32(n), err == nil
		}
	}
	return relays
}

// parseStatusHead reads "r nickname identity digest date time address port".
func parseStatusHead(w []string) (r consensusparse.Relay, ok bool) {
	if len(w) < 8 {
		return r, false
	}
	identity, _ := base64.RawStdEncoding.DecodeString(w[2]) // its length is checked below
	digest, _ := base64.RawStdEncoding.DecodeString(w[3])   // a bad one matches no descriptor
	r.Nickname = w[1]
	r.Addr, _ = netip.ParseAddrPort(w[6] + ":" + w[7])
	copy(r.Identity[:], identity)
	copy(r.Digest[:], digest)
	return r, len(identity) == len(r.Identity) && r.Addr.IsValid()
}

// patchConsensus pieces together a consensus that tor has only in memory. What
// the status entries lack comes from an earlier one: the parameters, the footer,
// and each relay's protocols and published weights.
func patchConsensus(earlier *consensusparse.Consensus, times validity, relays []consensusparse.Relay) *consensusparse.Consensus {
	known := make(map[consensusparse.Fingerprint]*consensusparse.Relay, len(earlier.Relays))
	for i := range earlier.Relays {
		known[earlier.Relays[i].Identity] = &earlier.Relays[i]
	}
	for i := range relays {
		if r, was := &relays[i], known[relays[i].Identity]; was != nil {
			r.Version, r.Protocols, r.Weights = was.Version, was.Protocols, was.Weights
			r.GuardFraction, r.HasGuardFraction = was.GuardFraction, was.HasGuardFraction
		}
	}
	c := *earlier
	c.ValidAfter, c.FreshUntil, c.ValidUntil, c.Relays, c.Signatures = times.after, times.freshUntil, times.until, relays, nil
	return &c
}

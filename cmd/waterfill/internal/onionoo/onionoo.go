// Package onionoo reads a "details" document of Onionoo, the Tor Project's
// service for relay status, as a stand-in for descriptors and address
// databases. Call [Read], then [Details.Describe] for each consensus.
//
// The protocol is at https://metrics.torproject.org/onionoo.html.
package onionoo

import (
	"cmp"
	"slices"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
)

// Span is how long Onionoo goes on listing a relay that has stopped.
const Span = 7 * 24 * time.Hour

// Details are what one document says of its relays. They are safe for
// concurrent use.
type Details struct {
	// Published is the valid-after time of the last consensus that Onionoo had seen.
	Published time.Time
	// Warnings say what the document lacks.
	Warnings []string

	relays  map[cp.Fingerprint]*relay
	asNames map[string]string
}

type relay struct {
	family             []cp.FamilyMember // with the relay itself; nil if unknown
	policy, policyIPv6 *cp.Policy        // nil if unknown
	as, country        string
}

// AS returns a label such as "AS3320", or "".
func (d *Details) AS(id cp.Fingerprint) string { return d.find(id).as }

// ASName returns the organisation behind such a label, or "".
func (d *Details) ASName(label string) string { return d.asNames[label] }

// Country returns a code such as "de", or "".
func (d *Details) Country(id cp.Fingerprint) string { return d.find(id).country }

func (d *Details) find(id cp.Fingerprint) relay {
	if r := d.relays[id]; r != nil {
		return *r
	}
	return relay{}
}

// Describe returns a copy of dir in which relays that lacked a descriptor have
// one made from the document, if that gives their family or exit policy. What
// dir itself says comes first, since it is of the consensus's own hour.
func (d *Details) Describe(dir *cp.Directory) *cp.Directory {
	described, entries := *dir, dir.Consensus.Relays
	if described.Descriptors = slices.Clone(dir.Descriptors); dir.Descriptors == nil {
		described.Descriptors = make([]*cp.Descriptor, len(entries))
	}
	for i := range entries {
		entry := &entries[i]
		r := d.find(entry.Identity)
		if described.Descriptors[i] != nil || r.family == nil && r.policy == nil {
			continue
		}
		made := &cp.Descriptor{Digest: entry.Digest, HasNtorKey: true, PolicyIPv6: *cmp.Or(r.policyIPv6, &cp.Policy{})}
		if len(r.family) > 1 {
			made.Family = r.family
		}
		switch {
		case entry.HasPolicy:
			made.Policy = entry.Policy
		case r.policy != nil:
			made.Policy = *r.policy
		case entry.Flags.Has(cp.Exit):
			made.Policy = everyPort // the selector's guess for a relay with no descriptor
		}
		described.Descriptors[i] = made
	}
	return &described
}

var everyPort, _ = cp.ParsePolicy("accept 1-65535") // it is well formed

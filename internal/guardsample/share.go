package guardsample

import (
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
)

// Preferred returns the guards that a running tor may use, its primary ones first.
func (t *Tor) Preferred(sample []Guard) []Guard {
	primary := t.Primary(sample)
	return append(primary, where(sample, func(g Guard) bool { return t.Filtered(g) && Index(primary, g.Identity) < 0 })...)
}

// Shareable returns those of a tor's preferred guards that a steering client should put
// at the front of its own sample, which now holds ours.
//
// A guard that tor drew is left out, unless the client's weights are classic too. One
// that the client lacks is taken only while its sample is under the cap, or if it is among the first.
func (t *Tor) Shareable(preferred []Guard, ours []consensusparse.Fingerprint, classic bool) (order []consensusparse.Fingerprint) {
	room := t.MaxSampleSize(t.Choose(t.Pool, ""), t.Pool) - len(ours)
	for _, g := range preferred {
		switch {
		case slices.Contains(ours, g.Identity):
			order = append(order, g.Identity)
		case (g.Ours() || classic) && (room > 0 || len(order) < t.NPrimary):
			order = append(order, g.Identity)
			room--
		}
	}
	return order
}

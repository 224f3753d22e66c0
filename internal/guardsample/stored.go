package guardsample

import (
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Scheme says by which weights a guard was drawn.
type Scheme struct {
	Name string
	// Params are those that differ from the scheme's defaults, as in "max-gain=1.1".
	Params string
}

// Saved stands for the scheme of a guard that came from guards.json, which records none.
var Saved = Scheme{Name: "guards.json"}

func (s Scheme) String() string {
	if s.Params == "" {
		return s.Name
	}
	return s.Name + " with " + s.Params
}

// A Guard is a member of a tor's sample.
type Guard struct {
	Identity consensusparse.Fingerprint
	Nickname string
	Dates
	Confirmed bool

	// Scheme is zero if tor drew the guard.
	Scheme Scheme
	// Inherited is set if tor drew the guard, and had confirmed it before we took
	// charge of the sample. Tor's other guards have slipped into vacancies since.
	Inherited bool
}

// Ours reports whether we drew the guard.
func (g Guard) Ours() bool { return g.Scheme != Scheme{} }

func (g Guard) slippedIn() bool { return !g.Ours() && !g.Inherited }

// Index returns the place of a relay in a sample, or -1.
func Index(sample []Guard, id consensusparse.Fingerprint) int {
	return slices.IndexFunc(sample, func(g Guard) bool { return g.Identity == id })
}

func where(sample []Guard, keep func(Guard) bool) []Guard {
	return slices.DeleteFunc(slices.Clone(sample), func(g Guard) bool { return !keep(g) })
}

// A Tor is what decides, beside a sample, which guards a tor picks.
type Tor struct {
	Params
	Pool Pool
	Now  Time
	// Filtered reports whether a guard is listed, and allowed by tor's options (4.2).
	Filtered func(Guard) bool
}

// expiry reads a missing date as tor does (parse_from_state_handle_time).
func (t *Tor) expiry(g Guard) Time {
	if g.SampledOn == 0 {
		g.SampledOn = t.Now
	}
	// Tor looks for a guard in the consensus before it prunes (4.10).
	if t.Filtered(g) {
		g.UnlistedSince = 0
	}
	return t.Expiry(g.Dates)
}

// Unexpired returns the guards that tor will keep when it next has a live consensus.
func (t *Tor) Unexpired(sample []Guard) []Guard {
	return where(sample, func(g Guard) bool { return t.expiry(g) >= t.Now })
}

// Primary returns the primary guards of a tor that has just read a sample. It does
// not store which they were, or which were unreachable (A.5).
func (t *Tor) Primary(sample []Guard) []Guard {
	return AppendPrimary(nil, sample, t.NPrimary, func(g Guard) Claim {
		switch {
		case !t.Filtered(g):
			return NoClaim
		case g.Confirmed:
			return Confirmed
		}
		return Usable
	})
}

package preselect

import (
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardspec"
	"github.com/waterfill/waterfill/internal/torstate"
)

// Limits are the numbers by which tor keeps a sample.
type Limits struct{ guardspec.Params }

// NewLimits reads a consensus's parameters.
func NewLimits(c *consensusparse.Consensus) Limits { return Limits{guardspec.Read(c)} }

// expiry returns when tor drops a guard that stays listed. For a confirmed one
// that depends on its version: from 0.4.9.10 on, it does not wait for the end of
// the lifetime.
func (l Limits) expiry(g torstate.Guard, now time.Time) (earliest, latest time.Time) {
	if g.SampledOn.IsZero() {
		g.SampledOn = now // as tor reads it
	}
	earliest = g.SampledOn.Add(l.Lifetime)
	latest = earliest
	if !g.ConfirmedOn.IsZero() {
		if earliest = g.ConfirmedOn.Add(l.ConfirmedLifetime); earliest.After(latest) {
			latest = earliest
		}
	}
	return earliest, latest
}

// A Forecast says for how long a sample keeps tor to our guards.
type Forecast struct {
	// Foreign counts the guards that tor drew and has confirmed. It prefers them
	// to any of ours that it has yet to use, until ForeignUntil at the latest.
	Foreign      int
	ForeignUntil time.Time
	// Until is when too few of ours are left to be tor's primary guards, if it
	// used none. It is zero if none is left now.
	Until time.Time
}

// Forecast looks ahead from a sample.
func (l Limits) Forecast(guards []torstate.Guard, now time.Time) (f Forecast) {
	var ends []time.Time
	for _, g := range guards {
		switch earliest, latest := l.expiry(g, now); {
		case g.Ours() && g.Listed && earliest.After(now):
			ends = append(ends, earliest)
		case !g.Ours() && g.Confirmed && latest.After(now):
			if f.Foreign++; latest.After(f.ForeignUntil) {
				f.ForeignUntil = latest
			}
		}
	}
	if len(ends) > 0 {
		slices.SortFunc(ends, time.Time.Compare)
		f.Until = ends[max(0, len(ends)-l.Primaries)]
	}
	return f
}

// Package guardspec holds the rules for the size and life of a guard sample, which
// our samples and tor's both follow.
package guardspec

import (
	"math"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

const day = 24 * time.Hour

// Params are those of a consensus.
type Params struct {
	Primaries, MinUsable        int
	Lifetime, ConfirmedLifetime time.Duration

	maxSample, maxPercent, restrictedPercent int
}

// Read returns a consensus's parameters, or tor's defaults.
func Read(c *consensusparse.Consensus) Params {
	get := func(name string, def, hi int32) int { return int(c.Params.Get(name, def, 1, hi)) }
	return Params{
		Primaries:         get("guard-n-primary-guards", 3, math.MaxInt32),
		MinUsable:         get("guard-min-filtered-sample-size", 20, math.MaxInt32),
		Lifetime:          time.Duration(get("guard-lifetime-days", 120, 3650)) * day,
		ConfirmedLifetime: time.Duration(get("guard-confirmed-min-lifetime-days", 60, 3650)) * day,
		maxSample:         get("guard-max-sample-size", 60, math.MaxInt32),
		maxPercent:        get("guard-max-sample-threshold-percent", 20, 100),
		restrictedPercent: get("guard-meaningful-restriction-percent", 20, math.MaxInt32),
	}
}

// With applies the options NumPrimaryGuards and GuardLifetime. As in tor, zero
// leaves a value to the consensus, and so does a lifetime of under a day.
func (p Params) With(primaries int, lifetime time.Duration) Params {
	if primaries > 0 {
		p.Primaries = primaries
	}
	if lifetime >= day {
		p.Lifetime, p.ConfirmedLifetime = lifetime, lifetime
	}
	return p
}

// Cap returns the most guards that a sample may hold, if it is drawn from so many.
func (p Params) Cap(pool int) int { return max(p.MinUsable, min(p.maxSample, pool*p.maxPercent/100)) }

// A Lean is the percentage of the threshold that counts, given the sample in use.
// It keeps a client near the threshold from alternating between two sets of guards.
type Lean int64

// The leans.
const (
	FromNone       Lean = 100
	FromDefault    Lean = 95
	FromRestricted Lean = 105
)

// Restricted reports whether so few of the listed guards are allowed that these
// get a sample of their own.
func (p Params) Restricted(allowed, listed int, lean Lean) bool {
	return int64(allowed) < int64(listed)*int64(p.restrictedPercent)*int64(lean)/(100*100)
}

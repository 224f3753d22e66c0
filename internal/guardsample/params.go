package guardsample

import (
	"math"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// Params are the guard parameters of a consensus (A.1).
type Params struct {
	NPrimary          int // N_PRIMARY_GUARDS
	NPrimaryToUse     int // NUM_USABLE_PRIMARY_GUARDS
	MinFilteredSample int // MIN_FILTERED_SAMPLE

	Lifetime             Time // GUARD_LIFETIME
	ConfirmedMinLifetime Time // GUARD_CONFIRMED_MIN_LIFETIME
	RemoveUnlistedAfter  Time // REMOVE_UNLISTED_GUARDS_AFTER
	// ConfirmedOutlastsLifetime keeps a confirmed guard until Lifetime has passed too.
	// That is the rule of 4.1, which tor gave up in 0.4.9.10 (bug 41280).
	ConfirmedOutlastsLifetime bool

	NonprimaryConnectTimeout Time // NONPRIMARY_GUARD_CONNECT_TIMEOUT
	NonprimaryIdleTimeout    Time // NONPRIMARY_GUARD_IDLE_TIMEOUT
	InternetLikelyDown       Time // INTERNET_LIKELY_DOWN_INTERVAL

	maxSampleSize, maxSamplePercent   int
	meaningfulPercent, extremePercent int
}

// Read returns a consensus's parameters, with tor's defaults for those that it does not set.
func Read(c *consensusparse.Consensus) Params {
	get := func(name string, def, most int32) int { return int(c.Params.Get(name, def, 1, most)) }
	count := func(name string, def int32) int { return get(name, def, math.MaxInt32) }
	days := func(name string, def int32) Time { return Time(get(name, def, 3650)) * Day }
	return Params{
		NPrimary:          count("guard-n-primary-guards", 3),
		NPrimaryToUse:     count("guard-n-primary-guards-to-use", 1),
		MinFilteredSample: count("guard-min-filtered-sample-size", 20),

		Lifetime:             days("guard-lifetime-days", 120),
		ConfirmedMinLifetime: days("guard-confirmed-min-lifetime-days", 60),
		RemoveUnlistedAfter:  days("guard-remove-unlisted-guards-after-days", 20),

		NonprimaryConnectTimeout: Time(count("guard-nonprimary-guard-connect-timeout", 15)),
		NonprimaryIdleTimeout:    Time(count("guard-nonprimary-guard-idle-timeout", 600)),
		InternetLikelyDown:       Time(count("guard-internet-likely-down-interval", 600)),

		maxSampleSize:     count("guard-max-sample-size", 60),
		maxSamplePercent:  get("guard-max-sample-threshold-percent", 20, 100),
		meaningfulPercent: count("guard-meaningful-restriction-percent", 20),
		extremePercent:    get("guard-extreme-restriction-percent", 1, 100),
	}
}

// Options are those of a torrc that override parameters. Zero leaves a value to the consensus.
type Options struct {
	NumEntryGuards, NumPrimaryGuards int
	GuardLifetime                    time.Duration
}

// With applies options (get_n_primary_guards, get_n_primary_guards_to_use and
// get_guard_lifetime, which ignores a lifetime of under a day).
func (p Params) With(o Options) Params {
	if o.NumEntryGuards > 0 {
		p.NPrimaryToUse = o.NumEntryGuards
	}
	if o.NumPrimaryGuards > 0 {
		p.NPrimary = o.NumPrimaryGuards
	}
	if lifetime := Time(o.GuardLifetime / time.Second); lifetime >= Day {
		p.Lifetime = lifetime
		p.ConfirmedMinLifetime = lifetime
	}
	return p
}

// A Pool counts the guards of a consensus, and those of them that the user's options
// allow (4.2; node_passes_guard_filter).
type Pool struct{ Listed, Allowed int }

// A Context names one of the separate samples that a client keeps (section 2).
type Context string

// The contexts.
const (
	Default    Context = "default"
	Restricted Context = "restricted"
	Bridges    Context = "bridges"
)

// Choose returns the context of a client that has no bridges, given the one that it is
// in, if any. The threshold leans 5 % towards that one, so that a client near it does
// not alternate between two sets of guards (section 2; choose_guard_selection).
func (p *Params) Choose(pool Pool, current Context) Context {
	lean := int64(100)
	switch current {
	case Default:
		lean = 95
	case Restricted:
		lean = 105
	}
	if int64(pool.Allowed) < int64(pool.Listed)*int64(p.meaningfulPercent)*lean/(100*100) {
		return Restricted
	}
	return Default
}

// Contexts returns those that a tor may come to be in, the likelier first. There are
// two near the threshold. Which it takes there depends on whether its cached consensus
// is still live when it starts (create_initial_guard_context), and on a guard or two
// coming or going.
func (p *Params) Contexts(pool Pool) []Context {
	first := p.Choose(pool, "")
	for _, current := range []Context{Default, Restricted} {
		if other := p.Choose(pool, current); other != first {
			return []Context{first, other}
		}
	}
	return []Context{first}
}

// ExtremelyRestricted reports whether the options allow so few guards that the
// user must be warned (section 2; choose_guard_selection).
func (p *Params) ExtremelyRestricted(pool Pool) bool {
	return pool.Allowed < pool.Listed*p.extremePercent/100
}

// MaxSampleSize returns the size at which a sample stops growing (4.1; get_max_sample_size).
// A restricted one goes by the allowed guards alone (get_eligible_guards).
func (p *Params) MaxSampleSize(c Context, pool Pool) int {
	guards := pool.Listed
	switch c {
	case Bridges:
		return math.MaxInt
	case Restricted:
		guards = pool.Allowed
	}
	return max(p.MinFilteredSample, min(p.maxSampleSize, guards*p.maxSamplePercent/100))
}

// Package guardsample holds the rules of a guard sample, as pure functions: they read
// no clock, no file and no source of chance. Three clients follow them. They are
// selector.Guards, package preselect, and the Manager when it shares tor's guards.
//
// Tor's own rules have the names that they have in guard-spec.txt, whose sections
// are cited by number, and in tor's entrynodes.c, whose functions are cited by name:
//
//	params.go       the numbers that a consensus sets
//	guardsample.go  which relays are guards, and when a guard expires
//	expand.go       how a sample grows
//	primary.go      which guards are primary
//
// The rest is ours, and keeps a tor on guards that a scheme drew:
//
//	stored.go   a sample as tor holds it, and who drew each guard
//	renew.go    what is written before tor starts, and whose guards go first
//	verdict.go  whether tor is protected, and until when
//	share.go    which of a running tor's guards a steering client takes over
package guardsample

import (
	"math"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Time is a moment, or a span, in seconds. The zero moment means "not set". Tor
// counts in seconds too, and the simulator could not afford the arithmetic of time.Time.
type Time int64

// Spans, and a moment that never comes.
const (
	Minute Time = 60
	Hour        = 60 * Minute
	Day         = 24 * Hour
	Never  Time = math.MaxInt64
)

// At converts a moment. The zero one stays zero.
func At(t time.Time) Time {
	if t.IsZero() {
		return 0
	}
	return Time(t.Unix())
}

// UTC undoes [At].
func (t Time) UTC() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.Unix(int64(t), 0).UTC()
}

// The consensus methods that changed what a guard's flags say.
const (
	methodOnlyValid = 24 // lists only relays that are Running and Valid
	methodV2Dir     = 25 // is the first whose clients ask V2Dir of a guard
)

// IsPossibleGuard reports whether a relay with these flags is in the set GUARDS
// (4.0; node_is_possible_guard).
func IsPossibleGuard(c *consensusparse.Consensus, flags consensusparse.Flags) bool {
	need := consensusparse.Guard | consensusparse.Fast | consensusparse.Stable
	if c.Method < methodOnlyValid {
		need |= consensusparse.Running | consensusparse.Valid
	}
	if c.Method >= methodV2Dir {
		need |= consensusparse.V2Dir
	}
	return flags.Has(need)
}

// Dates decide how long a guard is kept (4.1 and 4.3).
type Dates struct {
	SampledOn     Time
	ConfirmedOn   Time // zero if it has carried no circuit
	UnlistedSince Time // zero if it is listed
}

// Expiry returns the last moment at which a guard is kept (4.1;
// sampled_guards_prune_obsolete_entries).
func (p *Params) Expiry(d Dates) Time {
	end := d.SampledOn + p.Lifetime
	switch confirmedEnd := d.ConfirmedOn + p.ConfirmedMinLifetime; {
	case d.ConfirmedOn == 0:
	case p.ConfirmedOutlastsLifetime:
		end = max(end, confirmedEnd)
	default:
		end = confirmedEnd
	}
	if d.UnlistedSince != 0 {
		end = min(end, d.UnlistedSince+p.RemoveUnlistedAfter)
	}
	return end
}

// DateSlop is the most by which SampledOn and ConfirmedOn are set back at random, so
// that they do not record when the client ran (4.1 and 4.3; randomize_time).
func (p *Params) DateSlop() Time { return p.Lifetime / 10 }

// UnlistedSlop is the same for UnlistedSince (4.1; sampled_guards_update_consensus_presence).
func (p *Params) UnlistedSlop() Time { return p.RemoveUnlistedAfter / 5 }

// RetryDelay returns how long after its last try a guard that has been failing for
// the given span is tried again (4.5; get_retry_schedule).
func RetryDelay(failing Time, primary bool) Time {
	var ifPrimary, otherwise Time
	switch {
	case failing <= 6*Hour:
		ifPrimary, otherwise = 10*Minute, Hour
	case failing <= 4*Day:
		ifPrimary, otherwise = 90*Minute, 4*Hour
	case failing <= 7*Day:
		ifPrimary, otherwise = 4*Hour, 18*Hour
	default:
		ifPrimary, otherwise = 9*Hour, 36*Hour
	}
	if primary {
		return ifPrimary
	}
	return otherwise
}

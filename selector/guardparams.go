package selector

import (
	"math"
	"sync"
	"time"

	"github.com/waterfill/waterfill/internal/guardspec"
)

// A unixTime is a moment, or a span, in seconds. The zero moment means "not
// set". Tor counts in seconds too, and the simulator could not afford the
// arithmetic of time.Time.
type unixTime int64

const (
	unixMinute unixTime = 60
	unixHour            = 60 * unixMinute
	unixDay             = 24 * unixHour
	unixNever  unixTime = math.MaxInt64
)

func unixOrNow(t time.Time) unixTime {
	if t.IsZero() {
		t = time.Now()
	}
	return unixTime(t.Unix())
}

func unixOrZero(t time.Time) unixTime {
	if t.IsZero() {
		return 0
	}
	return unixTime(t.Unix())
}

func (t unixTime) time() time.Time {
	if t == 0 {
		return time.Time{}
	}
	return time.Unix(int64(t), 0).UTC()
}

// guardParams is what the guard algorithm takes from a network as a whole.
type guardParams struct {
	guardspec.Params
	inUse, extremePercent int

	// The first two are those of Params, in seconds.
	lifetime, confirmedLifetime, unlistedLifetime unixTime
	connectTimeout, idleTimeout, likelyDown       unixTime

	listed, allowed int // how many relays are guards, and how many of those the rules allow
	validAfter      unixTime
}

// lazyGuardParams spares each of a simulation's clients a pass over the relays.
type lazyGuardParams struct {
	once sync.Once
	guardParams
}

func (n *Network) readGuardParams() {
	c := n.Consensus()
	count := func(name string, def, hi int32) int { return int(c.Params.Get(name, def, 1, hi)) }
	seconds := func(name string, def int32) unixTime { return unixTime(count(name, def, math.MaxInt32)) }
	p := guardParams{
		Params:           guardspec.Read(c),
		inUse:            count("guard-n-primary-guards-to-use", 1, math.MaxInt32),
		extremePercent:   count("guard-extreme-restriction-percent", 1, 100),
		unlistedLifetime: unixTime(count("guard-remove-unlisted-guards-after-days", 20, 3650)) * unixDay,
		connectTimeout:   seconds("guard-nonprimary-guard-connect-timeout", 15),
		idleTimeout:      seconds("guard-nonprimary-guard-idle-timeout", 600),
		likelyDown:       seconds("guard-internet-likely-down-interval", 600),
		validAfter:       unixOrZero(c.ValidAfter),
	}
	relays := n.Relays()
	for i := range relays {
		if r := &relays[i]; r.listedGuard {
			p.listed++
			if r.entryAllowed {
				p.allowed++
			}
		}
	}
	n.guard.guardParams = p
}

// params returns the parameters of n, with the options laid over them.
func (o *guardOptions) params(n *Network) guardParams {
	n.guard.once.Do(n.readGuardParams)
	p := n.guard.guardParams
	if o.inUse > 0 {
		p.inUse, p.Primaries = o.inUse, max(p.Primaries, o.inUse)
	}
	p.Params = p.With(o.primaries, o.lifetime)
	p.lifetime, p.confirmedLifetime = unixTime(p.Lifetime/time.Second), unixTime(p.ConfirmedLifetime/time.Second)
	return p
}

// restricted reports whether the rules call for the restricted sample.
func (p *guardParams) restricted(current *sample) bool {
	lean := guardspec.FromNone
	if current != nil && current.kind == DefaultSample {
		lean = guardspec.FromDefault
	} else if current != nil && current.kind == RestrictedSample {
		lean = guardspec.FromRestricted
	}
	return p.Restricted(p.allowed, p.listed, lean)
}

// sampleCap returns the most guards that a sample of the given kind may hold.
func (p *guardParams) sampleCap(kind GuardSample) int {
	pool := p.listed
	switch kind {
	case BridgeSample:
		return math.MaxInt
	case RestrictedSample:
		pool = p.allowed
	}
	return p.Cap(pool)
}

// retryDelay returns how long after its last try a guard that has been failing
// for the given span is tried again.
func retryDelay(failing unixTime, primary bool) unixTime {
	var ifPrimary, otherwise unixTime
	switch {
	case failing <= 6*unixHour:
		ifPrimary, otherwise = 10*unixMinute, unixHour
	case failing <= 4*unixDay:
		ifPrimary, otherwise = 90*unixMinute, 4*unixHour
	case failing <= 7*unixDay:
		ifPrimary, otherwise = 4*unixHour, 18*unixHour
	default:
		ifPrimary, otherwise = 9*unixHour, 36*unixHour
	}
	if primary {
		return ifPrimary
	}
	return otherwise
}

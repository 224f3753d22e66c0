package selector

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/guardstate"
)

// A GuardSample names one of the separate sets of guards that a client keeps,
// so that changing the rules and changing them back costs it no guard.
type GuardSample uint8

// The samples.
const (
	DefaultSample    GuardSample = iota
	RestrictedSample             // for rules that allow under a fifth of all guards
	BridgeSample                 // for Rules.UseBridges
	numSamples
)

// String returns "default", "restricted" or "bridges".
func (s GuardSample) String() string {
	if s >= numSamples {
		return fmt.Sprintf("GuardSample(%d)", s)
	}
	return guardstate.SampleNames[s]
}

// A sample is the only relays that a client will connect to. Both lists are in
// the order of sampling, which is also the order of preference: any other
// would no longer follow the weights.
type sample struct {
	kind    GuardSample
	primary []*guard
	guards  []*guard
}

func (s *sample) context() guardsample.Context { return guardsample.Context(s.kind.String()) }

type reachability uint8

const (
	reachableMaybe reachability = iota
	reachableYes
	reachableNo
)

// A guard is a member of a sample.
type guard struct {
	relay     *Relay // in the bound network; nil if absent from it
	identity  consensusparse.Fingerprint
	filtered  bool // listed, and allowed by the rules
	primary   bool
	reachable reachability
	retested  bool // was given another try after the network was seen to work
	saved     bool // is in the file
	// settled is set while another circuit through the guard would teach us
	// nothing: it is filtered, confirmed and reachable. Built reads it unlocked.
	settled atomic.Bool

	guardsample.Dates
	confirmedOrder                            int32 // from 1; 0 if unconfirmed
	failingSince, lastTried, undescribedSince unixTime
	deferredAt, deferredUntil                 unixTime

	pending uint64 // the serial of the attempt that is finding out if it works, or 0
	revived uint64 // attempts up to this serial predate its latest second chance

	nickname string
}

func (e *guard) confirmed() bool { return e.confirmedOrder != 0 }

// down reports whether e is believed unreachable, once its wait is accounted for
// (guard-spec 4.5; entry_guard_consider_retry).
func (e *guard) down(now unixTime) bool {
	if e.reachable != reachableNo {
		return false
	}
	// A clock that was set back must not lengthen the wait.
	if now < e.lastTried-guardsample.Minute || now >= e.lastTried+guardsample.RetryDelay(now-e.failingSince, e.primary) {
		e.reachable = reachableMaybe
	}
	return e.reachable == reachableNo
}

// deferred reports whether the client has said that it cannot try e yet. A clock
// that was set back ends the wait.
func (e *guard) deferred(now unixTime) bool { return now < e.deferredUntil && now >= e.deferredAt }

// sync brings the guards up to date with t's network and with the time. Unless
// the network is live, nothing that lasts is changed: a wrong clock or an old
// consensus must not cost a client its guards.
func (g *Guards) sync(t *Table, now unixTime, live bool, src rand.Source) {
	if t.Network() != g.network || now > g.nextSync || live != g.live {
		g.seed(src)
		g.bind(t.Network(), live)
		g.refresh(now)
		g.choosePrimaries(t, now)
	}
}

// bind reads n's parameters, and chooses the sample that its rules call for
// (guard-spec 2; update_guard_selection_choice).
func (g *Guards) bind(n *Network, live bool) {
	g.network, g.live, g.params, g.picks = n, live, g.options.params(n), 0
	var current guardsample.Context
	if g.current != nil {
		current = g.current.context()
	}
	kind := DefaultSample
	switch p := &g.params; {
	case n.rules.UseBridges:
		kind = BridgeSample
	case p.Choose(p.pool, current) == guardsample.Restricted:
		kind = RestrictedSample
		if !g.warned && p.ExtremelyRestricted(p.pool) {
			g.warned = true
			g.logger().Warn("the rules allow so few guards that this client stands out", "allowed", p.pool.Allowed, "guards", p.pool.Listed)
		}
	}
	if s := &g.samples[kind]; s != g.current {
		if g.current != nil {
			for _, e := range g.current.guards {
				e.unbind() // or the old network is never freed
			}
		}
		s.kind, g.current, g.dirty = kind, s, true
	}
}

// refresh finds each guard in the bound network, and drops those that expired
// (guard-spec 4.10; sampled_guards_update_from_consensus).
func (g *Guards) refresh(now unixTime) {
	s, p := g.current, &g.params
	g.nextSync = guardsample.Never
	expired := false
	for _, e := range s.guards {
		listed := g.locate(e, now)
		if !g.live {
			continue
		}
		if listed != (e.UnlistedSince == 0) {
			e.UnlistedSince, g.dirty = 0, true
			if !listed {
				e.UnlistedSince = g.backdate(now, p.UnlistedSlop())
			}
		}
		// A date from a clock that ran ahead would put off expiry.
		if max(e.SampledOn, e.ConfirmedOn, e.UnlistedSince) > now+guardsample.Day {
			e.SampledOn, e.ConfirmedOn, e.UnlistedSince = min(e.SampledOn, now), min(e.ConfirmedOn, now), min(e.UnlistedSince, now)
			g.dirty = true
		}
		if end := p.Expiry(e.Dates); now > end {
			e.unbind()
			expired = true
		} else {
			g.nextSync = min(g.nextSync, end)
		}
	}
	if expired {
		s.guards = slices.DeleteFunc(s.guards, func(e *guard) bool { return now > p.Expiry(e.Dates) })
		g.dirty = true
	}
}

// locate points e at its relay, and reports whether that is listed: a bridge
// by the user, or a guard by the consensus (entry_guard_is_listed).
func (g *Guards) locate(e *guard, now unixTime) bool {
	var r *Relay
	if g.current.kind == BridgeSample {
		r = g.network.bridge(e.identity)
	} else {
		r = g.network.listed(e.identity)
	}
	listed := r != nil && r.listedGuard
	filtered := listed && r.entryAllowed
	if e.filtered && !filtered {
		e.unbind()
	}
	e.relay, e.filtered = r, filtered
	if !filtered || r.usable {
		e.undescribedSince = 0
	} else if e.undescribedSince == 0 {
		e.undescribedSince = now
	}
	return listed
}

func (e *guard) unbind() {
	e.relay, e.filtered = nil, false
	e.settled.Store(false)
}

// backdate returns a random moment in the span before now, so that the state
// does not record when the client ran, and guards do not all expire together
// (guard-spec A.2; randomize_time).
func (g *Guards) backdate(now, span unixTime) unixTime {
	return max(1, now-unixTime(uniform(g.rand, int(span))))
}

// choosePrimaries rebuilds the primary list (guard-spec 4.4; entry_guards_update_primary).
// With a table, it first draws more guards if the list has a place for a new one.
func (g *Guards) choosePrimaries(t *Table, now unixTime) {
	s, n := g.current, g.params.NPrimary
	claim := func(e *guard) guardsample.Claim { return e.claim(now) }
	s.primary = guardsample.AppendPrimary(s.primary[:0], s.guards, n, claim)
	isNew := func(e *guard) bool { return claim(e) > guardsample.WasPrimary }
	if t != nil && (len(s.primary) < n || slices.ContainsFunc(s.primary, isNew)) {
		g.expand(t, now)
		s.primary = guardsample.AppendPrimary(s.primary[:0], s.guards, n, claim)
	}
	rest := s.primary // both lists are in the same order
	for _, e := range s.guards {
		primary := len(rest) > 0 && rest[0] == e
		if primary {
			rest = rest[1:]
		}
		if e.primary != primary {
			e.primary = primary
			g.dirty = true
		}
	}
}

func (e *guard) claim(now unixTime) guardsample.Claim {
	switch {
	case !e.filtered:
		return guardsample.NoClaim
	case e.confirmed():
		return guardsample.Confirmed
	case e.primary:
		return guardsample.WasPrimary
	case e.down(now):
		return guardsample.Unreachable
	}
	return guardsample.Usable
}

// expand adds to the sample until it holds enough usable guards or is full
// (guard-spec 4.1; entry_guards_expand_sample).
func (g *Guards) expand(t *Table, now unixTime) {
	s, p := g.current, &g.params
	if !g.live && s.kind != BridgeSample || t.awaitFamilies() != nil {
		return
	}
	goal := guardsample.Census{Sampled: p.MaxSampleSize(s.context(), p.pool), Usable: p.MinFilteredSample, Filtered: min(p.NPrimary, p.MinFilteredSample)}
	guardsample.Expand(g.census(now), goal, func(have guardsample.Census, full bool) (guardsample.Census, bool) {
		onlyAllowed := full || s.kind == RestrictedSample
		r := t.DrawGuard(g.rand, func(r *Relay) bool {
			// A bridge cannot be remembered until its identity is known.
			return onlyAllowed && !r.entryAllowed || r.Identity == consensusparse.Fingerprint{} ||
				slices.ContainsFunc(s.guards, func(e *guard) bool { return e.relay == r })
		})
		if r == nil {
			return have, false
		}
		e := g.newGuard(r, now)
		s.guards, g.dirty = append(s.guards, e), true
		have.Sampled++
		if e.filtered {
			have.Filtered++
			have.Usable++
		}
		return have, true
	})
}

func (g *Guards) census(now unixTime) (c guardsample.Census) {
	s := g.current
	for _, e := range s.guards {
		// Guards that earlier rules allowed take no room from the present ones.
		if s.kind != RestrictedSample || e.filtered || e.UnlistedSince != 0 {
			c.Sampled++
		}
		if e.filtered {
			c.Filtered++
			// A failure makes room only once a later consensus shows that the
			// network has worked since, or every outage would fill the sample.
			if !e.down(now) || g.params.validAfter <= e.failingSince {
				c.Usable++
			}
		}
	}
	return c
}

// newGuard makes a guard of a relay, for the caller to put in the sample (entry_guard_add_to_sample).
func (g *Guards) newGuard(r *Relay, now unixTime) *guard {
	e := &guard{identity: r.Identity, nickname: r.Nickname, Dates: guardsample.Dates{SampledOn: g.backdate(now, g.params.DateSlop())}}
	g.locate(e, now)
	g.nextSync = min(g.nextSync, g.params.Expiry(e.Dates))
	return e
}

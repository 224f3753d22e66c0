package selector

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync/atomic"

	"github.com/waterfill/waterfill/consensusparse"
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

	confirmedOrder                            int32 // from 1; 0 if unconfirmed
	sampledOn, confirmedOn, unlistedSince     unixTime
	failingSince, lastTried, undescribedSince unixTime
	deferredAt, deferredUntil                 unixTime

	pending uint64 // the serial of the attempt that is finding out if it works, or 0
	revived uint64 // attempts up to this serial predate its latest second chance

	nickname string
}

func (e *guard) confirmed() bool { return e.confirmedOrder != 0 }

// down reports whether e is believed unreachable, once its wait is accounted for.
func (e *guard) down(now unixTime) bool {
	if e.reachable != reachableNo {
		return false
	}
	// A clock that was set back must not lengthen the wait.
	if now < e.lastTried-unixMinute || now >= e.lastTried+retryDelay(now-e.failingSince, e.primary) {
		e.reachable = reachableMaybe
	}
	return e.reachable == reachableNo
}

// deferred reports whether the client has said that it cannot try e yet. A clock
// that was set back ends the wait.
func (e *guard) deferred(now unixTime) bool { return now < e.deferredUntil && now >= e.deferredAt }

// expiry returns the last moment at which e is kept.
func (e *guard) expiry(p *guardParams) unixTime {
	end := e.sampledOn + p.lifetime
	if e.confirmed() {
		end = e.confirmedOn + p.confirmedLifetime
	}
	if e.unlistedSince != 0 {
		end = min(end, e.unlistedSince+p.unlistedLifetime)
	}
	return end
}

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

// bind reads n's parameters, and chooses the sample that its rules call for.
func (g *Guards) bind(n *Network, live bool) {
	g.network, g.live, g.params, g.picks = n, live, g.options.params(n), 0
	kind := DefaultSample
	switch p := &g.params; {
	case n.rules.UseBridges:
		kind = BridgeSample
	case p.restricted(g.current):
		kind = RestrictedSample
		if !g.warned && p.allowed < p.listed*p.extremePercent/100 {
			g.warned = true
			g.logger().Warn("the rules allow so few guards that this client stands out", "allowed", p.allowed, "guards", p.listed)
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

// refresh finds each guard in the bound network, and drops those that expired.
func (g *Guards) refresh(now unixTime) {
	s, p := g.current, &g.params
	g.nextSync = unixNever
	expired := false
	for _, e := range s.guards {
		listed := g.locate(e, now)
		if !g.live {
			continue
		}
		if listed != (e.unlistedSince == 0) {
			e.unlistedSince, g.dirty = 0, true
			if !listed {
				e.unlistedSince = g.backdate(now, p.unlistedLifetime/5)
			}
		}
		// A date from a clock that ran ahead would put off expiry.
		if max(e.sampledOn, e.confirmedOn, e.unlistedSince) > now+unixDay {
			e.sampledOn, e.confirmedOn, e.unlistedSince = min(e.sampledOn, now), min(e.confirmedOn, now), min(e.unlistedSince, now)
			g.dirty = true
		}
		if end := e.expiry(p); now > end {
			e.unbind()
			expired = true
		} else {
			g.nextSync = min(g.nextSync, end)
		}
	}
	if expired {
		s.guards = slices.DeleteFunc(s.guards, func(e *guard) bool { return now > e.expiry(p) })
		g.dirty = true
	}
}

// locate points e at its relay, and reports whether that is listed: a bridge
// by the user, or a guard by the consensus.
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
// does not record when the client ran, and guards do not all expire together.
func (g *Guards) backdate(now, span unixTime) unixTime {
	return max(1, now-unixTime(uniform(g.rand, int(span))))
}

// choosePrimaries rebuilds the primary list, from confirmed guards first, then
// from the old list, then from the rest.
func (g *Guards) choosePrimaries(t *Table, now unixTime) {
	s := g.current
	room := g.params.Primaries
	for _, e := range s.guards {
		if e.filtered && e.confirmed() && room > 0 {
			room--
			g.setPrimary(e, true)
		} else if !e.filtered || e.confirmed() {
			g.setPrimary(e, false)
		}
	}
	for _, e := range s.guards {
		if e.primary && !e.confirmed() {
			g.setPrimary(e, room > 0)
			room = max(room-1, 0)
		}
	}
	if room > 0 && t != nil {
		g.grow(t, now)
	}
	// An unreachable guard is taken last. Tor would leave the place empty.
	for _, takeDown := range [...]bool{false, true} {
		for i := 0; i < len(s.guards) && room > 0; i++ {
			if e := s.guards[i]; e.filtered && !e.primary && (takeDown || !e.down(now)) {
				room--
				g.setPrimary(e, true)
			}
		}
	}
	s.primary = s.primary[:0]
	for _, e := range s.guards {
		if e.primary {
			s.primary = append(s.primary, e)
		}
	}
}

func (g *Guards) setPrimary(e *guard, primary bool) {
	if e.primary != primary {
		e.primary, g.dirty = primary, true
	}
}

// grow adds to the sample until it holds enough usable guards or is full.
func (g *Guards) grow(t *Table, now unixTime) {
	s, p := g.current, &g.params
	if !g.live && s.kind != BridgeSample || t.awaitFamilies() != nil {
		return
	}
	var size, filtered, usable int
	for _, e := range s.guards {
		// Guards that earlier rules allowed take no room from the present ones.
		if s.kind != RestrictedSample || e.filtered || e.unlistedSince != 0 {
			size++
		}
		if e.filtered {
			filtered++
			// A failure makes room only once a later consensus shows that the
			// network has worked since, or every outage would fill the sample.
			if !e.down(now) || p.validAfter <= e.failingSince {
				usable++
			}
		}
	}
	for {
		full := size >= p.sampleCap(s.kind) || usable >= p.MinUsable
		// Tor stops here, and with a full sample of guards that are all excluded
		// or gone it builds no circuit for weeks.
		if full && filtered >= min(p.Primaries, p.MinUsable) {
			return
		}
		onlyAllowed := full || s.kind == RestrictedSample
		r := t.DrawGuard(g.rand, func(r *Relay) bool {
			// A bridge cannot be remembered until its identity is known.
			return onlyAllowed && !r.entryAllowed || r.Identity == consensusparse.Fingerprint{} ||
				slices.ContainsFunc(s.guards, func(e *guard) bool { return e.relay == r })
		})
		if r == nil {
			return
		}
		e := g.enlist(r, now)
		s.guards, g.dirty = append(s.guards, e), true
		size++
		if e.filtered {
			filtered++
			usable++
		}
	}
}

// enlist makes a guard of a relay, for the caller to put in the sample.
func (g *Guards) enlist(r *Relay, now unixTime) *guard {
	e := &guard{identity: r.Identity, nickname: r.Nickname, sampledOn: g.backdate(now, g.params.lifetime/10)}
	g.locate(e, now)
	g.nextSync = min(g.nextSync, e.expiry(&g.params))
	return e
}

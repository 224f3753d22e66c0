package circuit

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

const (
	// oldEmbargo is how long tor before 0.4.9.13 refuses to dial a relay for which the
	// system had no route: 60 s, by a clock that counts whole seconds.
	oldEmbargo = 61 * time.Second
	// minProbeGap is the least time between two probes.
	minProbeGap = 2 * time.Second
	// fewReserves is too few to probe with alone: the gaps would be too long.
	fewReserves = 8
)

// embargoOf returns how long a relay is left alone after tor had no route to it. A newer tor
// would dial it again at once (note_or_connect_failed in connection_or.c), so the pause is our own.
func embargoOf(tor torversion.Version) time.Duration {
	if tor.Before(torversion.Version{0, 4, 9, 13}) {
		return oldEmbargo
	}
	return minProbeGap
}

// An uplink follows whether tor's machine has a route to the network.
//
// Without one, each guard that an older tor is asked for falls under its embargo,
// and stays there when the route is back. So after the first refusal no circuit is
// launched, and the guards held in reserve are spent instead, on probes of one
// hop that carry nothing. They are spaced so that one is always left.
type uplink struct {
	tor     commander
	clock   clock
	log     logs
	embargo time.Duration // from embargoOf

	// failed holds when tor last failed to connect to each relay, of late.
	failed map[consensusparse.Fingerprint]instant
	outage *outage // nil while there seems to be a route
}

type outage struct {
	first   *circuit // the one that tor refused
	relays  []consensusparse.Fingerprint
	probes  int
	probing bool
	next    instant
}

func (u *uplink) noteFailure(relay consensusparse.Fingerprint) {
	if u.failed == nil {
		u.failed = make(map[consensusparse.Fingerprint]instant)
	}
	now := u.clock.now()
	maps.DeleteFunc(u.failed, func(_ consensusparse.Fingerprint, at instant) bool { return now.since(at) >= u.embargo })
	u.failed[relay] = now
}

// barredFor returns how much is left of a relay's embargo, if it has one.
func (u *uplink) barredFor(relay consensusparse.Fingerprint, now instant) time.Duration {
	return u.embargo - min(u.embargo, now.since(u.failed[relay]))
}

// refused takes a circuit that tor would not start. No packet has left the
// machine, so as yet this says nothing about the guard.
func (u *uplink) refused(c *circuit, network *selector.Network, now instant) {
	guard := c.path.Guard.Identity
	if left := u.barredFor(guard, now); left > 0 && u.failed[guard].mono < c.launched.mono {
		c.path.GuardDeferred(now.wall, left) // tor did not even try
		return
	}
	c.path.GuardDeferred(now.wall, u.embargo)
	if u.outage != nil || network == nil {
		return
	}
	if relays := probeRelays(c.lane.sample(), network); len(relays) > 0 {
		u.outage = &outage{first: c, relays: relays}
		u.probe(now)
	}
}

// probeRelays lists the guards to probe with, in order.
func probeRelays(sample []selector.GuardStatus, network *selector.Network) []consensusparse.Fingerprint {
	var reserves, primaries []consensusparse.Fingerprint
	for _, g := range sample {
		r := network.Lookup(g.Identity)
		switch {
		case r == nil || !network.Eligible(r, selector.Guard, firstTarget):
		case g.Primary:
			primaries = append(primaries, g.Identity)
		default:
			reserves = append(reserves, g.Identity)
		}
	}
	if len(reserves) < fewReserves {
		return append(reserves, primaries...)
	}
	return reserves
}

// lost reports whether circuits must wait for a route, and if so looks for one.
func (u *uplink) lost(now instant) bool {
	if o := u.outage; o != nil && !o.probing && !now.before(o.next) {
		u.probe(now)
	}
	return u.outage != nil
}

func (u *uplink) probe(now instant) {
	o := u.outage
	suspect := o.first.path.Guard.Identity
	i := slices.IndexFunc(o.relays, func(r consensusparse.Fingerprint) bool {
		return u.barredFor(r, now) == 0 && (r != suspect || now.since(o.first.launched) >= u.embargo)
	})
	if i < 0 {
		return
	}
	o.probing = true
	u.tor.send(fmt.Sprintf("EXTENDCIRCUIT 0 $%v purpose=controller", o.relays[i]), func(r control.Reply, err error) {
		id, err := extended(r, err)
		if err == nil {
			closeCircuit(u.tor, id)
		}
		switch {
		case u.outage != o:
		case control.Refused(err, control.CodeInternal):
			u.noteFailure(o.relays[i])
			u.schedule()
		default:
			// Any other refusal means that our list is out of date, and the next circuit starts over.
			u.found(err == nil)
		}
	})
}

// schedule spreads the relays that are left over the time until another is free.
func (u *uplink) schedule() {
	o, now := u.outage, u.clock.now()
	free, soonest := 0, u.embargo
	for _, r := range o.relays {
		if left := u.barredFor(r, now); left == 0 {
			free++
		} else {
			soonest = min(soonest, left)
		}
	}
	gap := max(minProbeGap, u.embargo/time.Duration(len(o.relays)), soonest/time.Duration(free+1))
	if o.probes++; o.probes == 1 {
		gap = minProbeGap // most outages are brief
		u.log.Warn("tor has no route to the network; streams wait until it has")
	}
	o.probing, o.next = false, now.add(gap)
}

// found ends an outage. If there was a route to another relay all along, the
// fault lies with the guard.
func (u *uplink) found(route bool) {
	o, now := u.outage, u.clock.now()
	u.outage = nil
	tried := u.failed[o.first.path.Guard.Identity]
	switch {
	case o.probes > 0:
		u.log.Info("tor has a route to the network again")
	case route && !tried.isZero() && tried.mono >= o.first.launched.mono && now.since(tried) < minProbeGap:
		o.first.path.GuardFailed(now.wall)
	}
}

// reset forgets an outage, whose probe may never be answered.
func (u *uplink) reset() { u.outage = nil }

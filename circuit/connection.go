package circuit

import (
	"maps"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

// A guard is blamed only for a connection to it that could not be established, and once
// for each. Whatever fails later can be brought about by a relay or a destination that
// wants to move the client to another guard. Tor has this rule from 0.4.9.13 on
// (channel_note_establishment_failure in channel.c; TROVE-2026-030, -038 and -041).

// attemptMemory is longer than tor tries to establish a connection.
const attemptMemory = 10 * time.Minute

// A connectAttempt is a connection to a relay that tor has launched and not established.
type connectAttempt struct {
	launched instant
	blamed   instant // zero until it has been held against the guard
}

// onConnection follows tor's connections to relays.
func (p *pool) onConnection(e control.Connection) {
	now := p.clock.now()
	switch e.Status {
	case control.Launched:
		// Tor does not report the end of an attempt that fails at a proxy or a transport.
		maps.DeleteFunc(p.connecting, func(_ consensusparse.Fingerprint, a *connectAttempt) bool {
			return now.since(a.launched) > attemptMemory
		})
		p.connecting[e.Relay] = &connectAttempt{launched: now}
	case control.Connected:
		delete(p.connecting, e.Relay)
		for _, c := range p.circuits {
			if c.awaits != nil && c.path.Guard.Identity == e.Relay {
				c.awaits = nil
				c.connected = now
			}
		}
	case control.Failed:
		delete(p.connecting, e.Relay)
		p.uplink.noteFailure(e.Relay)
		p.health.connectFailure, p.health.connectFailed = e.Reason, now
	}
}

// onLaunched notes whether a new circuit must wait for a connection. Tor announces
// the circuit after any connection that it launches for it.
func (p *pool) onLaunched(c *circuit) {
	c.awaits = p.connecting[c.path.Guard.Identity]
	if c.awaits == nil {
		c.connected = p.clock.now()
	}
}

// blameGuard counts a circuit that has failed against its guard, if it never got a connection.
func (p *pool) blameGuard(c *circuit) {
	// While tor is being reconfigured, it may be offline by the user's wish.
	if c.awaits == nil || !c.awaits.blamed.isZero() || p.outlook.paused != nil {
		return
	}
	c.awaits.blamed = p.clock.now()
	c.path.GuardFailed(p.clock.wall())
}

// overdue reports whether we should give up a circuit that is not built yet.
//
// Tor's timer does not run while it connects to the guard, so we keep that time. Once there
// is a connection, tor must be the one to end the circuit. From 0.4.9.14 on, nothing else makes
// it replace a connection that has died in silence (circuit_expire_first_hop in circuituse.c).
// Our own limit then only clears up after a circuit whose end tor did not announce.
func (p *pool) overdue(c *circuit, now instant) bool {
	waited, limit := now.awakeSince(c.launched), p.outlook.config.buildTimeout
	if c.awaits == nil {
		return waited > 5*limit
	}
	// The circuits that waited for one connection are given up together.
	return waited > limit || c.launched.mono < c.awaits.blamed.mono
}

// firstHopPatience is how long a stream waits for one circuit's first hop before it tries
// another as well. After a change of network, tor takes a minute to give up the connection to
// each guard, counted from the first circuit that it sends there. So those minutes overlap:
// with two guards in use, some twenty draws would have to miss for a stream to wait 90 s.
const firstHopPatience = 2 * time.Second

// stalled reports whether the guard is slow to answer on an established connection.
func (c *circuit) stalled(now instant) bool {
	return c.reached == 0 && !c.connected.isZero() && now.awakeSince(c.connected) >= firstHopPatience
}

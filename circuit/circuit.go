package circuit

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

type circuitState uint8

const (
	circuitBuilding circuitState = iota
	circuitHeld                  // built, but a better guard may yet answer
	circuitOpen
	circuitLate // timed out before its first hop, which tor may still be waiting for
	circuitGone
)

// A circuit is our record of one that we asked tor for. The Manager's lock guards it.
type circuit struct {
	id      control.CircuitID // zero until tor has answered
	state   circuitState
	retired bool // takes no more streams, and has left its dialer's list
	dialer  *Dialer
	path    selector.Path
	reached int // hops completed

	iso     isolation
	refuses []destination // by its exit's full policy
	streams int
	carried bool // some stream has connected

	launched   time.Time
	dirtySince time.Time // zero while it is clean
	idleSince  time.Time
}

type destination struct {
	host string
	port uint16
}

func (c *circuit) hops() []consensusparse.Fingerprint {
	return []consensusparse.Fingerprint{c.path.Guard.Identity, c.path.Middle.Identity, c.path.Exit.Identity}
}

func (c *circuit) expired(now time.Time, dirtiness time.Duration) bool {
	return !c.dirtySince.IsZero() && now.Sub(c.dirtySince) >= dirtiness
}

// avoid keeps a destination off the circuit, unless there are too many to remember.
func (c *circuit) avoid(host string, port uint16) bool {
	c.refuses = append(c.refuses, destination{host, port})
	return len(c.refuses) < 64
}

// betterThan is tor's order: open first, then the most recently dirtied, and
// then the newest. Of those being built, one that is spoken for comes first, so
// that the others stay free.
func (c *circuit) betterThan(o *circuit) bool {
	if open := c.state == circuitOpen; open != (o.state == circuitOpen) {
		return open
	}
	if c.iso.unused() != o.iso.unused() {
		return o.iso.unused()
	}
	return cmp.Or(c.dirtySince.Compare(o.dirtySince), c.launched.Compare(o.launched)) > 0
}

// launch asks tor for a circuit. Its purpose is the default, "general": on a
// "controller" circuit tor sends neither optimistic data nor the IPv6 flags.
func (m *Manager) launch(d *Dialer, path selector.Path) *circuit {
	c := &circuit{dialer: d, path: path, launched: time.Now()}
	d.circuits = append(d.circuits, c)
	m.building++
	hops := c.hops()
	m.send(fmt.Sprintf("EXTENDCIRCUIT 0 $%v,$%v,$%v", hops[0], hops[1], hops[2]), func(r control.Reply, err error) {
		if err == nil {
			_, err = fmt.Sscanf(r.Lines[0].Text, "EXTENDED %d", &c.id)
		}
		switch {
		case c.state == circuitGone:
			m.closeInTor(c)
		case err == nil:
			m.circuits[c.id] = c
		case control.Refused(err, control.CodeInternal):
			m.blameGuard(c)
			m.fail(c, "tor could not connect to the guard", false)
		default:
			// Tor has moved on to a directory that lacks one of the relays.
			m.requestRefresh()
			m.fail(c, "tor does not know one of its relays", true)
		}
	})
	return c
}

func (m *Manager) onCircuit(e control.Circuit) {
	c := m.circuits[e.ID]
	if c == nil {
		return
	}
	if len(e.Path) > 3 || !slices.Equal(e.Path, c.hops()[:len(e.Path)]) {
		m.log.Warn("closing a circuit that another controller has changed", "circuit", c.id)
		m.closeInTor(c)
		m.fail(c, "another controller changed it", false)
		return
	}
	c.reached = len(e.Path)
	switch {
	case e.Status == control.Failed || e.Status == control.Closed:
		m.onCircuitEnd(c, e)
	case c.state == circuitLate && c.reached > 0:
		m.drop(c) // the guard was only slow; tor goes on to measure the circuit
	case c.state == circuitBuilding && e.Status == control.Built && c.reached == 3:
		m.building--
		c.state, c.dialer.failures, c.dialer.restUntil = circuitHeld, 0, time.Time{}
		m.judge(c, c.path.Built(time.Now()))
	}
}

func (m *Manager) onCircuitEnd(c *circuit, e control.Circuit) {
	why := string(cmp.Or(e.RemoteReason, e.Reason, "closed"))
	// Only silence from the first hop counts against a guard. Anything later may
	// be the doing of a relay that wants to drive us from it.
	silent := c.reached == 0 && e.RemoteReason == ""
	switch {
	case e.Reason == "FINISHED" || e.Reason == "REQUESTED":
		m.drop(c) // tor was told to, as by a change of EntryNodes
		m.dispatch()
	case silent && e.Reason == "TIMEOUT" && c.state == circuitBuilding:
		// Tor's learned timeout cuts off a fifth of healthy circuits, and lets them
		// run on. Wait to see whether the guard answers at all.
		m.unlist(c, why, false)
		c.state = circuitLate
		m.dispatch()
	default:
		if silent && e.Reason != "DESTROYED" && e.Reason != "INTERNAL" && e.Reason != "RESOURCELIMIT" {
			m.blameGuard(c)
		}
		m.fail(c, why, c.reached > 0)
	}
}

func (m *Manager) blameGuard(c *circuit) {
	// While tor is being reconfigured, it may be offline by the user's wish.
	if m.paused == nil && (c.state == circuitBuilding || c.state == circuitLate) {
		c.path.GuardFailed(time.Now())
	}
}

// judge acts on what the guard algorithm says of a circuit that has been built.
func (m *Manager) judge(c *circuit, verdict selector.Verdict) {
	switch verdict {
	case selector.Wait:
	case selector.Unusable:
		m.discard(c)
	case selector.Usable:
		m.log.Debug("circuit built", "circuit", c.id, "path", c.path)
		// Every stream that waits may now choose again, and the first one gets it.
		c.state, c.iso = circuitOpen, isolation{}
		m.freeWaiters(c)
		now := time.Now()
		for _, s := range m.queue {
			if m.paused == nil && s.state == streamWaiting && s.dialer == c.dialer && s.circuit != nil && m.fits(c, s, now) {
				s.circuit = nil
			}
		}
	}
	m.dispatch()
}

// freeWaiters frees the streams that wait for a circuit to look for another.
func (m *Manager) freeWaiters(c *circuit) (freed []*stream) {
	for _, s := range m.queue {
		if s.state == streamWaiting && s.circuit == c {
			s.circuit, freed = nil, append(freed, s)
		}
	}
	return freed
}

// fail ends a circuit that has let its waiting streams down, and finds them
// others: with newExit, by another exit if there is one.
func (m *Manager) fail(c *circuit, why string, newExit bool) {
	m.unlist(c, why, newExit)
	m.drop(c)
	m.dispatch()
}

// unlist counts a failure against the dialer and the streams that wait for c.
func (m *Manager) unlist(c *circuit, why string, newExit bool) {
	if c.state == circuitBuilding {
		m.log.Debug("circuit failed", "circuit", c.id, "path", c.path, "hops", c.reached, "reason", why)
		c.dialer.noteFailure()
	}
	for _, s := range m.freeWaiters(c) {
		if newExit {
			s.slow = append(s.slow, c.path.Exit.Identity)
		}
		m.setBack(s, why)
	}
	m.withdraw(c)
}

// withdraw stops offering a circuit to streams.
func (m *Manager) withdraw(c *circuit) {
	if c.retired {
		return
	}
	if c.retired = true; c.state == circuitBuilding && m.conn != nil {
		m.building--
	}
	c.dialer.circuits = slices.DeleteFunc(c.dialer.circuits, func(o *circuit) bool { return o == c })
	m.freeWaiters(c)
}

// retire gives a circuit no more streams. It closes once those it has are done.
func (m *Manager) retire(c *circuit) {
	if m.withdraw(c); c.streams == 0 && !c.carried {
		m.discard(c)
	}
}

// discard closes a circuit now.
func (m *Manager) discard(c *circuit) {
	if c.state != circuitGone {
		m.closeInTor(c)
		m.drop(c)
	}
}

func (m *Manager) closeInTor(c *circuit) {
	if c.id != 0 {
		m.send(fmt.Sprint("CLOSECIRCUIT ", c.id), nil)
	}
}

// drop forgets a circuit. Tor reports the fate of its streams by itself.
func (m *Manager) drop(c *circuit) {
	m.withdraw(c)
	c.state = circuitGone
	c.path.Abandon()
	delete(m.circuits, c.id)
}

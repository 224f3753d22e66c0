package circuit

import (
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

const (
	// linger is how long a retired circuit outlives its last stream, whose last
	// cells may still be on their way.
	linger = 10 * time.Second

	// The pool is swept this often while something is under way, and while it
	// only holds circuits.
	busySweep, idleSweep = 250 * time.Millisecond, 10 * time.Second
)

// A pool builds circuits, keeps some ready, and closes them when their time is
// up. It knows nothing of streams but their number. It has no lock of its own.
type pool struct {
	tor     commander
	clock   clock
	log     logs
	outlook *outlook
	waiters waiters
	// outdated is called when tor's directory turns out to differ from ours.
	outdated func()

	lanes    []*lane // the first is the Manager's own
	circuits map[control.CircuitID]*circuit
	// connecting holds the connections that tor is establishing, by relay.
	connecting map[consensusparse.Fingerprint]*connectAttempt
	uplink     uplink
	health     health
	// unproven is set while tor doubts that it can build circuits. It runs no
	// onion service until it has seen one built, and builds none itself.
	unproven bool
	// stirred is set if spare circuits may be needed since the last sweep.
	stirred bool
}

// waiters hears what becomes of the circuits that streams may be waiting for.
// Its methods must not call the pool.
type waiters interface {
	// started says that tor has accepted a circuit, so more may be launched.
	started()
	opened(*circuit)
	// withdrawn says that a circuit takes no more streams: with a setback, if it failed.
	withdrawn(*circuit, *setback)
}

// A setback is the failure of a circuit that streams may have waited for.
type setback struct {
	why     string
	newExit bool // another exit may do better
	// counts is set unless the likely cause is a slow or absent network.
	counts bool
}

func newPool(tor commander, clock clock, log logs, o *outlook, outdated func()) *pool {
	return &pool{
		tor: tor, clock: clock, log: log, outlook: o, outdated: outdated,
		circuits: make(map[control.CircuitID]*circuit), uplink: uplink{tor: tor, clock: clock, log: log},
		connecting: make(map[consensusparse.Fingerprint]*connectAttempt), health: health{clock: clock, log: log},
	}
}

func (p *pool) add(l *lane) {
	p.lanes = append(p.lanes, l)
	p.expect(l, firstTarget)
}

func (p *pool) remove(l *lane) {
	p.retireIf(func(c *circuit) bool { return c.lane == l })
	p.lanes = slices.DeleteFunc(p.lanes, func(o *lane) bool { return o == l })
}

// building counts the circuits that count against MaxClientCircuitsPending.
func (p *pool) building() (n int) {
	for _, l := range p.lanes {
		for _, c := range l.circuits {
			if c.state == circuitBuilding {
				n++
			}
		}
	}
	return n
}

// weighed takes the result of giving a lane's selector the network in force, and
// retires the circuits that the network or the new weights rule out.
func (p *pool) weighed(l *lane, err error) {
	name := l.weights
	if l.err = nil; err != nil {
		// The selector's old table may have been made under other rules.
		l.err = fmt.Errorf("weighing the consensus: %w", err)
		p.log.Error("the selector failed; its streams are refused", "error", err)
	} else if table := l.selector.Table(); table != nil && table.Weights().Name != name {
		l.weights = table.Weights().Name
		p.log.Info("weights in force", "weights", l.weights, "reason", table.Weights().Reason)
		if table.Weights().LacksFamilies {
			p.log.Warn("many descriptors are still missing, so guards drawn now protect less against large families", "reason", table.Weights().Reason)
		}
	}
	p.retireIf(func(c *circuit) bool {
		return c.lane == l && (l.weights != name || !p.outlook.network.Permits(c.path))
	})
	for i := range l.expected {
		l.expected[i].hopeless = false
	}
	l.forgetFormerGuards()
}

// sweep does what depends on time.
func (p *pool) sweep() {
	now, config := p.clock.now(), p.outlook.config
	for _, c := range p.circuits {
		switch c.state {
		case circuitBuilding, circuitLate:
			if p.overdue(c, now) {
				p.blameGuard(c)
				p.closeInTor(c)
				p.fail(c, setback{why: tooSlow(c.reached), newExit: c.reached > 0})
			}
		case circuitHeld:
			p.judge(c, c.path.Verdict(now.wall))
		case circuitOpen:
			kept := config.keepAlive && c.streams > 0 && c.iso.byCredentials()
			if c.expired(now, config.dirtiness) && !kept {
				p.withdraw(c, nil)
			}
			if c.retired && c.streams == 0 && now.since(c.idleSince) > linger {
				p.discard(c)
			}
		}
	}
	p.trim()
	p.predict()
	p.stirred = false
}

// nextSweep says how soon the pool needs one, if at all.
func (p *pool) nextSweep(now instant) (wait time.Duration, needed bool) {
	if p.stirred {
		return busySweep, true
	}
	wait, needed = idleSweep, p.unproven && p.outlook.paused == nil && len(p.lanes) > 0
	for _, c := range p.circuits {
		if c.state != circuitOpen && c.state != circuitLate {
			return busySweep, true
		}
		needed = needed || !c.retired || c.streams == 0
	}
	for _, l := range p.lanes {
		if needed = needed || len(l.expected) > 0; now.before(l.noSpareUntil) {
			wait = min(wait, l.noSpareUntil.since(now))
		}
	}
	return wait, needed
}

// takeStock drops the circuits that tor does not list, on a new connection.
func (p *pool) takeStock(listed []control.Circuit) {
	standing := make(map[control.CircuitID]bool)
	for _, e := range listed {
		// A restarted tor gives out the same numbers again.
		if c := p.circuits[e.ID]; c != nil && slices.Equal(e.Path, c.hops()) {
			standing[e.ID] = true
		}
	}
	for id, c := range p.circuits {
		if !standing[id] {
			p.drop(c)
		}
	}
}

// startAfresh follows a sleep or a break in the control connection. No circuit
// from before takes another stream, and none is held against its guard.
func (p *pool) startAfresh() {
	p.retireIf(func(*circuit) bool { return true })
	p.uplink.reset()
	clear(p.connecting)
	for _, l := range p.lanes {
		l.noteSuccess()
	}
}

// all lists every circuit, with those that tor has yet to give a number.
func (p *pool) all() []*circuit {
	var all []*circuit
	for _, l := range p.lanes {
		all = append(all, l.circuits...)
	}
	for _, c := range p.circuits {
		if c.retired {
			all = append(all, c)
		}
	}
	return all
}

func (p *pool) retireIf(match func(*circuit) bool) {
	for _, c := range p.all() {
		if match(c) {
			p.retire(c)
		}
	}
}

// withdraw stops offering a circuit to streams.
func (p *pool) withdraw(c *circuit, s *setback) {
	if c.retired {
		return
	}
	c.retired, p.stirred = true, true
	c.lane.circuits = slices.DeleteFunc(c.lane.circuits, func(o *circuit) bool { return o == c })
	if s != nil && c.state == circuitBuilding {
		p.log.Debug("circuit failed", "circuit", c.id, "path", c.path, "hops", c.reached, "reason", s.why)
		c.lane.noteFailure(p.clock.now())
		p.health.circuitFailed(s.why, c.reached)
	}
	p.waiters.withdrawn(c, s)
}

// retire gives a circuit no more streams. It closes once those it has are done.
func (p *pool) retire(c *circuit) {
	if p.withdraw(c, nil); c.streams == 0 && !c.carried {
		p.discard(c)
	}
}

// discard closes a circuit now.
func (p *pool) discard(c *circuit) {
	if c.state != circuitGone {
		p.closeInTor(c)
		p.drop(c)
	}
}

func (p *pool) closeInTor(c *circuit) {
	if c.id != 0 {
		closeCircuit(p.tor, c.id)
	}
}

// fail forgets a circuit that has broken.
func (p *pool) fail(c *circuit, s setback) {
	c.broken = true
	p.withdraw(c, &s)
	p.drop(c)
}

// drop forgets a circuit. Tor reports the fate of its streams by itself.
func (p *pool) drop(c *circuit) {
	p.withdraw(c, nil)
	p.countEnd(c)
	c.state = circuitGone
	c.path.Abandon()
	delete(p.circuits, c.id)
}

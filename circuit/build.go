package circuit

import (
	"errors"
	"fmt"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// The reasons why no circuit may be launched just now.
var (
	errPoolFull = errors.New("too many circuits are being built")
	errResting  = errors.New("too many circuits have just failed")
	errNoRoute  = fmt.Errorf("%w: tor has no route to the network", ErrNoCircuit)
)

// mayLaunch says why a lane must wait before it launches a circuit, if so.
func (p *pool) mayLaunch(l *lane, now instant) error {
	switch {
	case p.uplink.lost(now):
		return errNoRoute
	case p.building() >= p.outlook.config.maxPending || p.testingRoute():
		return errPoolFull
	case now.before(l.restUntil):
		return errResting
	}
	return nil
}

// testingRoute reports whether the only circuit is one that tor has yet to accept.
// Without a route, a second one would put a second guard under embargo.
func (p *pool) testingRoute() (testing bool) {
	for _, l := range p.lanes {
		for _, c := range l.circuits {
			if c.id != 0 {
				return false
			}
			testing = true
		}
	}
	return testing
}

// launch asks tor for a circuit. Its purpose is the default, "general": on a
// "controller" circuit tor sends neither optimistic data nor the IPv6 flags.
func (p *pool) launch(l *lane, path selector.Path) *circuit {
	c := &circuit{lane: l, path: path, launched: p.clock.now()}
	l.circuits = append(l.circuits, c)
	p.tor.send(extendCommand(path.Guard.Identity, path.Middle.Identity, path.Exit.Identity), func(r control.Reply, err error) {
		c.id, err = extended(r, err)
		switch {
		case c.state == circuitGone:
			p.closeInTor(c)
		case err == nil:
			p.circuits[c.id] = c
			p.waiters.started()
		case control.Refused(err, control.CodeInternal):
			p.uplink.refused(c, p.outlook.network, p.clock.now())
			p.fail(c, setback{why: "tor could not reach the guard: no route to it"})
		case control.Refused(err, control.CodeUnknown):
			// Tor has moved on to a directory that lacks one of the relays.
			p.outdated()
			p.fail(c, setback{why: "tor does not know one of its relays", newExit: true, counts: true})
		default:
			p.fail(c, setback{why: err.Error(), counts: true})
		}
	})
	return c
}

func extendCommand(guard, middle, exit consensusparse.Fingerprint) string {
	return fmt.Sprintf("EXTENDCIRCUIT 0 $%v,$%v,$%v", guard, middle, exit)
}

// extended reads the answer to EXTENDCIRCUIT.
func extended(r control.Reply, err error) (id control.CircuitID, _ error) {
	if err == nil {
		_, err = fmt.Sscanf(r.Lines[0].Text, "EXTENDED %d", &id)
	}
	return id, err
}

func (p *pool) onCircuit(e control.Circuit) {
	c := p.circuits[e.ID]
	if c == nil {
		return
	}
	if !c.onPath(e.Path) {
		p.log.Warn("closing a circuit that another controller has changed", "circuit", c.id)
		p.withdraw(c, &setback{why: "another controller changed it", counts: true})
		p.discard(c)
		return
	}
	c.reached = len(e.Path)
	switch {
	case e.Status == control.Launched:
		p.onLaunched(c)
	case e.Status == control.Failed || e.Status == control.Closed:
		p.onEnd(c, e)
	case e.Status != control.Built || c.reached < 3:
	case c.state == circuitLate:
		p.discard(c)
	case c.state == circuitBuilding:
		c.state, p.unproven = circuitHeld, false
		c.lane.noteSuccess()
		p.health.circuitBuilt()
		p.judge(c, c.path.Built(p.clock.wall()))
	}
}

func (p *pool) onEnd(c *circuit, e control.Circuit) {
	s := setback{why: p.health.explain(e), newExit: c.reached > 0}
	switch {
	case onRequest(e):
		p.noteClosed(c)
		p.drop(c)
	case e.Reason == "TIMEOUT" && e.RemoteReason == "" && c.state == circuitBuilding:
		// Tor's learned timeout cuts off a fifth of healthy circuits, and lets them
		// run on. Only their end counts for path bias.
		p.withdraw(c, &s)
		c.state = circuitLate
	default:
		answered := e.RemoteReason != "" || e.Reason == "DESTROYED"
		if e.Reason != "INTERNAL" && e.Reason != "RESOURCELIMIT" { // those are this machine's troubles
			p.blameGuard(c)
		}
		s.counts = answered || c.reached > 0
		p.fail(c, s)
	}
}

// onRequest reports whether tor was told to end a circuit, as by a change of EntryNodes, or found it idle.
func onRequest(e control.Circuit) bool { return e.Reason == "FINISHED" || e.Reason == "REQUESTED" }

// judge acts on what the guard algorithm says of a circuit that has been built.
func (p *pool) judge(c *circuit, verdict selector.Verdict) {
	switch verdict {
	case selector.Wait:
	case selector.Unusable:
		p.discard(c)
	case selector.Usable:
		p.log.Debug("circuit built", "circuit", c.id, "path", c.path)
		c.state, c.iso = circuitOpen, isolation{}
		c.opened = p.clock.now()
		p.waiters.opened(c)
	}
}

package circuit

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// maxSetbacks bounds the circuits that relays may break under one waiting
// stream. Each new one is another chance for a guard that picks among them.
const maxSetbacks = 20

// A router follows tor's streams, and gives each a circuit from the pool. It has
// no lock of its own. Whoever calls it or the pool must then call [router.flush].
type router struct {
	tor     commander
	clock   clock
	log     logs
	outlook *outlook
	pool    *pool
	onPath  func(Stream)

	main    *Dialer            // also serves the streams of other applications
	dialers map[string]*Dialer // by their SOCKS user names
	sources sourceView

	streams map[control.StreamID]*stream
	queue   []*stream // streams that need a circuit, oldest first
	stirred bool      // some of them may now get further
	after   []func()  // the caller's callbacks, which flush hands out

	// stopped says why the Manager has; nil until then.
	stopped func() error
	// joined is set once we have taken stock: any later stream must be ours to steer.
	joined bool
	// unsteered is set while tor attaches streams itself, as after a reload.
	unsteered bool
	// mapsAddresses is set if tor may rewrite a destination.
	mapsAddresses bool
}

// newRouter returns a router that waits for the pool's circuits.
func newRouter(p *pool, stopped func() error) *router {
	r := &router{
		tor: p.tor, clock: p.clock, log: p.log, outlook: p.outlook, pool: p, stopped: stopped,
		dialers: make(map[string]*Dialer), streams: make(map[control.StreamID]*stream),
	}
	p.waiters = r
	return r
}

// flush finds circuits for the waiting streams, oldest first, if anything has
// changed for them. It returns the callbacks to run once the lock is released.
func (r *router) flush() (after []func()) {
	for r.stirred {
		r.stirred = false
		r.queue = slices.DeleteFunc(r.queue, func(s *stream) bool { return s.state != streamWaiting })
		now := r.clock.now()
		for _, s := range r.queue {
			needsCircuit := s.state == streamWaiting && (s.circuit == nil || s.circuit.stalled(now))
			if needsCircuit && !r.route(s) {
				break
			}
		}
	}
	after, r.after = r.after, nil
	return after
}

func (r *router) started() { r.stirred = true }

// opened lets every waiting stream that fits a circuit choose again, so that
// the oldest gets it.
func (r *router) opened(c *circuit) {
	now := r.clock.now()
	for _, s := range r.queue {
		if s.state == streamWaiting && s.circuit != nil && s.circuit.lane == c.lane && (s.circuit == c || r.fits(c, s, now)) {
			s.circuit = nil
		}
	}
	r.stirred = true
}

// withdrawn frees the streams that wait for a circuit to look for another.
func (r *router) withdrawn(c *circuit, cause *setback) {
	for _, s := range r.queue {
		if s.state == streamWaiting && s.circuit == c {
			if s.circuit = nil; cause != nil {
				r.setBack(s, c, *cause)
			}
		}
	}
	r.stirred = true
}

// setBack notes a circuit that failed under a waiting stream.
func (r *router) setBack(s *stream, c *circuit, cause setback) {
	if cause.newExit {
		s.slow = append(s.slow, c.path.Exit.Identity)
	}
	s.lastErr = errLastAttempt(cause.why)
	if !cause.counts {
		return
	}
	if s.setbacks++; s.setbacks >= maxSetbacks {
		r.refuse(s, fmt.Errorf("%w in %d attempts (the last: %s)", ErrNoCircuit, s.setbacks, cause.why))
	}
}

// route takes a waiting stream as far as it can go now: to a circuit that is
// open or being built, to tor, or to its end. It returns false if the stream is
// held up by something that holds up those behind it too.
func (r *router) route(s *stream) bool {
	now := r.clock.now()
	if r.outlook.hold(now) != nil {
		return false
	}
	if !s.mapped {
		r.applyMappings(s)
		return true
	}
	if isOnion(s.next) {
		s.state = streamOnion
		s.settle(nil)
		r.tor.send(fmt.Sprintf("ATTACHSTREAM %d 0", s.id), func(_ control.Reply, err error) {
			if errors.Is(err, control.ErrFiltered) {
				r.refuse(s, err)
			}
		})
		return true
	}
	l := s.dialer.lane
	var err error
	if s.target, err = r.outlook.config.target(s.next, s.port, s.resolve); err == nil {
		err = l.err
	}
	if err != nil {
		r.refuse(s, err)
		return true
	}
	r.pool.expect(l, s.target)

	var best *circuit
	for _, c := range l.circuits {
		if r.fits(c, s, now) && (best == nil || c.betterThan(best)) {
			best = c
		}
	}
	if best == nil {
		if best, err = r.launchFor(s, now); err != nil {
			return !errors.Is(err, errPoolFull)
		}
	}
	if best.state == circuitOpen {
		r.attach(s, best, now)
	} else {
		best.iso.add(&s.iso) // so that streams that cannot share it get their own at once
		s.circuit = best
	}
	return true
}

// launchFor starts a circuit for a stream. If it cannot, it refuses the stream,
// unless the cause may pass: tor then bounds the wait, by SocksTimeout.
func (r *router) launchFor(s *stream, now instant) (*circuit, error) {
	if err := r.pool.mayLaunch(s.dialer.lane, now); err != nil {
		if errors.Is(err, errNoRoute) {
			s.lastErr = err
		}
		return nil, err
	}
	path, err := r.choose(s, now)
	_, noRelay := errors.AsType[*selector.NoRelayError](err)
	switch {
	case err == nil:
		return r.pool.launch(s.dialer.lane, path), nil
	case errors.Is(err, selector.ErrGuardsPending):
		s.lastErr = fmt.Errorf("%w: %w", ErrNoCircuit, err)
	case noRelay && r.outlook.atFault != nil:
		r.refuse(s, &OptionError{r.outlook.atFault.Option, err})
	case r.outlook.installing, noRelay && now.before(r.outlook.patientUntil):
	default:
		r.refuse(s, err)
	}
	return nil, err
}

// applyMappings asks tor what it will make of a stream's host, and routes it then.
func (r *router) applyMappings(s *stream) {
	if s.asking {
		return
	}
	s.asking = true
	const key = "address-mappings/all"
	r.tor.send("GETINFO "+key, func(reply control.Reply, err error) {
		if s.asking = false; s.state != streamWaiting {
			return
		}
		if err != nil {
			r.refuse(s, err)
			return
		}
		text, _ := reply.Info(key)
		s.next, s.mapped = parseMappings(string(text)).rewrite(s.next), true
		r.route(s)
	})
}

// fits reports whether a circuit, open or not, may take a stream.
func (r *router) fits(c *circuit, s *stream, now instant) bool {
	// If the silence was that of a dead connection to the guard, the older circuits are dead
	// too. They would use up the stream's tries, and tor would not notice until a new one failed.
	if c.state == circuitOpen && !s.silentSince.isZero() && c.opened.mono <= s.silentSince.mono {
		return false
	}
	exit := c.path.Exit.Identity
	return c.iso.admits(&s.iso) && !c.expired(now, r.outlook.config.dirtiness) && !c.stalled(now) &&
		!slices.Contains(s.refusedBy, exit) && !slices.Contains(s.slow, exit) &&
		!slices.Contains(c.refuses, destination{s.next, s.port}) &&
		r.outlook.network.Carries(c.path, s.target)
}

// choose draws a path for a stream, by an exit that has not let it down.
func (r *router) choose(s *stream, now instant) (selector.Path, error) {
	req := selector.Request{Target: s.target, AvoidExits: slices.Concat(s.refusedBy, s.slow), Now: now.wall}
	path, err := s.dialer.draw(r.outlook.network, req)
	// A slow exit is better than none, and than one that lacks Fast or Stable.
	if len(s.slow) > 0 && (err != nil || !r.outlook.network.Eligible(path.Exit, selector.Exit, s.target)) {
		path.Abandon()
		s.slow, req.AvoidExits = nil, s.refusedBy
		path, err = s.dialer.draw(r.outlook.network, req)
	}
	if noRelay, ok := errors.AsType[*selector.NoRelayError](err); ok && !errors.Is(err, selector.ErrGuardsPending) {
		if noRelay.Position == selector.Exit && len(s.refusedBy) > 0 {
			return path, s.exitErr // every exit has been tried
		}
		if s.setbacks > 0 {
			return path, fmt.Errorf("%w: %w", ErrNoCircuit, err)
		}
	}
	return path, err
}

// attach puts a stream on an open circuit.
func (r *router) attach(s *stream, c *circuit, now instant) {
	s.state, s.circuit = streamAttached, c
	s.attached = now
	c.streams++
	c.use = max(c.use, useAsked)
	c.iso.add(&s.iso)
	if !c.used() || r.outlook.config.keepAlive && s.iso.byCredentials() && s.dial == nil {
		c.dirtySince = now
	}
	r.tor.send(fmt.Sprintf("ATTACHSTREAM %d %d", s.id, c.id), func(_ control.Reply, err error) {
		refusal, ok := errors.AsType[*control.Error](err)
		if !ok || s.state != streamAttached || s.circuit != c {
			return
		}
		switch {
		case refusal.Code == control.CodeInvalidState:
			r.cut(s) // somebody else has it
		case refusal.Code == control.CodeUnknown && !strings.Contains(refusal.Text, "circuit"):
			r.forget(s) // the application or tor has closed it
		case strings.Contains(refusal.Text, "circuit"):
			// The circuit closed first. The stream waits on, and tor will not say so.
			r.unlink(s)
			r.pool.discard(c)
			r.wait(s)
			r.setBack(s, c, setback{why: "tor closed it", newExit: true, counts: true})
			r.stirred = true
		default:
			r.refuse(s, fmt.Errorf("%w: %w", ErrStreamFailed, err))
		}
	})
}

// wait puts a stream in the queue, where it may still be from its last turn.
func (r *router) wait(s *stream) {
	if s.state = streamWaiting; !slices.Contains(r.queue, s) {
		s.queued, r.queue = r.clock.now(), append(r.queue, s)
	}
}

// refuseWaiting ends the waiting streams that match.
func (r *router) refuseWaiting(err error, match func(*stream) bool) {
	for _, s := range r.queue {
		if s.state == streamWaiting && match(s) {
			r.refuse(s, err)
		}
	}
}

package circuit

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// maxSetbacks bounds the circuits that may fail under one waiting stream. It
// leaves room for the guard algorithm to try every primary guard twice.
const maxSetbacks = 20

// noteActivity allows for a tor that has let its consensus expire while it was
// dormant, or the machine slept. A stream wakes it, and can wait for the next.
func (m *Manager) noteActivity(now time.Time) {
	if now.Sub(m.lastStream) > time.Hour {
		m.wakingUntil = now.Add(time.Minute)
	}
	m.lastStream = now.Round(0)
}

// dispatch finds circuits for the waiting streams, oldest first.
func (m *Manager) dispatch() {
	m.queue = slices.DeleteFunc(m.queue, func(s *stream) bool { return s.state != streamWaiting })
	for _, s := range m.queue {
		if s.state == streamWaiting && s.circuit == nil && !m.route(s) {
			break
		}
	}
}

// route takes a waiting stream as far as it can go now: to a circuit that is
// open or being built, to tor, or to its end. It returns false if the stream is
// held up by something that holds up those behind it too.
func (m *Manager) route(s *stream) bool {
	if m.paused != nil {
		return false
	}
	if !s.mapped {
		m.applyMappings(s)
		return true
	}
	if isOnion(s.next) {
		s.state = streamOnion
		s.settle(nil)
		m.send(fmt.Sprintf("ATTACHSTREAM %d 0", s.id), nil)
		return true
	}
	d, now := s.dialer, time.Now()
	var err error
	if s.target, err = m.config.target(s.next, s.port, s.resolve); err == nil {
		err = d.usable(now)
	}
	if errors.Is(err, selector.ErrNotLive) && now.Before(m.wakingUntil) {
		s.lastErr = err
		return true
	}
	if err != nil {
		m.refuse(s, err)
		return true
	}
	d.expect(s.target)

	var best *circuit
	for _, c := range d.circuits {
		if m.fits(c, s, now) && (best == nil || c.betterThan(best)) {
			best = c
		}
	}
	if best == nil {
		if m.building >= m.config.maxPending {
			return false
		}
		if now.Before(d.restUntil) {
			return true
		}
		path, err := m.choose(s, now)
		if err != nil {
			_, noRelay := errors.AsType[*selector.NoRelayError](err)
			if mayPass := m.installing || noRelay && now.Before(m.patientUntil); !mayPass {
				m.refuse(s, err)
			}
			return true
		}
		best = m.launch(d, path)
	}
	if best.state == circuitOpen {
		m.attach(s, best, now)
	} else {
		best.iso.add(&s.iso) // so that streams that cannot share it get their own at once
		s.circuit = best
	}
	return true
}

// applyMappings asks tor what it will make of a stream's host, and routes it then.
func (m *Manager) applyMappings(s *stream) {
	if s.asking {
		return
	}
	s.asking = true
	const key = "address-mappings/all"
	m.send("GETINFO "+key, func(r control.Reply, err error) {
		if s.asking = false; s.state != streamWaiting {
			return
		}
		if err != nil {
			m.refuse(s, err)
			return
		}
		text, _ := r.Info(key)
		s.next, s.mapped = parseMappings(string(text)).rewrite(s.next), true
		m.route(s)
	})
}

// fits reports whether a circuit, open or not, may take a stream.
func (m *Manager) fits(c *circuit, s *stream, now time.Time) bool {
	exit := c.path.Exit.Identity
	return c.iso.admits(&s.iso) && !c.expired(now, m.config.dirtiness) &&
		!slices.Contains(s.refusedBy, exit) && !slices.Contains(s.slow, exit) &&
		!slices.Contains(c.refuses, destination{s.next, s.port}) &&
		m.network.Carries(c.path, s.target)
}

// choose draws a path for a stream, by an exit that has not let it down.
func (m *Manager) choose(s *stream, now time.Time) (selector.Path, error) {
	req := selector.Request{Target: s.target, AvoidExits: slices.Concat(s.refusedBy, s.slow), Now: now}
	path, err := s.dialer.draw(req)
	if err != nil && len(s.slow) > 0 {
		s.slow, req.AvoidExits = nil, s.refusedBy
		path, err = s.dialer.draw(req)
	}
	if noRelay, ok := errors.AsType[*selector.NoRelayError](err); ok {
		if noRelay.Position == selector.Exit && len(s.refusedBy) > 0 {
			return path, s.lastErr // every exit has been tried
		}
		if s.setbacks > 0 {
			return path, fmt.Errorf("%w: %w", ErrNoCircuit, err)
		}
	}
	return path, err
}

// attach puts a stream on an open circuit.
func (m *Manager) attach(s *stream, c *circuit, now time.Time) {
	s.state, s.circuit = streamAttached, c
	c.streams++
	c.iso.add(&s.iso)
	if c.dirtySince.IsZero() || m.config.keepAlive && s.iso.byCredentials() && s.dial == nil {
		c.dirtySince = now
	}
	m.send(fmt.Sprintf("ATTACHSTREAM %d %d", s.id, c.id), func(_ control.Reply, err error) {
		refusal, ok := errors.AsType[*control.Error](err)
		if !ok || s.state != streamAttached || s.circuit != c {
			return
		}
		switch {
		case refusal.Code == control.CodeInvalidState:
			m.cut(s) // somebody else has it
		case strings.Contains(refusal.Text, "circuit"):
			// The circuit closed first. The stream waits on, and tor will not say so.
			m.unlink(s)
			m.discard(c)
			s.state, s.slow = streamWaiting, append(s.slow, c.path.Exit.Identity)
			m.queue = append(m.queue, s)
			m.setBack(s, "tor closed it")
			m.dispatch()
		default:
			m.forget(s) // the application or tor has closed it
		}
	})
}

// setBack counts a circuit that failed under a waiting stream.
func (m *Manager) setBack(s *stream, why string) {
	if s.setbacks++; s.setbacks >= maxSetbacks {
		m.refuse(s, fmt.Errorf("%w in %d attempts (the last: %s)", ErrNoCircuit, s.setbacks, why))
	}
}

package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// maxDetaches bounds the exits that one stream is offered to. Each learns the
// destination, and each new circuit is another chance for a hostile relay.
const maxDetaches = 5

type streamState uint8

const (
	streamNew      streamState = iota // tor has yet to ask for a circuit, or to ask again
	streamWaiting                     // in the queue
	streamAttached                    // we have named its circuit
	streamOpen                        // connected, on that circuit
	streamOnion                       // handed to tor
	streamIgnored                     // tor's own, older than the Manager, or being closed
)

// A stream is our record of one of tor's. The Manager's lock guards it.
type stream struct {
	id      control.StreamID
	state   streamState
	dialer  *Dialer // nil if it names one that is gone
	dial    *dial   // nil unless DialContext waits for it
	host    string  // as the application gave it
	port    uint16
	resolve bool
	iso     isolation
	adopted bool // known only from stream-status

	next      string // the host as tor last named it
	mapped    bool   // next has been through tor's mappings, or need not
	asking    bool   // for the mappings
	target    selector.Target
	circuit   *circuit // the one that it is on or, while waiting, that is being built for it
	detaches  int
	setbacks  int                          // circuits that failed before it got onto them
	refusedBy []consensusparse.Fingerprint // exits that will not do
	slow      []consensusparse.Fingerprint // exits to avoid if there are others
	lastErr   error                        // why the last attempt came to nothing
	ended     control.Reason
}

// track starts a record from the first that we hear of a stream.
func (m *Manager) track(e control.Stream) *stream {
	s := &stream{id: e.ID, dialer: m.main, host: e.Host, port: e.Port, resolve: e.Status == control.NewResolve}
	m.streams[e.ID] = s
	if strings.HasPrefix(e.Username, userPrefix) {
		s.dialer = m.dialers[e.Username]
	}
	if s.dialer == nil {
		return s
	}
	identity := s.dialer.identity
	if s.dialer.user == e.Username && strings.HasPrefix(e.Password, dialPrefix) {
		// This password only tells dials apart, and must not isolate them.
		if call := s.dialer.recognise(e); call != nil {
			s.dial, call.stream, identity, e.Password = call, s, call.identity, ""
		} else {
			s.dialer = nil // its caller has given up
		}
	}
	s.iso = newIsolation(e, identity)
	return s
}

// adopt deals with a stream that began while we were not listening, from its
// line in stream-status.
func (m *Manager) adopt(e control.Stream, garbled error) {
	if e.ID == 0 {
		return
	}
	s := m.track(e)
	s.adopted = true
	waiting := e.Status == control.New || e.Status == control.NewResolve
	switch {
	case strings.HasSuffix(e.Host, ".exit"): // tor's own; it refuses applications such names
		s.state = streamIgnored
	case waiting:
		m.enqueue(s, e, garbled)
	case isOnion(e.Host) || !m.lease.joined.Load():
		s.state = streamIgnored
	default:
		m.cut(s)
	}
}

// onStream follows a stream through tor's events, which come in order. Whatever
// does not follow from our own commands is somebody else steering.
func (m *Manager) onStream(e control.Stream, garbled error) {
	if e.ID == 0 || errors.Is(m.Err(), ErrReplaced) {
		return
	}
	s := m.streams[e.ID]
	switch e.Status {
	case control.New, control.NewResolve:
		if s != nil && !s.adopted {
			m.cut(s) // tor announces a stream once; this came in a host name
			return
		}
		if s != nil {
			m.forget(s) // tor's answer overtook its events
		}
		if s = m.track(e); strings.HasPrefix(e.Purpose, "DIR_") {
			s.state = streamIgnored
		} else {
			m.checkSteered(s, e)
		}
		return
	case control.ControllerWait:
		if s == nil {
			s = m.track(e)
			s.iso.wanted |= 1 << fieldStream // only NEW gives the client's address
		}
		if s.state == streamAttached || s.state == streamOpen {
			m.cut(s) // pulled off its circuit
		} else {
			m.enqueue(s, e, garbled)
		}
		return
	}
	if s == nil {
		return
	}
	switch e.Status {
	case control.SentConnect, control.SentResolve, control.Succeeded:
		m.onProgress(s, e)
	case control.Detached:
		m.onDetached(s, e)
	case control.Failed, control.Closed:
		s.ended = cmp.Or(e.RemoteReason, e.Reason)
		m.forget(s)
	}
}

// checkSteered cuts a stream that tor is about to attach by itself.
func (m *Manager) checkSteered(s *stream, e control.Stream) {
	switch {
	case !m.unsteered:
	case m.Err() != nil:
		s.state = streamIgnored // we have given tor its settings back
	case isOnion(e.Host):
		s.state = streamOnion
		s.settle(nil)
	default:
		m.cut(s)
	}
}

func (m *Manager) onProgress(s *stream, e control.Stream) {
	switch {
	case s.state == streamIgnored:
	case isOnion(e.Host) && s.state != streamAttached:
		s.state = streamOnion
		s.settle(nil)
	case s.state != streamAttached && s.state != streamOpen || e.Circuit != s.circuit.id:
		if c := m.circuits[e.Circuit]; c != nil {
			m.retire(c) // its isolation is void
		}
		m.cut(s)
	case e.Status == control.Succeeded && s.state == streamAttached:
		s.state, s.circuit.carried = streamOpen, true
		m.logStream(slog.LevelDebug, "stream connected", s, slog.Any("path", s.circuit.path))
		info := Stream{uint64(s.id), uint64(e.Circuit), s.host, s.port, s.circuit.path}
		for _, f := range []func(Stream){m.opts.onPath, s.dialer.onPath} {
			if f != nil {
				m.after = append(m.after, func() { f(info) })
			}
		}
		if d := s.dial; d != nil {
			m.after = append(m.after, func() { d.confirmed <- info.Path })
			s.dial = nil
		}
	}
}

// settle tells the dial that waits for a stream, if any, that the stream has
// failed, or with nil that it needs no path of ours.
func (s *stream) settle(err error) {
	switch d := s.dial; {
	case d == nil:
	case err != nil:
		d.fail(err)
	default:
		d.confirmed <- selector.Path{}
	}
	s.dial = nil
}

// onDetached notes why an exit did not do. Tor asks for another circuit next.
func (m *Manager) onDetached(s *stream, e control.Stream) {
	if s.state != streamAttached {
		return
	}
	c := s.circuit
	exit := c.path.Exit.Identity
	switch e.RemoteReason {
	case "EXITPOLICY":
		s.lastErr, s.refusedBy = ErrExitPolicy, append(s.refusedBy, exit)
	case "RESOLVEFAILED", "NOROUTE":
		s.lastErr, s.refusedBy = ErrHostUnreachable, append(s.refusedBy, exit)
	case "", "TIMEOUT":
		s.lastErr, s.slow = ErrTimeout, append(s.slow, exit)
	default:
		s.lastErr, s.refusedBy = fmt.Errorf("%w: the exit said %s", ErrStreamFailed, e.RemoteReason), append(s.refusedBy, exit)
	}
	m.logStream(slog.LevelDebug, "stream detached", s, slog.Any("error", s.lastErr))
	s.detaches++
	m.unlink(s)
	s.state = streamNew
	// A policy says nothing against the circuit for other destinations.
	if e.RemoteReason != "EXITPOLICY" || !c.avoid(s.next, s.port) {
		m.retire(c)
	}
	m.checkSteered(s, e)
}

// enqueue takes tor's request for a circuit.
func (m *Manager) enqueue(s *stream, e control.Stream, garbled error) {
	switch {
	case m.Err() != nil:
		m.refuse(s, m.Err())
	case garbled != nil:
		m.refuse(s, fmt.Errorf("%w: not a host name", ErrForbidden))
	case s.dialer == nil || m.dialers[s.dialer.user] == nil:
		m.refuse(s, ErrClosed)
	case s.detaches >= maxDetaches:
		m.refuse(s, s.lastErr)
	case s.state != streamWaiting:
		m.noteActivity(time.Now())
		s.state, s.next = streamWaiting, e.Host
		s.mapped = !m.mapsAddresses && !isOnion(e.Host) && m.paused == nil
		m.queue = append(m.queue, s)
		m.route(s)
	}
}

// unlink takes a stream off its circuit's books.
func (m *Manager) unlink(s *stream) {
	if c := s.circuit; c != nil && (s.state == streamAttached || s.state == streamOpen) {
		c.streams--
		c.idleSince = time.Now()
		if m.config.keepAlive && s.iso.byCredentials() && s.iso.values[fieldUsername] != s.dialer.user {
			c.dirtySince = c.idleSince
		}
	}
	s.circuit = nil
}

func (m *Manager) forget(s *stream) {
	m.unlink(s)
	s.state = streamIgnored
	delete(m.streams, s.id)
}

// refuse closes a stream, with the SOCKS reply that is nearest to err.
func (m *Manager) refuse(s *stream, err error) {
	const misc, resolveFailed, exitPolicy, timeout = 1, 2, 4, 7 // tor's reasons for ending a stream
	reason, logged := misc, err
	if noRelay, ok := errors.AsType[*selector.NoRelayError](err); ok {
		if noRelay.Position == selector.Exit {
			reason = exitPolicy
		}
		if !m.opts.logDestinations { // the error names the port
			logged = fmt.Errorf("no relay can be its %v", noRelay.Position)
		}
	}
	switch {
	case errors.Is(err, ErrExitPolicy):
		reason = exitPolicy
	case errors.Is(err, ErrHostUnreachable):
		reason = resolveFailed
	case errors.Is(err, ErrTimeout):
		reason = timeout
	}
	level := slog.LevelInfo
	if errors.Is(err, ErrDiverted) {
		level = slog.LevelWarn
	}
	m.logStream(level, "stream refused", s, slog.Any("error", logged))
	s.settle(err)
	m.unlink(s)
	s.state = streamIgnored
	m.send(fmt.Sprintf("CLOSESTREAM %d %d", s.id, reason), nil)
}

// cut closes a stream that is on a path that we did not choose, or soon would be.
func (m *Manager) cut(s *stream) { m.refuse(s, ErrDiverted) }

func (m *Manager) logStream(level slog.Level, message string, s *stream, attr slog.Attr) {
	ctx := context.Background()
	if !m.log.Enabled(ctx, level) {
		return
	}
	attrs := []slog.Attr{slog.Uint64("stream", uint64(s.id)), attr}
	if m.opts.logDestinations {
		attrs = append(attrs, slog.String("destination", net.JoinHostPort(s.host, strconv.Itoa(int(s.port)))))
	}
	m.log.LogAttrs(ctx, level, message, attrs...)
}

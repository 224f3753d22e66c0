package circuit

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"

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
	queued  instant
	// attached is when it was last given a circuit, and silentSince when it was last given one that did not answer.
	attached, silentSince instant

	next      string // the host as tor last named it
	mapped    bool   // next has been through tor's mappings, or need not
	asking    bool   // for the mappings
	target    selector.Target
	circuit   *circuit // the one that it is on or, while waiting, that is being built for it
	detaches  int
	setbacks  int                          // circuits that failed before it got onto them
	refusedBy []consensusparse.Fingerprint // exits that will not do
	slow      []consensusparse.Fingerprint // exits to avoid if there are others
	silent    []*circuit                   // on which no answer came
	exitErr   error                        // why the last exit did not do
	lastErr   error                        // why the last attempt of any kind came to nothing
	ended     control.Reason
}

// track starts a record from the first that we hear of a stream.
func (r *router) track(e control.Stream) *stream {
	s := &stream{id: e.ID, dialer: r.main, host: e.Host, port: e.Port, resolve: e.Status == control.NewResolve}
	r.streams[e.ID] = s
	if strings.HasPrefix(e.Username, userPrefix) {
		s.dialer = r.dialers[e.Username]
	}
	if s.dialer == nil {
		return s
	}
	identity := s.dialer.identity
	if s.dialer.user == e.Username && strings.HasPrefix(e.Password, dialPrefix) {
		// This password only tells dials apart, and must not isolate them.
		if call := r.recognise(s.dialer, e); call != nil {
			s.dial, call.stream, identity, e.Password = call, s, call.identity, ""
		} else {
			s.dialer = nil // its caller has given up
		}
	}
	s.iso = newIsolation(e, identity)
	return s
}

// onStream follows a stream through tor's events, which come in order. Whatever
// does not follow from our own commands is somebody else steering.
func (r *router) onStream(e control.Stream, garbled error) {
	if e.ID == 0 || errors.Is(r.stopped(), ErrReplaced) {
		return
	}
	s := r.streams[e.ID]
	switch e.Status {
	case control.New, control.NewResolve:
		if s != nil && !s.adopted {
			r.cut(s) // tor announces a stream once; this came in a host name
			return
		}
		if s != nil {
			r.forget(s) // tor's answer overtook its events
		}
		if s = r.track(e); strings.HasPrefix(e.Purpose, "DIR_") {
			s.state = streamIgnored
		} else {
			r.checkSteered(s, e)
		}
		return
	case control.ControllerWait:
		if s == nil {
			s = r.track(e)
			s.iso.wanted |= 1 << fieldStream // only NEW gives the client's address
		}
		if s.state == streamAttached || s.state == streamOpen {
			r.cut(s) // pulled off its circuit
		} else {
			r.enqueue(s, e, garbled)
		}
		return
	}
	if s == nil {
		return
	}
	r.noteAnswer(s, e)
	switch e.Status {
	case control.SentConnect, control.SentResolve, control.Succeeded:
		r.onProgress(s, e)
	case control.Detached:
		r.onDetached(s, e)
	case control.Failed, control.Closed:
		r.onEnd(s, e)
	}
}

// noteAnswer tells the pool when an event shows that a stream's exit has answered.
func (r *router) noteAnswer(s *stream, e control.Stream) {
	if s.state != streamAttached || e.Circuit != s.circuit.id {
		return
	}
	switch {
	case e.Status == control.Succeeded, e.Status == control.Remap && e.FromExit:
		r.pool.countUse(s.circuit, true)
		for _, c := range s.silent {
			r.pool.countUse(c, false)
		}
	case e.RemoteReason != "" && e.RemoteReason != "INTERNAL":
		// These two are what an exit says of a cell that was tampered with.
		r.pool.countUse(s.circuit, e.RemoteReason != "TORPROTOCOL" && e.RemoteReason != "DESTROY")
	}
}

// checkSteered cuts a stream that tor is about to attach by itself.
func (r *router) checkSteered(s *stream, e control.Stream) {
	switch {
	case !r.unsteered:
	case r.stopped() != nil:
		s.state = streamIgnored // we have given tor its settings back
	case isOnion(e.Host):
		s.state = streamOnion
		s.settle(nil)
	default:
		r.cut(s)
	}
}

func (r *router) onProgress(s *stream, e control.Stream) {
	switch {
	case s.state == streamIgnored:
	case isOnion(e.Host) && s.state != streamAttached:
		s.state = streamOnion
		s.settle(nil)
	case s.state != streamAttached && s.state != streamOpen || e.Circuit != s.circuit.id:
		if c := r.pool.circuits[e.Circuit]; c != nil {
			r.pool.retire(c) // its isolation is void
		}
		r.cut(s)
	case e.Status == control.Succeeded && s.state == streamAttached:
		s.state, s.circuit.carried = streamOpen, true
		r.connected(s, e.Circuit, s.circuit.path)
	}
}

// connected tells the caller of a stream's path.
func (r *router) connected(s *stream, id control.CircuitID, path selector.Path) {
	r.logStream(slog.LevelDebug, "stream connected", s, slog.Any("path", path))
	info := Stream{uint64(s.id), uint64(id), s.host, s.port, path}
	for _, f := range []func(Stream){r.onPath, s.dialer.onPath} {
		if f != nil {
			r.after = append(r.after, func() { f(info) })
		}
	}
	if d := s.dial; d != nil {
		r.after = append(r.after, func() { d.confirmed <- path })
		s.dial = nil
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
		d.leaveToTor()
	}
	s.dial = nil
}

// onDetached notes why an exit did not do. Tor asks for another circuit next.
func (r *router) onDetached(s *stream, e control.Stream) {
	if s.state != streamAttached {
		return
	}
	c := s.circuit
	exit := c.path.Exit.Identity
	switch e.RemoteReason {
	case "EXITPOLICY":
		s.exitErr, s.refusedBy = ErrExitPolicy, append(s.refusedBy, exit)
	case "RESOLVEFAILED", "NOROUTE":
		s.exitErr, s.refusedBy = ErrHostUnreachable, append(s.refusedBy, exit)
	case "", "TIMEOUT":
		s.exitErr, s.slow = ErrTimeout, append(s.slow, exit)
	default:
		s.exitErr, s.refusedBy = fmt.Errorf("%w: the exit said %s", ErrStreamFailed, e.RemoteReason), append(s.refusedBy, exit)
	}
	if s.lastErr = s.exitErr; e.RemoteReason == "" {
		s.silent = append(s.silent, c)
		s.silentSince = s.attached
	}
	r.logStream(slog.LevelDebug, "stream detached", s, slog.Any("error", s.lastErr))
	s.detaches++
	r.unlink(s)
	s.state = streamNew
	// A policy says nothing against the circuit for other destinations.
	if e.RemoteReason != "EXITPOLICY" || !c.avoid(s.next, s.port) {
		r.pool.retire(c)
	}
	r.checkSteered(s, e)
}

// enqueue takes tor's request for a circuit.
func (r *router) enqueue(s *stream, e control.Stream, garbled error) {
	switch {
	case r.stopped() != nil:
		r.refuse(s, r.stopped())
	case garbled != nil:
		r.refuse(s, fmt.Errorf("%w: not a host name", ErrForbidden))
	case s.dialer == nil || r.dialers[s.dialer.user] == nil:
		r.refuse(s, ErrClosed)
	case s.detaches >= maxDetaches:
		r.refuse(s, s.exitErr)
	case s.state != streamWaiting:
		s.next = e.Host
		s.mapped = !r.mapsAddresses && !isOnion(e.Host) && r.outlook.paused == nil
		r.wait(s)
		r.route(s)
	}
}

// unlink takes a stream off its circuit's books.
func (r *router) unlink(s *stream) {
	if c := s.circuit; c != nil && (s.state == streamAttached || s.state == streamOpen) {
		c.streams--
		c.idleSince = r.clock.now()
		if r.outlook.config.keepAlive && s.iso.byCredentials() && s.iso.values[fieldUsername] != s.dialer.user {
			c.dirtySince = c.idleSince
		}
	}
	s.circuit = nil
}

func (r *router) forget(s *stream) {
	r.unlink(s)
	s.state = streamIgnored
	delete(r.streams, s.id)
}

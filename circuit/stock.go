package circuit

import (
	"strings"

	"github.com/waterfill/waterfill/internal/control"
)

// disconnected forgets the streams that have no circuit yet. The others are
// remembered, for takeStock to recognise.
func (r *router) disconnected(reason error) {
	for _, s := range r.streams {
		if s.state != streamOpen {
			r.forget(s)
		}
	}
	r.queue = nil
	for _, d := range r.dialers {
		d.failDials(reason) // once tor is back, nothing would tell whose stream is whose
	}
}

// takeStock compares the lines of stream-status with our streams, on a new
// connection. The pool must have taken stock first.
func (r *router) takeStock(status string) {
	listed := make(map[control.StreamID]bool)
	for line := range strings.Lines(status) {
		e, err := control.ParseStream(strings.TrimSpace(line))
		listed[e.ID] = true
		if s := r.streams[e.ID]; s != nil {
			// Unless it is open, its events have told us more already.
			if s.state != streamOpen || s.circuit.id == e.Circuit && s.circuit.state != circuitGone {
				continue
			}
			r.forget(s)
		}
		r.adopt(e, err)
	}
	for id, s := range r.streams {
		if !listed[id] && s.state == streamOpen {
			r.forget(s)
		}
	}
	r.joined = true
}

// adopt deals with a stream that began while we were not listening, from its
// line in stream-status.
func (r *router) adopt(e control.Stream, garbled error) {
	if e.ID == 0 {
		return
	}
	s := r.track(e)
	s.adopted = true
	waiting := e.Status == control.New || e.Status == control.NewResolve
	switch {
	case strings.HasSuffix(e.Host, ".exit"): // tor's own; it refuses applications such names
		s.state = streamIgnored
	case isWakeLookup(e): // ours, from before the break
		r.refuse(s, ErrClosed)
	case waiting:
		r.enqueue(s, e, garbled)
	case isOnion(e.Host) || !r.joined:
		s.state = streamIgnored
	default:
		r.cut(s)
	}
}

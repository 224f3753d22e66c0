package circuit

import (
	"fmt"

	"github.com/waterfill/waterfill/internal/control"
)

// A nudge is a way to make tor fetch the documents that we lack.
type nudge uint8

const (
	nudgeNone nudge = iota
	// nudgeWake ends tor's dormancy, and the idleness in which it fetches no descriptors.
	nudgeWake
	// nudgeRetry also makes tor forget how long it meant to wait after failed
	// downloads. It is only for a tor that says it cannot build circuits.
	nudgeRetry
)

const (
	// wakeAddr is reserved for documentation. A name would not do: with
	// AutomapHostsOnResolve, tor may answer it without a thought.
	wakeAddr = "192.0.2.1"
	// controlGroup is the session group of the lookups that controllers ask for.
	controlGroup = "-3"
)

// A waker nudges tor. Only a stream that reaches tor's own attachment code does
// that, and we attach none while we lack documents. So it asks for a lookup,
// hands that to tor, and closes it before it can leave. It has no lock of its own.
type waker struct {
	// unheld is set if tor takes streams without asking us. It is then nudged only
	// while its directory is too poor for it to have circuits.
	unheld bool

	conn   *control.Conn
	nudge  nudge
	asked  bool // and tor has yet to announce the lookup
	stream control.StreamID
}

func (w *waker) start(tor commander, conn *control.Conn, n nudge) {
	if n != nudgeNone {
		w.conn, w.nudge, w.asked = conn, n, true
		tor.send("RESOLVE mode=reverse "+wakeAddr, nil)
	}
}

func isWakeLookup(e control.Stream) bool { return e.Status == control.NewResolve && e.Host == wakeAddr }

// onStream reports whether an event is about the waker's own stream.
func (w *waker) onStream(e control.Stream) bool {
	if w.asked && isWakeLookup(e) && e.SessionGroup == controlGroup {
		w.stream, w.asked = e.ID, false
	}
	if e.ID == 0 || e.ID != w.stream {
		return false
	}
	// Sending fails only on a broken connection.
	conn, attach, end := w.conn, fmt.Sprintf("ATTACHSTREAM %d 0", e.ID), fmt.Sprintf("CLOSESTREAM %d 1", e.ID)
	switch {
	case e.Status == control.NewResolve && w.unheld,
		e.Status == control.SentResolve: // tor reloaded, and did not wait for us
		_ = conn.Send(end, nil)
	case e.Status != control.ControllerWait:
	case w.nudge == nudgeRetry:
		// By the time it answers, tor has tried to attach the stream once.
		_ = conn.Send(attach, func(control.Reply, error) { _ = conn.Send(end, nil) })
	default:
		_ = conn.SendTogether(attach, end)
	}
	return true
}

package circuit

import (
	"strings"

	"github.com/waterfill/waterfill/internal/control"
)

// handle passes each of tor's events to the parts that it concerns.
func (m *Manager) handle(e control.Event) {
	m.mu.Lock()
	defer m.unlock()
	switch e.Type {
	case control.EventStream:
		if s, garbled := control.ParseStream(e.Text); !m.waker.onStream(s) {
			m.steerer.onStream(s, garbled)
		}
	case control.EventCircuit:
		if c, err := control.ParseCircuit(e.Text); err == nil {
			m.steerer.onCircuit(c)
		}
	case control.EventConnection:
		if c, err := control.ParseConnection(e.Text); err == nil {
			m.pool.onConnection(c)
		}
	case control.EventConfChanged:
		m.onConfChanged(m.lease.onConfChanged(e))
	case control.EventSignal:
		if e.Text == "NEWNYM" || e.Text == "RELOAD" {
			m.pool.retireIf((*circuit).used)
		}
		if e.Text == "NEWNYM" {
			m.onNewNym()
		}
	case control.EventAddrMap:
		// Answers from DNS expire, and what a user or tor itself has mapped does not.
		m.router.mapsAddresses = m.router.mapsAddresses || strings.Contains(e.Text, " NEVER")
	case control.EventStatusGeneral:
		// Tor gives up its used circuits now, but would let us put streams on them.
		if strings.Contains(e.Text, " CLOCK_JUMPED") {
			m.pool.startAfresh()
			m.requestRefresh()
		}
	case control.EventStatusClient:
		if strings.Contains(e.Text, " CIRCUIT_NOT_ESTABLISHED") {
			m.pool.unproven = true
		}
		if b, ok := control.ParseBootstrap(e.Text); ok {
			m.pool.health.noteBootstrap(b)
		}
		m.requestRefresh()
	case control.EventNewDesc:
		m.requestRefresh()
	}
}

// onConfChanged holds streams back until the new settings have been read.
func (m *Manager) onConfChanged(change confChange) {
	if change.leaveStreams != nil {
		m.router.unsteered = !*change.leaveStreams
	}
	if change.replaced {
		m.stop(ErrReplaced) // at once, or we would cut every stream that our successor attaches
	}
	if m.Err() != nil {
		return
	}
	if m.router.unsteered {
		m.send("SETCONF "+optLeaveStreams+"=1", nil) // sooner than a refresh would
	}
	m.setPaused(errReconfiguring)
	m.requestRefresh()
}

package circuit

import (
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/torversion"
)

// These are the model's connections to guards.

type linkState uint8

const (
	linkUp linkState = iota
	linkNoRoute
	linkRefusing
	linkSilent
)

// A guardFault is what is wrong with one guard.
type guardFault uint8

const (
	guardWorks     guardFault = iota
	guardRefuses              // connections
	guardUnproxied            // a proxy or a transport cannot reach it, of which tor sends no event
	guardSilent               // no connection to it is answered
	guardIgnores              // it takes connections, and answers no first hop
	guardHangsUp              // it takes connections, and closes them at a first hop
)

const (
	// Linux gives up a connection that is never answered after synTimeout, and one
	// that has fallen silent after deadTimeout.
	synTimeout, deadTimeout = 127 * time.Second, 15 * time.Minute
	// firstHopTimeout is tor's minute, which it checks once a second.
	firstHopTimeout = 60500 * time.Millisecond
)

type modelConn struct {
	guard       consensusparse.Fingerprint
	established bool
	dead        bool // its packets are lost, though those of a new one would not be
	closed      bool
}

// connectionTo returns the connection that a new circuit takes, or nil if tor cannot launch one.
func (m *model) connectionTo(guard consensusparse.Fingerprint) *modelConn {
	if conn := m.conns[guard]; conn != nil {
		return conn
	}
	if m.wall().Before(m.barredUntil[guard]) {
		return nil
	}
	m.event("ORCONN $%v LAUNCHED", guard)
	if m.link == linkNoRoute {
		if m.version.Before(torversion.Version{0, 4, 9, 13}) {
			m.barredUntil[guard] = m.wall().Add(time.Minute)
		}
		m.event("ORCONN $%v FAILED REASON=NOROUTE", guard)
		return nil
	}
	conn := &modelConn{guard: guard}
	m.conns[guard] = conn
	m.after(100*time.Millisecond, func() { m.establish(conn) })
	m.after(synTimeout, func() {
		if !conn.established {
			m.closeConn(conn, "FAILED REASON=TIMEOUT")
		}
	})
	return conn
}

func (m *model) establish(conn *modelConn) {
	switch fault := m.faults[conn.guard]; {
	case conn.established || conn.closed || m.link == linkSilent || fault == guardSilent:
	case m.link != linkUp || fault == guardRefuses:
		m.closeConn(conn, "FAILED REASON=CONNECTREFUSED")
	case fault == guardUnproxied:
		m.closeConn(conn, "")
	default:
		conn.established = true
		m.event("ORCONN $%v CONNECTED", conn.guard)
		for _, c := range sorted(m.circuits) {
			if c.conn == conn {
				m.create(c)
			}
		}
	}
}

// retire gives a connection no new circuits.
func (m *model) retire(conn *modelConn) {
	if m.conns[conn.guard] == conn {
		delete(m.conns, conn.guard)
	}
}

// closeConn ends a connection and its circuits, with an event unless status is empty.
func (m *model) closeConn(conn *modelConn, status string) {
	if conn.closed {
		return
	}
	conn.closed = true
	m.retire(conn)
	if status != "" {
		m.event("ORCONN $%v %s", conn.guard, status)
	}
	for _, c := range sorted(m.circuits) {
		if c.conn == conn {
			m.closeCircuit(c, "CHANNEL_CLOSED")
		}
	}
}

// allConns lists the connections, with those that are retired and still have circuits.
func (m *model) allConns() (all []*modelConn) {
	for _, c := range sorted(m.circuits) {
		all = append(all, c.conn)
	}
	for _, conn := range m.conns {
		all = append(all, conn)
	}
	return all
}

func (m *model) breakConn(conn *modelConn) {
	if conn.established {
		m.closeConn(conn, "CLOSED REASON=IOERROR")
	} else {
		m.closeConn(conn, "FAILED REASON=CONNECTREFUSED")
	}
}

func (m *model) setLink(state linkState) {
	m.link = state
	if m.process == nil {
		return
	}
	for _, c := range sorted(m.circuits) {
		if state == linkUp && c.stalled {
			m.extend(c)
		}
	}
	for _, conn := range m.allConns() {
		switch state {
		case linkUp:
			m.establish(conn)
		case linkNoRoute, linkRefusing:
			m.breakConn(conn)
		}
	}
	m.after(3*time.Second, m.fetch)
}

// changeNetwork is a move to another Wi-Fi: the connections die without a word, and new ones work.
func (m *model) changeNetwork() {
	for _, conn := range m.allConns() {
		conn.dead = true
		m.after(deadTimeout, func() { m.breakConn(conn) })
	}
}

// spoil gives a guard a fault, and breaks the connections to it.
func (m *model) spoil(guard consensusparse.Fingerprint, fault guardFault) {
	m.faults[guard] = fault
	for _, conn := range m.allConns() {
		if conn.guard == guard {
			m.breakConn(conn)
		}
	}
}

// silent reports whether nothing comes back on a circuit.
func (m *model) silent(c *modelCircuit) bool { return m.link == linkSilent || c.conn.dead }

package circuit

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

// These are the model's circuits and streams.

type modelCircuit struct {
	id                control.CircuitID
	path              []consensusparse.Fingerprint
	conn              *modelConn
	reached           int
	stalled, unusable bool
	orphan            bool // has outlived a control connection
	// dirtySince is by the monotonic clock, and dirtyWall by the other.
	dirtySince, dirtyWall time.Time
}

type modelStream struct {
	id                 control.StreamID
	target, fields     string
	client             net.Conn // nil for a controller's lookup
	circuit            *modelCircuit
	pending, connected bool // pending is for tor to attach
	onion              bool // is with a service that asks for proof of work, and so exempt from SocksTimeout
}

// A sentStream is a stream as it went to an exit.
type sentStream struct {
	fields  string
	circuit control.CircuitID
}

func sorted[K cmp.Ordered, V *modelCircuit | *modelStream](all map[K]V) (list []V) {
	for _, id := range slices.Sorted(maps.Keys(all)) {
		list = append(list, all[id])
	}
	return list
}

func (c *modelCircuit) line(status control.Status) string {
	var hops []string
	for _, hop := range c.path[:c.reached] {
		hops = append(hops, "$"+hop.String())
	}
	return strings.Join(strings.Fields(fmt.Sprintf("%d %s %s PURPOSE=GENERAL", c.id, status, strings.Join(hops, ","))), " ")
}

// launch answers EXTENDCIRCUIT.
func (m *model) launch(path []consensusparse.Fingerprint) string {
	m.launches++
	if len(path) > 1 && m.own == nil {
		hops := [3]consensusparse.Fingerprint(path)
		if m.chosen[hops]--; m.chosen[hops] < 0 {
			m.t.Errorf("tor was asked for %v, which the selector did not choose", path)
		}
	}
	if slices.ContainsFunc(path, func(hop consensusparse.Fingerprint) bool { return !m.has(hop) }) {
		return "552 No descriptor"
	}
	conn := m.connectionTo(path[0])
	if conn == nil {
		return "551 Couldn't start circuit"
	}
	m.lastID++
	c := &modelCircuit{id: control.CircuitID(m.lastID), path: path, conn: conn}
	m.circuits[c.id] = c
	m.event("CIRC %s", c.line(control.Launched))
	if conn.established {
		m.create(c)
	}
	return fmt.Sprint("250 EXTENDED ", c.id)
}

// has reports whether tor has a relay's descriptor.
func (m *model) has(relay consensusparse.Fingerprint) bool {
	return m.fetched[m.listed[relay]] && !m.withheld[relay]
}

// create sends a circuit's first cell, and starts tor's timers.
func (m *model) create(c *modelCircuit) {
	unanswered := func() bool { return m.circuits[c.id] == c && c.reached == 0 }
	m.after(200*time.Millisecond, func() { m.extend(c) })
	reason := control.Reason("TIMEOUT")
	if m.learnedTimeout > 0 {
		reason = "MEASUREMENT_EXPIRED"
		m.after(m.learnedTimeout, func() {
			if unanswered() {
				m.cutOff(c)
			}
		})
	}
	m.after(firstHopTimeout, func() {
		if unanswered() {
			m.retire(c.conn)
			m.closeCircuit(c, reason)
		}
	})
}

// cutOff reports a circuit that has missed the learned timeout. It goes on, to be measured.
func (m *model) cutOff(c *modelCircuit) { m.event("CIRC %s REASON=TIMEOUT", c.line(control.Failed)) }

func (m *model) extend(c *modelCircuit) {
	fault := m.faults[c.path[0]]
	c.stalled = m.silent(c) || fault == guardIgnores
	switch {
	case m.circuits[c.id] != c || c.stalled:
	case fault == guardHangsUp:
		m.breakConn(c.conn)
	default:
		for c.reached < len(c.path) {
			if m.cutOffAt.circuits > 0 && m.cutOffAt.hops == c.reached {
				m.cutOffAt.circuits--
				m.cutOff(c)
			}
			c.reached++
			m.event("CIRC %s", c.line(control.Extended))
		}
		m.event("CIRC %s", c.line(control.Built))
		m.after(max(0, m.predictedUntil.Sub(m.wall()))+20*time.Second, func() {
			if c.dirtySince.IsZero() && m.circuits[c.id] == c {
				m.closeCircuit(c, "FINISHED")
				if m.wasted++; m.wasted > 2*maxSpare {
					m.t.Error("spare circuits are rebuilt as fast as tor closes them")
				}
			}
		})
	}
}

func (m *model) closeCircuit(c *modelCircuit, reason control.Reason) {
	if c == nil || m.circuits[c.id] != c {
		return
	}
	delete(m.circuits, c.id)
	// An older tor gives up a connection at the end of any circuit that lacks its first hop.
	if c.reached == 0 && c.conn.established && m.version.Before(torversion.Version{0, 4, 9, 14}) {
		m.retire(c.conn)
	}
	status := control.Failed
	if c.reached == len(c.path) {
		status = control.Closed
	}
	m.event("CIRC %s REASON=%s", c.line(status), reason)
	for _, s := range sorted(m.streams) {
		if s.circuit == c {
			m.closeStream(s, "DESTROY", 1)
		}
	}
}

// abandonCircuits closes the clean circuits, and gives the others no more streams.
func (m *model) abandonCircuits() {
	for _, c := range sorted(m.circuits) {
		if c.unusable = true; c.dirtySince.IsZero() {
			m.closeCircuit(c, "FINISHED")
		}
	}
}

func (s *modelStream) host() string { return s.target[:strings.LastIndexByte(s.target, ':')] }

func (s *modelStream) line(status control.Status) string {
	var circuit control.CircuitID
	if s.circuit != nil {
		circuit = s.circuit.id
	}
	return fmt.Sprintf("%d %s %d %s", s.id, status, circuit, s.target)
}

func (m *model) streamEvent(s *modelStream, status control.Status, more string) {
	m.event("STREAM %s %s%s ISO_FIELDS=SOCKS_USERNAME,SOCKS_PASSWORD,SESSION_GROUP", s.line(status), more, s.fields)
}

func (m *model) open(s *modelStream, status control.Status) {
	m.noteUse()
	m.wasted = 0
	m.lastID++
	s.id = control.StreamID(m.lastID)
	m.streams[s.id] = s
	m.streamEvent(s, status, "")
	if m.own != nil && m.conf[optLeaveStreams] != "1" {
		m.predict()
		m.buildOwn()
	} else {
		m.streamEvent(s, control.ControllerWait, "")
	}
	timeout, _ := strconv.Atoi(m.conf["SocksTimeout"]) // the tests give numbers
	m.after(time.Duration(timeout)*time.Second, func() { m.expire(s) })
}

func (m *model) expire(s *modelStream) {
	switch {
	case s.onion:
	case s.circuit == nil:
		m.closeStream(s, "TIMEOUT", 6)
	case !s.connected && m.streams[s.id] == s:
		m.after(time.Second, func() { m.expire(s) })
	}
}

// attach answers ATTACHSTREAM, with c nil for circuit 0.
func (m *model) attach(s *modelStream, c *modelCircuit) {
	m.predict()
	switch {
	case c == nil && s.client != nil && isOnion(parseMappings(m.mappings()).rewrite(s.host())):
		s.onion = true
		m.after(10*time.Minute, func() { m.closeStream(s, "CONNECTREFUSED", 5) })
		return
	case c == nil:
		s.pending = true
		return
	case c.reached != 3:
		m.t.Errorf("a stream was put on a circuit of %d hops", c.reached)
	case c.unusable:
		m.t.Error("a circuit took a stream after tor had given it up")
	case c.dirtySince.IsZero():
		c.dirtySince, c.dirtyWall = time.Now(), m.wall()
	case max(time.Since(c.dirtySince), m.wall().Sub(c.dirtyWall)) > 10*time.Minute:
		m.t.Errorf("a circuit took a stream %v after its first", m.wall().Sub(c.dirtyWall))
	}
	s.circuit = c
	m.streamEvent(s, control.SentConnect, "")
	m.sent = append(m.sent, sentStream{s.fields, c.id})
	silent := m.silent(c)
	m.after(map[bool]time.Duration{true: 10 * time.Second, false: 200 * time.Millisecond}[silent], func() {
		switch {
		case m.streams[s.id] != s:
		case silent:
			m.detach(s, "REASON=TIMEOUT ")
		case s.host() == "missing.test":
			m.detach(s, "REASON=END REMOTE_REASON=RESOLVEFAILED ")
		default:
			s.connected = true
			m.streamEvent(s, control.Succeeded, "")
			go s.reply(0)
		}
	})
}

// detach takes a stream off its circuit, which tor then gives up, and asks for another.
func (m *model) detach(s *modelStream, why string) {
	m.streamEvent(s, control.Detached, why)
	s.circuit.unusable = true
	s.circuit = nil
	m.streamEvent(s, control.ControllerWait, "")
}

// attachPending is what tor does once it has read all the commands at hand.
func (m *model) attachPending() {
	for _, s := range m.streams {
		switch {
		case !s.pending:
		case m.enough():
			m.t.Errorf("a stream to %s left on a path of tor's", s.target)
		default:
			m.backoff, m.retryAt = 0, time.Time{}
			m.after(time.Second, m.fetch)
		}
	}
}

func (m *model) closeStream(s *modelStream, reason control.Reason, reply byte) {
	if s == nil || m.streams[s.id] != s {
		return
	}
	delete(m.streams, s.id)
	m.streamEvent(s, control.Closed, fmt.Sprintf("REASON=%s ", reason))
	if s.connected || s.client == nil {
		s.hangUp()
		return
	}
	go func() {
		s.reply(reply)
		s.hangUp()
	}()
}

func (s *modelStream) reply(code byte) {
	_, _ = s.client.Write([]byte{socksVersion, code, 0, socksIPv4, 0, 0, 0, 0, 0, 0}) // the client may have gone
}

func (s *modelStream) hangUp() {
	if s.client != nil {
		s.client.Close()
	}
}

// serveSocks reads what socksConnect writes.
func (m *model) serveSocks(p *process, c net.Conn) {
	defer c.Close()
	var failed bool
	read := func(n int) []byte {
		b := make([]byte, n)
		_, err := io.ReadFull(c, b)
		failed = failed || err != nil
		return b
	}
	counted := func() string { return string(read(int(read(1)[0]))) }
	read(3)
	_, _ = c.Write([]byte{socksVersion, socksUserPass}) // the next read notices a failure
	read(1)
	user, password := counted(), counted()
	_, _ = c.Write([]byte{1, 0})
	var host string
	if read(4)[3] == socksIPv6 {
		host = "[" + net.IP(read(16)).String() + "]"
	} else {
		host = counted()
	}
	port := read(2)
	s := &modelStream{
		client: c, target: fmt.Sprintf("%s:%d", host, int(port[0])<<8|int(port[1])),
		fields: fmt.Sprintf("SOCKS_USERNAME=%q SOCKS_PASSWORD=%q SESSION_GROUP=-4", user, password),
	}
	m.do(func() {
		if failed = failed || m.process != p; !failed {
			m.open(s, control.New)
		}
	})
	if failed {
		return
	}
	_, _ = io.Copy(io.Discard, c) // until either side hangs up
	m.do(func() {
		if m.process == p {
			m.closeStream(s, "DONE", 1)
		}
	})
}

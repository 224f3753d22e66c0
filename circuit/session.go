package circuit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
)

const (
	// refreshTimeout is how long tor may take over one refresh before its
	// connection counts as broken.
	refreshTimeout = 2 * time.Minute
	leaveTimeout   = 15 * time.Second

	// Tor announces neither microdescriptors nor a consensus that had to wait
	// for certificates, so we also ask: soon at first, then less often.
	minPoll, maxPoll = 100 * time.Millisecond, 10 * time.Second
	maxRedial        = 2 * time.Second
)

// The reasons for a pause.
var (
	errReconfiguring = fmt.Errorf("%w: its settings are changing", ErrNotReady)
	errOffline       = fmt.Errorf("%w: DisableNetwork is set", ErrNotReady)
)

// connect joins tor. Even with an error, it returns the connection if it made one.
func (m *Manager) connect(ctx context.Context) (*control.Conn, error) {
	conn, err := control.Dial(ctx, m.controlAddr, control.Config{Password: m.opts.password, OnEvent: m.handle})
	if err != nil {
		return nil, err
	}
	if err := checkVersion(ctx, conn); err != nil {
		return conn, err
	}
	if _, err := m.steer(ctx, conn); err != nil {
		return conn, err
	}
	m.mu.Lock()
	m.conn, m.unsteered = conn, false
	m.setPaused(errReconfiguring)
	m.unlock()
	err = conn.SetEvents(ctx, control.EventCircuit, control.EventStream, control.EventSignal,
		control.EventConfChanged, control.EventStatusClient, control.EventNewDesc, control.EventAddrMap)
	if err != nil {
		return conn, err
	}
	m.mu.Lock()
	m.send("GETINFO circuit-status stream-status", func(r control.Reply, err error) {
		if err == nil {
			m.takeStock(r)
		}
	})
	m.unlock()
	// This reads the settings again, so a reload just before SETEVENTS is not missed.
	_, err = m.refresh(ctx, conn)
	return conn, err
}

// checkVersion refuses a tor that would not say when a stream waits for us, or
// how it is isolated.
func checkVersion(ctx context.Context, conn *control.Conn) error {
	version, err := conn.GetInfo(ctx, "version")
	if err != nil {
		return err
	}
	v := make([]int, 3)
	if _, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2]); err != nil || slices.Compare(v, []int{0, 4, 7}) < 0 {
		return fmt.Errorf("tor %q cannot be steered: it takes 0.4.7 or later", version)
	}
	return nil
}

// send queues a command, and calls then, if not nil, under mu with the answer.
// If the connection breaks, then is not called: disconnected clears up.
func (m *Manager) send(command string, then func(control.Reply, error)) {
	if m.conn == nil {
		return
	}
	_ = m.conn.Send(command, func(r control.Reply, err error) { // fails only on a broken connection
		if then != nil && !errors.Is(err, control.ErrClosed) {
			m.mu.Lock()
			defer m.unlock()
			then(r, err)
		}
	})
}

// follow keeps up with tor until the Manager stops, and returns the connection
// that it has then, if any.
func (m *Manager) follow(conn *control.Conn) *control.Conn {
	for {
		err := m.serve(conn)
		if m.stopsAt(err) {
			return conn
		}
		m.log.Warn("lost tor's control port; streams wait until it is back", "error", err)
		for delay := minPoll; err != nil; delay = min(2*delay, maxRedial) {
			m.disconnect(conn, fmt.Errorf("%w: %w", ErrNotReady, err))
			select {
			case <-m.ctx.Done():
				return nil
			case <-time.After(delay):
			}
			m.directory = directory{} // a restarted tor may know less than we do
			ctx, cancel := context.WithTimeout(m.ctx, refreshTimeout)
			conn, err = m.connect(ctx)
			cancel()
			if m.stopsAt(err) {
				return conn
			}
		}
		m.log.Info("joined tor again")
	}
}

// stopsAt stops the Manager if trying again would not mend err, and reports
// whether it has stopped.
func (m *Manager) stopsAt(err error) bool {
	if _, fatal := errors.AsType[*OptionError](err); fatal || errors.Is(err, ErrReplaced) {
		m.stop(err)
	}
	return m.Err() != nil
}

// serve refreshes until the connection fails or the Manager stops.
func (m *Manager) serve(conn *control.Conn) error {
	for delay := minPoll; ; {
		select {
		case <-m.ctx.Done():
			return m.Err()
		case <-conn.Done():
			return conn.Err()
		case <-m.wake:
			delay = minPoll
		case <-time.After(delay):
		}
		ctx, cancel := context.WithTimeout(m.ctx, refreshTimeout)
		expectMore, err := m.refresh(ctx, conn)
		cancel()
		if err != nil {
			return err
		}
		if delay = min(2*delay, maxPoll); expectMore {
			delay = min(delay, time.Second)
		}
	}
}

func (m *Manager) requestRefresh() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// disconnect forgets whatever depended on a connection. Circuits that carry
// streams are remembered, for takeStock to recognise.
func (m *Manager) disconnect(conn *control.Conn, reason error) {
	if conn != nil {
		conn.Close()
	}
	m.mu.Lock()
	defer m.unlock()
	m.conn, m.socksAddr, m.building, m.queue = nil, "", 0, nil
	m.setPaused(reason)
	for _, s := range m.streams {
		if s.state != streamOpen {
			m.forget(s)
		}
	}
	for _, d := range m.dialers {
		// Once tor is back, nothing would tell whose stream is whose.
		d.failDials(reason)
		for _, c := range slices.Clone(d.circuits) {
			m.retire(c) // we may miss a NEWNYM
		}
	}
}

// takeStock compares tor's circuits and streams with ours, on a new connection.
func (m *Manager) takeStock(r control.Reply) {
	circuits, _ := r.Info("circuit-status")
	standing := make(map[control.CircuitID]bool)
	for line := range strings.Lines(string(circuits)) {
		e, err := control.ParseCircuit(strings.TrimSpace(line))
		// A restarted tor gives out the same numbers again.
		if c := m.circuits[e.ID]; err == nil && c != nil && slices.Equal(e.Path, c.hops()) {
			standing[e.ID] = true
		}
	}
	for id, c := range m.circuits {
		if !standing[id] {
			m.drop(c)
		}
	}

	streams, _ := r.Info("stream-status")
	listed := make(map[control.StreamID]bool)
	for line := range strings.Lines(string(streams)) {
		e, err := control.ParseStream(strings.TrimSpace(line))
		listed[e.ID] = true
		s := m.streams[e.ID]
		if s != nil && s.state == streamOpen && s.circuit.id == e.Circuit && standing[e.Circuit] {
			continue
		}
		if s != nil && s.state == streamOpen {
			m.forget(s)
		} else if s != nil {
			continue // its events have told us more already
		}
		m.adopt(e, err)
	}
	for id, s := range m.streams {
		if !listed[id] && s.state == streamOpen {
			m.forget(s)
		}
	}
	m.lease.joined.Store(true)
}

// leave closes our circuits and the connection, which may be nil, and with
// restore gives a joined tor its settings back.
func (m *Manager) leave(conn *control.Conn, restore bool) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	m.mu.Lock()
	m.setPaused(m.Err())
	for _, s := range m.streams {
		if s.state == streamWaiting && !errors.Is(m.Err(), ErrReplaced) {
			m.refuse(s, m.Err())
		}
	}
	// Tor knows nothing of their isolation, and would put any stream on them.
	for _, d := range m.dialers {
		for _, c := range slices.Clone(d.circuits) {
			m.discard(c)
		}
	}
	for _, c := range m.circuits {
		m.discard(c)
	}
	m.unlock()

	restore = restore && m.lease.since != 0 && !m.lease.ownTor
	if conn != nil && conn.Err() != nil {
		m.disconnect(conn, m.Err())
		conn = nil
	}
	if conn == nil && restore {
		if conn, err = control.Dial(ctx, m.controlAddr, control.Config{Password: m.opts.password}); err != nil {
			// Tor is gone, and our settings with it, or else it is beyond our help.
			m.log.Warn("could not give tor its settings back", "error", err)
			return nil
		}
	}
	if conn == nil {
		return nil
	}
	defer m.disconnect(conn, m.Err())
	if restore {
		err = m.restore(ctx, conn)
	}
	// Two round trips: one for the last events, one for our answers to them.
	for range 2 {
		_, _ = conn.GetInfo(ctx, "version") // only the wait matters
	}
	if m.lease.ownPort && (restore || m.lease.since == 0) {
		err = errors.Join(err, conn.SetConf(ctx, control.Setting{Name: "ControlPort"}, control.Setting{Name: "ControlPortWriteToFile"}))
	}
	if err != nil && !errors.Is(err, control.ErrClosed) {
		return fmt.Errorf("giving tor its settings back: %w", err)
	}
	return nil
}

// handle receives every event.
func (m *Manager) handle(e control.Event) {
	m.mu.Lock()
	defer m.unlock()
	switch e.Type {
	case control.EventStream:
		m.onStream(control.ParseStream(e.Text))
	case control.EventCircuit:
		if c, err := control.ParseCircuit(e.Text); err == nil {
			m.onCircuit(c)
		}
	case control.EventConfChanged:
		m.onConfChanged(e)
	case control.EventSignal:
		if e.Text == "NEWNYM" || e.Text == "RELOAD" {
			for _, d := range m.dialers {
				d.retireUsed()
			}
		}
	case control.EventAddrMap:
		// Answers from DNS expire, and what a user or tor itself has mapped does not.
		m.mapsAddresses = m.mapsAddresses || strings.Contains(e.Text, " NEVER")
	case control.EventStatusClient:
		if strings.Contains(e.Text, " CIRCUIT_NOT_ESTABLISHED") {
			// Tor runs no onion service until it has seen a circuit built.
			m.main.expect(firstTarget)
		}
		m.requestRefresh()
	case control.EventNewDesc:
		m.requestRefresh()
	}
}

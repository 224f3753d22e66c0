package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

const (
	// refreshTimeout is how long tor may take over one refresh before its
	// connection counts as broken.
	refreshTimeout = 2 * time.Minute
	leaveTimeout   = 15 * time.Second

	// Tor announces neither microdescriptors nor a consensus that had to wait
	// for certificates, so we also ask: soon after any news, then less often.
	minPoll, eagerPoll, maxPoll = 100 * time.Millisecond, time.Second, 15 * time.Minute
	// busyPoll is how often streams make us ask for the descriptors that are missing.
	busyPoll  = 10 * time.Second
	maxRedial = 2 * time.Second
)

var errNoAnswer = fmt.Errorf("tor has not answered in %v", refreshTimeout)

func (m *Manager) dialControl(ctx context.Context, onEvent func(control.Event)) (*control.Conn, error) {
	return control.Dial(ctx, m.controlAddr, control.Config{Password: m.opts.password, OnEvent: onEvent, Dial: m.opts.dial})
}

// connect joins tor. Even with an error, it returns the connection if it made one.
func (m *Manager) connect(ctx context.Context) (*control.Conn, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, refreshTimeout, errNoAnswer)
	defer cancel()
	conn, err := m.dialControl(ctx, m.handle)
	if err != nil {
		return nil, err
	}
	if err := m.lease.join(ctx, conn); err != nil {
		return conn, err
	}
	if v := m.lease.version; v.Ended() {
		m.warnOnce(torversion.EndedWarning, slog.String("version", v.String()))
	}
	m.follower.forget(m.child != nil)
	m.mu.Lock()
	m.conn, m.waker, m.router.unsteered, m.pool.unproven = conn, waker{}, false, true
	m.pool.health.built, m.pool.health.failing = false, ""
	m.pool.uplink.embargo = embargoOf(m.lease.version)
	m.setPaused(errReconfiguring)
	m.unlock()
	err = conn.SetEvents(ctx, control.EventCircuit, control.EventStream, control.EventSignal, control.EventConfChanged,
		control.EventStatusClient, control.EventStatusGeneral, control.EventConnection, control.EventNewDesc, control.EventAddrMap)
	if err != nil {
		return conn, err
	}
	m.mu.Lock()
	m.steerer.joined()
	m.send("GETINFO circuit-status stream-status status/bootstrap-phase", func(r control.Reply, err error) {
		phase, _ := r.Info("status/bootstrap-phase")
		b, _ := control.ParseBootstrap(string(phase))
		m.pool.health.noteBootstrap(b)
		circuits, _ := r.Info("circuit-status")
		streams, _ := r.Info("stream-status")
		if err == nil {
			m.steerer.takeStock(control.ParseCircuits(string(circuits)), string(streams))
		}
	})
	m.unlock()
	// This reads the settings again, so a reload just before SETEVENTS is not missed.
	_, err = m.refresh(ctx, conn)
	return conn, cmp.Or(err, m.Err())
}

// send implements [commander]. If the connection breaks, disconnect clears up.
func (m *Manager) send(command string, then func(control.Reply, error)) {
	if m.conn == nil {
		return
	}
	_ = m.conn.Send(command, func(r control.Reply, err error) { // fails only on a broken connection
		if errors.Is(err, control.ErrFiltered) {
			m.stop(err)
		}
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
		if !errors.Is(err, errRenew) {
			m.log.Warn("lost tor's control port; streams wait until it is back", "error", err)
		}
		for delay := minPoll; err != nil; delay = min(2*delay, maxRedial) {
			socksAddr := m.SocksAddr()
			m.disconnect(conn, fmt.Errorf("%w: %w", ErrNotReady, err))
			if errors.Is(err, errRenew) {
				m.log.urgent.Warn(err.Error())
				if err := m.relaunch(socksAddr); err != nil {
					m.stop(err)
				}
			}
			select {
			case <-m.ctx.Done():
				return nil
			case <-time.After(delay):
			}
			if conn, err = m.connect(m.ctx); m.stopsAt(err) {
				return conn
			}
		}
		m.log.Info("joined tor again")
	}
}

// stopsAt stops the Manager if trying again would not mend err, and reports
// whether it has stopped.
func (m *Manager) stopsAt(err error) bool {
	if _, fatal := errors.AsType[*OptionError](err); fatal || errors.Is(err, ErrReplaced) || errors.Is(err, control.ErrFiltered) {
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
		ctx, cancel := context.WithTimeoutCause(m.ctx, refreshTimeout, errNoAnswer)
		expectMore, err := m.refresh(ctx, conn)
		cancel()
		if err != nil {
			return err
		}
		if delay = min(3*delay, maxPoll); expectMore {
			delay = min(delay, eagerPoll)
		}
	}
}

func (m *Manager) requestRefresh() {
	select {
	case m.wake <- struct{}{}:
	default:
	}
}

// disconnect forgets whatever depended on a connection.
func (m *Manager) disconnect(conn *control.Conn, reason error) {
	if conn != nil {
		conn.Close()
	}
	m.mu.Lock()
	defer m.unlock()
	m.conn, m.socksAddr, m.pool.health.bootstrap = nil, "", control.Bootstrap{}
	m.setPaused(reason)
	m.router.disconnected(reason)
	m.pool.startAfresh() // we may miss a NEWNYM
}

// leave closes our circuits and the connection, which may be nil, and with
// restore gives a joined tor its settings back.
func (m *Manager) leave(conn *control.Conn, restore bool) (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), leaveTimeout)
	defer cancel()
	m.mu.Lock()
	m.setPaused(m.Err())
	if !errors.Is(m.Err(), ErrReplaced) {
		m.router.refuseWaiting(m.Err(), func(*stream) bool { return true })
	}
	// Tor knows nothing of their isolation, and would put any stream on them.
	for _, c := range m.pool.all() {
		m.pool.discard(c)
	}
	m.unlock()

	restore = restore && m.lease.since != 0 && !m.lease.ownTor
	if conn != nil && conn.Err() != nil {
		m.disconnect(conn, m.Err())
		conn = nil
	}
	if conn == nil && restore {
		if conn, err = m.dialControl(ctx, nil); err != nil {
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
		err = m.lease.restore(ctx, conn)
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

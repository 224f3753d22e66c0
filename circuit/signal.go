package circuit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
)

// NewNym is [Dialer.NewIdentity] for every dialer, followed by tor's NEWNYM signal,
// which also covers onion services and tor's caches. Tor may put that off for ten seconds.
// Under [GuardsOnly] other applications' streams depend on the signal, so NewNym waits for it.
func (m *Manager) NewNym(ctx context.Context) error {
	m.mu.Lock()
	for _, d := range m.router.dialers {
		d.renew()
	}
	m.unlock()
	conn, err := m.connection()
	if err != nil {
		return err
	}
	if !m.opts.steering.torBuilds() {
		return conn.Signal(ctx, "NEWNYM")
	}
	acted := make(chan struct{})
	refused := make(chan error, 1)
	m.mu.Lock()
	m.send("SIGNAL NEWNYM", func(_ control.Reply, err error) {
		if err != nil {
			refused <- err
			return
		}
		m.newNyms = append(m.newNyms, acted) // tor answers first, and then sends the event
	})
	m.unlock()
	select {
	case <-acted:
		return nil
	case err := <-refused:
		return err
	case <-conn.Done():
		return conn.Err()
	case <-ctx.Done():
		return fmt.Errorf("tor takes a new identity at most once in ten seconds, and has yet to: %w", context.Cause(ctx))
	}
}

func (m *Manager) onNewNym() {
	for _, acted := range m.newNyms {
		close(acted)
	}
	m.newNyms = nil
}

// Reload has tor read its torrc again. Tor exits on one that it cannot use; if [Start]
// ran it, Reload finds that out first, and fails with nothing changed.
//
// A joined tor forgets for a moment that it is steered, unless its torrc says so.
// Streams that begin in that moment are cut. So that none can leave meanwhile, Reload
// first closes the circuits that tor would give them.
func (m *Manager) Reload(ctx context.Context) error {
	conn, err := m.connection()
	switch {
	case err != nil:
	case m.child != nil:
		_, err = m.readTorrc(ctx)
	default:
		err = m.closeCleanCircuits(ctx, conn)
	}
	if err != nil {
		return err
	}
	return conn.Signal(ctx, "RELOAD")
}

// closeCleanCircuits leaves those that have carried streams, which a reload rules out anyway.
func (m *Manager) closeCleanCircuits(ctx context.Context, conn *control.Conn) error {
	view, err := m.askTor(ctx, conn)
	busy := func(c control.Circuit) bool {
		// Tor lists the streams of a conflux set under one of its legs.
		return slices.ContainsFunc(view.circuits, func(leg control.Circuit) bool {
			return (leg.ID == c.ID || c.ConfluxID != "" && leg.ConfluxID == c.ConfluxID) &&
				slices.ContainsFunc(view.streams, func(s control.Stream) bool { return s.Circuit == leg.ID })
		})
	}
	m.mu.Lock()
	defer m.unlock()
	for _, c := range view.circuits {
		toExit := c.Purpose == "GENERAL" && !slices.Contains(c.BuildFlags, "ONEHOP_TUNNEL") || strings.HasPrefix(c.Purpose, "CONFLUX_")
		if toExit && m.pool.circuits[c.ID] == nil && !busy(c) {
			closeCircuit(m, c.ID) // tor's own, from before we joined
		}
	}
	m.pool.retireIf(func(*circuit) bool { return true })
	return err
}

// connection returns the control connection, or why there is none.
func (m *Manager) connection() (*control.Conn, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.conn == nil {
		return nil, cmp.Or(m.Err(), m.held())
	}
	return m.conn, m.Err()
}

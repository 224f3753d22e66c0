package circuit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

// Status returns a snapshot. It asks tor for part of it; if tor has not answered
// when ctx ends, that part is left out and Waiting says so.
func (m *Manager) Status(ctx context.Context) Status {
	m.mu.Lock()
	conn := m.conn
	m.mu.Unlock()
	var view torView
	var silent error
	if conn != nil {
		view, silent = m.askTor(ctx, conn)
	}
	s := Status{Guards: []GuardStatus{}, Circuits: []Circuit{}, Unattached: []StreamStatus{}}
	if table := m.main.selector.Table(); table != nil {
		w := table.Weights()
		s.Weights = WeightsStatus{w.Name, w.Reason, w.Local}
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.obstacle(); silent != nil && m.Err() == nil {
		s.Waiting = fmt.Sprintf("%v: it does not answer on its control port: %v", ErrNotReady, silent)
	} else if s.Ready = err == nil; !s.Ready {
		s.Waiting = err.Error()
	}
	b := m.pool.health.bootstrap
	s.Tor = TorStatus{view.version != "", view.version, m.socksAddr, view.idle, b.Percent, b.Phase, b.Problem}
	s.Consensus, s.Failures = m.outlook.consensus, append([]Failure{}, m.pool.health.recent()...)
	slices.Reverse(s.Failures)
	m.steerer.describeGuards(&s, view.sample)
	m.listCircuits(&s, view)
	return s
}

// A torView is the part of a Status that only tor knows.
type torView struct {
	version  string
	idle     bool
	circuits []control.Circuit
	streams  []control.Stream
	sample   []torGuard // only if tor builds the circuits
}

func (m *Manager) askTor(ctx context.Context, conn *control.Conn) (v torView, err error) {
	if v.version, err = conn.GetInfo(ctx, "version"); err != nil {
		return v, err
	}
	var errs [4]error
	v.idle, errs[0] = getFlag(ctx, conn, "dormant")
	v.circuits, errs[1] = conn.Circuits(ctx)
	v.streams, errs[2] = conn.Streams(ctx)
	if m.opts.steering.torBuilds() {
		v.sample, errs[3] = torsSample(ctx, conn)
	}
	return v, errors.Join(errs[:]...)
}

func (m *Manager) hop(id consensusparse.Fingerprint) Hop {
	if n := m.outlook.network; n != nil && n.Lookup(id) != nil {
		return Hop{id, n.Lookup(id).Nickname}
	}
	return Hop{Identity: id}
}

func (m *Manager) listCircuits(s *Status, view torView) {
	on := make(map[control.CircuitID][]StreamStatus)
	for _, e := range view.streams {
		status := StreamStatus{ID: uint64(e.ID), Connected: e.Status == control.Succeeded}
		if known := m.router.streams[e.ID]; known != nil {
			e.Host = known.host // tor has put the exit's answer in its place
		}
		if m.log.destinations {
			status.Destination = joinHostPort(e.Host, e.Port)
		}
		on[e.Circuit] = append(on[e.Circuit], status)
	}
	s.Unattached = append(s.Unattached, on[0]...)
	for _, e := range view.circuits {
		status := Circuit{ID: uint64(e.ID), Path: []Hop{}, Purpose: e.Purpose, Built: e.Status == control.Built, Streams: append([]StreamStatus{}, on[e.ID]...)}
		if c := m.pool.circuits[e.ID]; c != nil {
			e.Path, status.Steered, status.Spare, status.Retired = c.hops(), true, c.iso.unused() && !c.retired, c.retired
		}
		for _, id := range e.Path {
			status.Path = append(status.Path, m.hop(id))
		}
		s.Circuits = append(s.Circuits, status)
	}
}

// reportProgress calls f with the status until it is stopped: often at first, and less as time goes by.
func (m *Manager) reportProgress(f func(Status)) (stop func()) {
	stopping, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		for start := time.Now(); ; {
			ctx, cancel := context.WithTimeout(context.Background(), longWait)
			f(m.Status(ctx))
			cancel()
			select {
			case <-stopping:
				return
			case <-time.After(min(minPoll+time.Since(start)/20, 2*time.Second)):
			}
		}
	}()
	return func() {
		close(stopping)
		<-done
	}
}

package circuit

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/pathbias"
)

// A Status is what a [Manager] and its tor are doing at one moment. It names
// destinations only with [LogDestinations], but always the guards, which can identify a user.
type Status struct {
	// Ready is set once a circuit has been built, and while nothing is known to
	// stop a new stream. Otherwise Waiting says what does.
	Ready   bool   `json:"ready"`
	Waiting string `json:"waiting,omitzero"`

	Tor       TorStatus       `json:"tor"`
	Consensus ConsensusStatus `json:"consensus,omitzero"` // zero while tor has none
	Weights   WeightsStatus   `json:"weights,omitzero"`   // the Manager's own selector's
	Guards    []GuardStatus   `json:"guards"`             // the sample in use
	// Circuits are all of tor's, and Unattached the streams that have none yet.
	Circuits   []Circuit      `json:"circuits"`
	Unattached []StreamStatus `json:"unattached"`
	Failures   []Failure      `json:"failures"` // the latest first
}

// A TorStatus is what tor says of itself.
type TorStatus struct {
	Connected bool   `json:"connected"` // its control port answers us
	Version   string `json:"version,omitzero"`
	SocksAddr string `json:"socks_address,omitzero"`
	Idle      bool   `json:"idle"` // it has not been used of late, and keeps no circuits ready
	// Bootstrap runs from 0 to 100. Phase and Problem are in tor's words.
	Bootstrap int    `json:"bootstrap"`
	Phase     string `json:"phase,omitzero"`
	Problem   string `json:"problem,omitzero"`
}

// A ConsensusStatus describes tor's directory.
type ConsensusStatus struct {
	ValidAfter time.Time `json:"valid_after"`
	ValidUntil time.Time `json:"valid_until"`
	Relays     int       `json:"relays"`
	Described  int       `json:"described"`
	// These are the results of [selector.Network.Coverage].
	Coverage       float64 `json:"coverage"`
	CoverageNeeded float64 `json:"coverage_needed"`
}

// A WeightsStatus holds the fields of [selector.Weights] that say which are in force, and why.
type WeightsStatus struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
	Local  bool   `json:"local"`
}

// A Hop names a relay.
type Hop struct {
	Identity consensusparse.Fingerprint `json:"identity"`
	Nickname string                     `json:"nickname,omitzero"`
}

// A GuardStatus describes a guard: ours, or under [GuardsOnly] tor's.
type GuardStatus struct {
	Hop
	Primary     bool `json:"primary"`
	Confirmed   bool `json:"confirmed"`
	Unreachable bool `json:"unreachable"`
	// Of so many steered circuits through it, so many did not break: the counts for path bias.
	Attempts  int `json:"attempts"`
	Successes int `json:"successes"`
}

// A Circuit describes one of tor's circuits.
type Circuit struct {
	ID uint64 `json:"id"`
	// Path is the whole path if the circuit is Steered, and otherwise the hops that stand.
	Path    []Hop  `json:"path"`
	Steered bool   `json:"steered"`
	Purpose string `json:"purpose"` // tor's word, such as GENERAL or HS_CLIENT_REND
	Built   bool   `json:"built"`
	// A steered circuit is Spare until some stream has claimed it, and Retired
	// when it takes no more.
	Spare   bool           `json:"spare"`
	Retired bool           `json:"retired"`
	Streams []StreamStatus `json:"streams"`
}

// A StreamStatus describes a stream.
type StreamStatus struct {
	ID          uint64 `json:"id"`
	Connected   bool   `json:"connected"`
	Destination string `json:"destination,omitzero"` // host:port, as the application or the exit gave it
}

// A Failure counts the circuits or streams that have failed for one cause. It is
// forgotten an hour after the last.
type Failure struct {
	Kind  FailureKind `json:"kind"`
	Cause string      `json:"cause"`
	Count int         `json:"count"`
	Last  time.Time   `json:"last"`
}

// A FailureKind says what has failed.
type FailureKind string

// The kinds of failure.
const (
	FailedCircuit FailureKind = "circuit"
	FailedStream  FailureKind = "stream"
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
	m.listGuards(&s, view.sample)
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
	if m.watcher != nil {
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

func (m *Manager) listGuards(s *Status, torsSample []torGuard) {
	if m.watcher == nil {
		for _, g := range m.main.sample() {
			count := m.main.bias.Count(g.Identity, pathbias.Build)
			s.Guards = append(s.Guards, GuardStatus{Hop{g.Identity, g.Nickname}, g.Primary, !g.ConfirmedOn.IsZero(), g.Unreachable,
				int(count.Attempts), int(count.Successes)})
		}
		return
	}
	var primary []consensusparse.Fingerprint
	if c, n := m.outlook.config, m.outlook.network; n != nil {
		primary = byPreference(torsSample, c, n)
		primary = primary[:min(len(primary), numPrimaries(c, n))]
	}
	for _, g := range torsSample {
		s.Guards = append(s.Guards, GuardStatus{Hop: m.hop(g.identity), Primary: slices.Contains(primary, g.identity), Confirmed: g.confirmed, Unreachable: g.down})
	}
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

package circuit

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/selector"
)

const (
	// renewAhead is how long before its sample runs out tor is restarted.
	renewAhead = 24 * time.Hour
	// renewGap is the least time between two restarts. It is also how long tor
	// leaves a primary guard that has failed.
	renewGap = 10 * time.Minute
)

// The reasons for restarting tor with its sample renewed.
var (
	errRenew   = errors.New("restarting tor")
	errStrayed = fmt.Errorf("%w: it has turned to a guard that it drew itself, as ours are down, excluded or expired", errRenew)
	errRunsOut = fmt.Errorf("%w: its guards are about to expire", errRenew)
)

// A watcher stands in for the pool, and for the router's choices, while tor builds
// its own circuits. It closes any that begins at a guard that we did not draw. It
// has no lock of its own.
type watcher struct {
	*router
	// strayed is called when tor has used such a guard.
	strayed func()
	// anyGuard is set if tor is not steered at all.
	anyGuard bool

	drawn    guardSet
	paths    map[control.CircuitID][]consensusparse.Fingerprint
	strays   guardSet
	renewAt  time.Time // zero if a restart would not lengthen the sample's life
	lastTime instant   // of a restart
}

// begin takes the sample of a tor that is about to start.
func (w *watcher) begin(r *preselect.Result) {
	w.drawn, w.strays = drawnAmong(r.Guards), make(guardSet)
	if w.renewAt = r.Until.Add(-renewAhead); !w.renewAt.After(w.clock.wall()) {
		w.renewAt = time.Time{}
	}
}

// takeStock takes the circuits that tor lists, on a new connection.
func (w *watcher) takeStock(listed []control.Circuit) {
	w.paths = make(map[control.CircuitID][]consensusparse.Fingerprint)
	for _, c := range listed {
		w.onCircuit(c)
	}
}

// onCircuit hears of a first hop two round trips before a stream could use it.
func (w *watcher) onCircuit(c control.Circuit) {
	switch h := &w.pool.health; {
	// Directory fetches and a relay's tests of itself carry no user's stream.
	case slices.Contains(c.BuildFlags, "ONEHOP_TUNNEL") || c.Purpose == "TESTING":
	case c.Status == control.Closed || c.Status == control.Failed:
		if delete(w.paths, c.ID); c.Status == control.Failed && !onRequest(c) {
			h.circuitFailed(h.explain(c), len(c.Path))
		}
	case w.paths == nil || len(c.Path) == 0:
	default:
		if c.Status == control.Built {
			h.circuitBuilt()
		}
		if w.paths[c.ID] == nil && w.foreign(c.Path[0]) {
			closeCircuit(w.tor, c.ID)
			w.strays[c.Path[0]] = true
			w.strayed()
		}
		w.paths[c.ID] = c.Path
	}
}

func (w *watcher) foreign(guard consensusparse.Fingerprint) bool {
	return !w.anyGuard && !w.drawn[guard]
}

// expect has a dial that is connected from local told of its path. On a Unix
// socket nothing shows which stream is its own.
func (w *watcher) expect(d *Dialer, call *dial, local net.Addr, host string, port uint16) error {
	if _, err := w.outlook.config.target(host, port, false); err != nil && !w.mapsAddresses {
		return err
	}
	if call.source = sourceOf(local); call.source == "" {
		call.leaveToTor()
		return nil
	}
	call.limit.Stop() // tor bounds the wait
	d.findBySource(call)
	return nil
}

func (w *watcher) onStream(e control.Stream) {
	s := w.streams[e.ID]
	switch {
	case e.Status == control.New && !strings.HasPrefix(e.Purpose, "DIR_"):
		s = &stream{id: e.ID, dialer: w.main, host: e.Host, port: e.Port}
		w.streams[e.ID] = s
		if call := w.main.dials[e.SourceAddr]; call != nil && call.stream == nil {
			s.dial, call.stream = call, s
		}
	case s == nil:
	case e.Status == control.Failed || e.Status == control.Closed:
		w.onEnd(s, e)
	case e.Status == control.Succeeded:
		switch hops := w.paths[e.Circuit]; {
		case len(hops) > 0 && w.foreign(hops[0]):
			w.cut(s)
		case len(hops) < 3 || isOnion(e.Host):
			s.settle(nil)
		default:
			w.connected(s, e.Circuit, selector.Path{Guard: w.relay(hops[0]), Middle: w.relay(hops[1]), Exit: w.relay(hops[len(hops)-1])})
		}
		w.forget(s)
	}
}

// relay describes a hop, if only by its identity: tor's directory may be ahead of ours.
func (w *watcher) relay(id consensusparse.Fingerprint) *selector.Relay {
	if n := w.outlook.network; n != nil && n.Lookup(id) != nil {
		return detach(n.Lookup(id))
	}
	return &selector.Relay{Relay: &consensusparse.Relay{Identity: id}, Index: -1}
}

// due says why tor must be restarted now, if it must.
func (w *watcher) due(sample []torGuard) (reason error) {
	now := w.clock.now()
	switch {
	case !w.lastTime.isZero() && now.since(w.lastTime) < renewGap:
		return nil
	// A stray that is not in the sample was another controller's choice.
	case slices.ContainsFunc(sample, func(g torGuard) bool { return w.strays[g.identity] }):
		reason = errStrayed
	case !w.renewAt.IsZero() && now.wall.After(w.renewAt):
		reason = errRunsOut
	default:
		return nil
	}
	w.lastTime = now
	return reason
}

// checkSample fails with [errRenew] if tor needs a new sample.
func (m *Manager) checkSample(ctx context.Context, conn *control.Conn) error {
	sample, err := torsSample(ctx, conn)
	if err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.watcher.due(sample)
}

package circuit

import (
	"net"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// This is how a guardSteerer watches the circuits that tor builds, and their streams.

func (g *guardSteerer) joined() {
	g.m.waker.unheld = true
	g.m.send("SIGNAL ACTIVE", nil) // a tor that was saved as dormant would build nothing
}

func (g *guardSteerer) takeStock(circuits []control.Circuit, _ string) {
	g.paths = make(map[control.CircuitID][]consensusparse.Fingerprint)
	for _, c := range circuits {
		g.onCircuit(c)
	}
}

// onCircuit hears of a first hop two round trips before a stream could use it.
func (g *guardSteerer) onCircuit(c control.Circuit) {
	switch h := &g.m.pool.health; {
	// Directory fetches and a relay's tests of itself carry no user's stream. But
	// they confirm their guard (guard-spec 4.8), which may make it primary.
	case slices.Contains(c.BuildFlags, "ONEHOP_TUNNEL") || c.Purpose == "TESTING":
		if c.Status == control.Built && len(c.Path) > 0 && g.foreign(c.Path[0]) {
			g.m.requestRefresh()
		}
	case c.Status == control.Closed || c.Status == control.Failed:
		delete(g.paths, c.ID)
		if c.Status == control.Failed && !onRequest(c) {
			h.circuitFailed(h.explain(c), len(c.Path))
		}
	case g.paths == nil || len(c.Path) == 0:
	default:
		if c.Status == control.Built {
			h.circuitBuilt()
		}
		if g.paths[c.ID] == nil && g.foreign(c.Path[0]) {
			closeCircuit(g.m, c.ID)
			g.strays[c.Path[0]] = true
			g.m.requestRefresh()
		}
		g.paths[c.ID] = c.Path
	}
}

// expect has a dial told of its path. On a Unix socket nothing shows which stream is its own.
func (g *guardSteerer) expect(d *Dialer, call *dial, local net.Addr, host string, port uint16) (string, error) {
	if _, err := g.m.outlook.config.target(host, port, false); err != nil && !g.m.router.mapsAddresses {
		return "", err
	}
	call.source = sourceOf(local)
	if call.source == "" {
		call.leaveToTor()
		return "", nil
	}
	call.limit.Stop() // tor bounds the wait
	d.findBySource(call)
	return "", nil
}

func (g *guardSteerer) onStream(e control.Stream, _ error) {
	r := g.m.router
	s := r.streams[e.ID]
	switch {
	case e.Status == control.New && !strings.HasPrefix(e.Purpose, "DIR_"):
		s = &stream{id: e.ID, dialer: r.main, host: e.Host, port: e.Port}
		r.streams[e.ID] = s
		if call := r.main.dials[e.SourceAddr]; call != nil && call.stream == nil {
			s.dial, call.stream = call, s
		}
	case s == nil:
	case e.Status == control.Failed || e.Status == control.Closed:
		r.onEnd(s, e)
	case e.Status == control.Succeeded:
		switch hops := g.paths[e.Circuit]; {
		case len(hops) > 0 && g.foreign(hops[0]):
			r.cut(s)
		case len(hops) < 3 || isOnion(e.Host):
			s.settle(nil)
		default:
			r.connected(s, e.Circuit, selector.Path{Guard: g.relay(hops[0]), Middle: g.relay(hops[1]), Exit: g.relay(hops[len(hops)-1])})
		}
		r.forget(s)
	}
}

// relay describes a hop, if only by its identity: tor's directory may be ahead of ours.
func (g *guardSteerer) relay(id consensusparse.Fingerprint) *selector.Relay {
	if n := g.m.outlook.network; n != nil && n.Lookup(id) != nil {
		return detach(n.Lookup(id))
	}
	return &selector.Relay{Relay: &consensusparse.Relay{Identity: id}, Index: -1}
}

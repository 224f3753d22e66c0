package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
)

const (
	// renewAhead is how long before its sample runs out tor is restarted.
	renewAhead = 24 * time.Hour
	// renewGap is the least time between two restarts. It is also how long tor
	// leaves a primary guard that has failed (guard-spec 4.5).
	renewGap = 10 * time.Minute
)

// The reasons for restarting tor with its sample renewed.
var (
	errRenew   = errors.New("restarting tor")
	errStrayed = fmt.Errorf("%w: it has turned to a guard that it drew itself, as ours are down, excluded or expired", errRenew)
	errRunsOut = fmt.Errorf("%w: its guards are about to expire", errRenew)
)

// A guardSteerer chooses only the guards. It writes them before tor starts, closes any
// circuit that begins elsewhere, and has tor restarted when its sample needs renewing.
// The Manager's lock guards its fields.
type guardSteerer struct {
	m *Manager

	// These describe the sample that tor was started with. A baseline has none.
	given   *preselect.Result
	drawn   []guardsample.Guard
	renewAt time.Time // zero if a restart would not lengthen the sample's life
	// replaceCommand is the command that would drop the guards of other schemes.
	replaceCommand string

	paths       map[control.CircuitID][]consensusparse.Fingerprint
	strays      map[consensusparse.Fingerprint]bool // the guards of the circuits that we closed
	lastRestart instant
}

func newGuardSteerer(m *Manager) *guardSteerer {
	m.router.dialers[m.main.user] = m.main // with no lane in the pool, which stays idle
	return &guardSteerer{m: m}
}

func (g *guardSteerer) giveGuards(ctx context.Context) error {
	m := g.m
	if m.opts.steering == steerNothing {
		return nil
	}
	c := m.preselection()
	c.SavedAtFirst = true // from then on it is tor that keeps the guards, and the saved ones go stale
	r, err := m.preselect(ctx, c)
	if err != nil {
		return err
	}
	m.log.Info("tor has its guards", "weights", r.Weights.Name, "reason", r.Weights.Reason, "drawn", r.Samples[0].Added)
	replace := c.Explain(guardsample.Verdict{Replace: true}, r.Scheme).Command
	if !r.Verdict.Protected {
		m.log.urgent.Warn("not protected yet: "+r.Verdict.Reason+"; to draw new ones now, stop and run the command", "command", replace)
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	g.given = r
	g.replaceCommand = replace
	g.strays = make(map[consensusparse.Fingerprint]bool)
	g.drawn = nil
	for _, s := range r.Samples {
		g.drawn = appendOurs(g.drawn, s.Guards)
	}
	g.renewAt = r.Until.Add(-renewAhead)
	if !g.renewAt.After(m.opts.clock.wall()) {
		g.renewAt = time.Time{}
	}
	return nil
}

// foreign reports whether tor must not use a guard.
func (g *guardSteerer) foreign(guard consensusparse.Fingerprint) bool {
	return g.given != nil && guardsample.Index(g.drawn, guard) < 0
}

// checkGuards fails with [errRenew] if tor needs a new sample.
func (g *guardSteerer) checkGuards(ctx context.Context, conn *control.Conn, c *config, n news) error {
	sample, err := torsSample(ctx, conn)
	if err != nil {
		return err
	}
	// Until it has a directory, tor may not be in the sample that it will use.
	var primary []guardsample.Guard
	if n.lacking == nil {
		tor := g.m.describeTor(g.m.outlook.network, c) // only this goroutine writes the network
		primary = tor.Primary(withSchemes(sample, nil))
	}
	g.m.mu.Lock()
	defer g.m.mu.Unlock()
	now := g.m.opts.clock.now()
	switch {
	case !g.lastRestart.isZero() && now.since(g.lastRestart) < renewGap:
		return nil
	case !g.renewAt.IsZero() && now.wall.After(g.renewAt):
		err = errRunsOut
	case slices.ContainsFunc(primary, func(p guardsample.Guard) bool { return g.foreign(p.Identity) }),
		// A stray that is not in the sample was another controller's choice.
		slices.ContainsFunc(sample, func(t torGuard) bool { return g.strays[t.Identity] }):
		err = errStrayed
	default:
		return nil
	}
	g.lastRestart = now
	return err
}

func (g *guardSteerer) describeGuards(s *Status, sample []torGuard) {
	m := g.m
	var primary []guardsample.Guard
	if g.given != nil {
		s.Verdict = g.startingVerdict()
	}
	if n := m.outlook.network; n != nil && len(sample) > 0 {
		tor, guards := m.describeTor(n, m.outlook.config), withSchemes(sample, g.drawn)
		primary = tor.Primary(guards)
		if g.given != nil {
			s.Verdict = g.runningVerdict(tor.Judge(guards, g.given.Scheme))
		}
	}
	for _, t := range sample {
		isPrimary := guardsample.Index(primary, t.Identity) >= 0
		s.Guards = append(s.Guards, GuardStatus{Hop: m.hop(t.Identity), Primary: isPrimary, Confirmed: t.Confirmed, Unreachable: t.down})
	}
}

// startingVerdict is that of the sample as it was written. It stands while tor cannot be asked.
func (g *guardSteerer) startingVerdict() Verdict {
	v := Verdict(g.given.Verdict)
	v.Command = ""
	switch {
	case !v.Protected:
		v.Command = g.replaceCommand
	case v.Until.Before(g.m.opts.clock.wall()):
		v = Verdict{Scheme: v.Scheme, Reason: "tor's guards have run out; no stream leaves until new ones are drawn"}
	}
	return v
}

// runningVerdict completes a verdict on tor's own account of its sample, which has no dates.
func (g *guardSteerer) runningVerdict(judged guardsample.Verdict) Verdict {
	v := Verdict{Protected: judged.Protected(), Scheme: g.given.Scheme.String(), Until: judged.Until.UTC(), Reason: judged.Reason}
	switch written := cmp.Or(g.given.Verdict.Until, g.given.Until); {
	case judged.Replace:
		v.Command = g.replaceCommand
	case !v.Protected:
		v.Reason += "; such circuits carry no stream, and tor is being restarted"
	case written.After(g.m.opts.clock.wall()) && written.Before(v.Until):
		v.Until = written
	}
	return v
}

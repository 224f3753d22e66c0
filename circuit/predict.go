package circuit

import (
	"errors"
	"slices"
	"time"

	"github.com/waterfill/waterfill/selector"
)

// How circuits are kept ready. The first three numbers are tor's.
const (
	spareCircuits  = 2  // for each target that is expected
	maxSpare       = 14 // for each lane
	predictionTime = 30 * time.Minute
	// maxExpected bounds the work that a port scan can cause.
	maxExpected = 64
	// shortLife is less than tor leaves an unused circuit while it expects streams
	// itself, and more than it does afterwards.
	shortLife = 2 * time.Minute
)

// firstTarget is expected before any stream has been seen.
var firstTarget = selector.Target{Port: 443}

// An expectation is a target that streams are likely to ask for.
type expectation struct {
	target selector.Target
	until  instant
	// hopeless is set if the network in force has no path for it.
	hopeless bool
}

// expect notes that a target has been asked for.
func (p *pool) expect(l *lane, target selector.Target) {
	until := p.clock.now().add(predictionTime)
	if i := slices.IndexFunc(l.expected, func(e expectation) bool { return e.target == target }); i >= 0 {
		l.expected[i].until = until
	} else if len(l.expected) < maxExpected {
		l.expected = append(l.expected, expectation{target: target, until: until})
	}
	p.stirred = true
}

// noteClosed stops predicting, until the next stream, once tor shows that it is
// idle: it would close each new spare circuit within seconds.
func (p *pool) noteClosed(c *circuit) {
	if c.state == circuitOpen && !c.retired && !c.used() && p.outlook.paused == nil && p.clock.now().since(c.launched) < shortLife {
		c.lane.expected = nil
	}
}

// predict builds clean circuits ahead of need.
func (p *pool) predict() {
	now := p.clock.now()
	for i, l := range p.lanes {
		l.expected = slices.DeleteFunc(l.expected, func(e expectation) bool { return !now.before(e.until) })
		if p.outlook.hold(now) != nil || l.err != nil || now.before(l.noSpareUntil) {
			continue
		}
		if i == 0 && p.unproven && len(l.expected) == 0 {
			p.expect(l, firstTarget)
		}
		for i := range l.expected {
			p.keepReady(l, i, now)
		}
	}
}

func (p *pool) keepReady(l *lane, i int, now instant) {
	network, target, spare, fit := p.outlook.network, l.expected[i].target, 0, 0
	for _, c := range l.circuits {
		if c.iso.unused() {
			if spare++; network.Carries(c.path, target) {
				fit++
			}
		}
	}
	for ; fit < spareCircuits && spare < maxSpare && !l.expected[i].hopeless; fit, spare = fit+1, spare+1 {
		if err := p.mayLaunch(l, now); err != nil {
			if errors.Is(err, errNoRoute) {
				l.noteFailure(now) // nobody waits, so probe less and less
			}
			return
		}
		path, err := l.draw(network, selector.Request{Target: target, Now: now.wall})
		switch {
		case errors.Is(err, selector.ErrGuardsPending):
			l.noteFailure(now)
			return
		case err != nil:
			l.expected[i].hopeless = true
			if target == firstTarget {
				// Tor does not finish bootstrapping until some circuit is built.
				p.expect(l, selector.Target{Kind: selector.TargetResolve})
			}
			return
		}
		p.launch(l, path)
	}
}

// trim closes each lane's oldest clean circuits beyond maxSpare. They are left
// over when the streams that they were built for give up, or find others.
func (p *pool) trim() {
	for _, l := range p.lanes {
		clean := slices.DeleteFunc(slices.Clone(l.circuits), func(c *circuit) bool { return c.state != circuitOpen || !c.iso.unused() })
		for _, c := range clean[:max(0, len(clean)-maxSpare)] {
			p.discard(c)
		}
	}
}

package circuit

import (
	"slices"
	"time"

	"github.com/waterfill/waterfill/selector"
)

// How circuits are kept ready. The numbers are tor's.
const (
	spareCircuits  = 2  // for each target that is expected
	maxSpare       = 14 // for each dialer
	predictionTime = 30 * time.Minute
	// maxExpected bounds the work that a port scan can cause.
	maxExpected = 64

	// linger is how long a retired circuit outlives its last stream, whose last
	// cells may still be on their way.
	linger = 10 * time.Second

	// After restAfter failures in a row, a dialer pauses between attempts.
	restAfter = 8
	restTime  = 250 * time.Millisecond
)

// firstTarget is expected before any stream has been seen.
var firstTarget = selector.Target{Port: 443}

// tick does what depends on time, until the Manager stops.
func (m *Manager) tick() {
	ticker := time.NewTicker(restTime)
	defer ticker.Stop()
	for n := 1; ; n++ {
		select {
		case <-m.ctx.Done():
			return
		case <-ticker.C:
		}
		m.mu.Lock()
		m.dispatch()
		if n%4 == 0 && m.conn != nil {
			m.sweep(time.Now())
			m.predict()
			if m.paused == nil && m.guardsToPin(m.pinned) != "" {
				m.requestRefresh()
			}
		}
		m.unlock()
	}
}

// sweep ends the circuits whose time is up.
func (m *Manager) sweep(now time.Time) {
	for _, c := range m.circuits {
		switch c.state {
		case circuitBuilding, circuitLate:
			// Tor's own timer does not run while it connects to the guard.
			if now.Sub(c.launched) > m.config.buildTimeout {
				if c.reached == 0 {
					m.blameGuard(c)
				}
				m.closeInTor(c)
				m.fail(c, "TIMEOUT", c.reached > 0)
			}
		case circuitHeld:
			m.judge(c, c.path.Verdict(now))
		case circuitOpen:
			kept := m.config.keepAlive && c.streams > 0 && c.iso.byCredentials()
			if c.expired(now, m.config.dirtiness) && !kept {
				m.withdraw(c)
			}
			if c.retired && c.streams == 0 && now.Sub(c.idleSince) > linger {
				m.discard(c)
			}
		}
	}
	for _, d := range m.dialers {
		m.trim(d)
	}
}

// trim closes a dialer's oldest clean circuits beyond maxSpare. They are left
// over when the streams that they were built for give up, or find others.
func (m *Manager) trim(d *Dialer) {
	clean := slices.DeleteFunc(slices.Clone(d.circuits), func(c *circuit) bool { return c.state != circuitOpen || !c.iso.unused() })
	for _, c := range clean[:max(0, len(clean)-maxSpare)] {
		m.discard(c)
	}
}

// An expectation is a target that streams are likely to ask for.
type expectation struct {
	target selector.Target
	until  time.Time
	// hopeless is set if the network in force has no path for it.
	hopeless bool
}

// expect notes that a target has been asked for.
func (d *Dialer) expect(target selector.Target) {
	until := time.Now().Add(predictionTime)
	if i := slices.IndexFunc(d.expected, func(e expectation) bool { return e.target == target }); i >= 0 {
		d.expected[i].until = until
	} else if len(d.expected) < maxExpected {
		d.expected = append(d.expected, expectation{target: target, until: until})
	}
}

// noteFailure slows a dialer down while its circuits keep failing.
func (d *Dialer) noteFailure() {
	now := time.Now()
	if d.failures++; d.failures >= restAfter {
		d.restUntil = now.Add(restTime)
	}
	d.noSpareUntil = now.Add(time.Second << min(d.failures-1, 6))
}

// predict builds clean circuits ahead of need.
func (m *Manager) predict() {
	if m.paused != nil {
		return
	}
	now := time.Now()
	for _, d := range m.dialers {
		d.expected = slices.DeleteFunc(d.expected, func(e expectation) bool { return now.After(e.until) })
		if d.usable(now) != nil || d.failures > 0 && now.Before(d.noSpareUntil) {
			continue
		}
		for i := range d.expected {
			m.keepReady(d, i, now)
		}
	}
}

func (m *Manager) keepReady(d *Dialer, i int, now time.Time) {
	target, spare, fit := d.expected[i].target, 0, 0
	for _, c := range d.circuits {
		if c.iso.unused() {
			if spare++; m.network.Carries(c.path, target) {
				fit++
			}
		}
	}
	for ; fit < spareCircuits && spare < maxSpare && m.building < m.config.maxPending && !d.expected[i].hopeless; fit, spare = fit+1, spare+1 {
		path, err := d.draw(selector.Request{Target: target, Now: now})
		if err != nil {
			d.expected[i].hopeless = true
			if target == firstTarget {
				// Tor does not finish bootstrapping until some circuit is built.
				d.expect(selector.Target{Kind: selector.TargetResolve})
			}
			return
		}
		m.launch(d, path)
	}
}

package circuit

import (
	"cmp"
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math"
	"math/rand/v2"
	"net"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

var lives = flag.Int("lives", 0, "how many seeds TestNinetyDays and the tests of a year try")

const day = 24 * time.Hour

// TestNinetyDays runs a client on a model of tor, with all that befalls a laptop.
// The seed decides what happens, and the scheduler the order within an instant.
func TestNinetyDays(t *testing.T) {
	seeds := 6
	if race.Enabled || testing.Short() {
		seeds = 1
	}
	for seed := range uint64(cmp.Or(*lives, seeds)) {
		t.Run(fmt.Sprint("seed", seed), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { newLife(t, seed).live(90 * day) })
		})
	}
}

type life struct {
	*testing.T
	rand   *rand.Rand
	tor    *model
	guards *selector.Guards
	m      *Manager
	log    logBuffer
	start  time.Time
	doing  string
	done   map[string]int

	oneGuard bool
	known    []selector.GuardStatus // as last checked
	excused  bool                   // a guard has failed of itself since then
	// troubledUntil is when tor's embargoes and our own waits for guards have run out.
	troubledUntil, outageBegan time.Time
	troubledTwice              bool
	goroutines                 int
}

func newLife(t *testing.T, seed uint64) *life {
	l := &life{T: t, rand: rand.New(rand.NewPCG(seed, 90)), guards: selector.NewGuards(), done: map[string]int{}}
	c := modelConfig{version: []torversion.Version{newerTor, olderTor}[seed%2]}
	switch seed % 3 {
	case 0:
		c.params = twoGuards
	case 2:
		c.torrc, l.oneGuard = oneGuard, true
	}
	l.tor = newModel(t, c)
	l.start = l.now()
	l.attach()
	t.Cleanup(func() {
		l.m.Close()
		synctest.Wait()
		if t.Failed() {
			l.tor.do(func() {
				t.Logf("our log:\n%s\ntor's last circuits:\n%s", lastLines(l.log.String(), 8), strings.Join(l.tor.recent, "\n"))
			})
			t.Logf("guards: %+v", slices.DeleteFunc(l.guards.Status(), func(g selector.GuardStatus) bool { return !g.Primary }))
		}
	})
	return l
}

func (l *life) now() (now time.Time) {
	l.tor.do(func() { now = l.tor.wall() })
	return now
}

func (l *life) failf(format string, args ...any) {
	l.Helper()
	l.Fatalf("on day %.2f, in %q: %s", l.now().Sub(l.start).Hours()/24, l.doing, fmt.Sprintf(format, args...))
}

// reporting is a Selector that tells the model what it chose.
type reporting struct {
	selector.Selector
	tor *model
}

func (s reporting) Select(req selector.Request) (selector.Path, error) {
	p, err := s.Selector.Select(req)
	if err == nil {
		s.tor.do(func() {
			s.tor.chosen[[3]consensusparse.Fingerprint{p.Guard.Identity, p.Middle.Identity, p.Exit.Identity}]++
		})
	}
	return p, err
}

func (l *life) attach() {
	seeded := func(o *options) { o.rand = rand.NewPCG(l.rand.Uint64(), 0) }
	var err error
	l.m, err = Attach(l.Context(), modelControl, reporting{wf.New(), l.tor}, Guards(l.guards), l.tor.option, seeded, Logger(slog.New(slog.NewTextHandler(&l.log, nil))))
	if err != nil {
		l.failf("%v", err)
	}
}

// between returns a duration whose logarithm is uniform, so that short and long ones both turn up.
func (l *life) between(lo, hi time.Duration) time.Duration {
	return time.Duration(float64(lo) * math.Pow(float64(hi)/float64(lo), l.rand.Float64()))
}

// befall changes the model at a moment when nothing is on its way.
func (l *life) befall(f func()) {
	synctest.Wait()
	l.tor.do(f)
}

func (l *life) live(span time.Duration) {
	episodes := []struct {
		name   string
		weight int
		run    func()
	}{
		{"browsing", 30, l.browse},
		{"a pause", 14, func() { time.Sleep(l.between(10*time.Second, 2*time.Hour)) }},
		{"idling", 5, l.idle},
		{"sleep", 10, l.sleep},
		{"an outage", 16, l.outage},
		{"a change of network", 3, l.changeNetwork},
		{"a reload", 4, func() { l.during(func() { l.befall(l.tor.reload) }) }},
		{"a restart of tor", 4, l.restart},
		{"a restart of ours", 2, l.rejoin},
		{"a broken control connection", 3, l.breakControl},
		{"a dead guard", 2, l.killGuard},
	}
	var urn []int
	for i, e := range episodes {
		urn = append(urn, slices.Repeat([]int{i}, e.weight)...)
	}
	for l.now().Sub(l.start) < span && !l.Failed() {
		e := episodes[urn[l.rand.IntN(len(urn))]]
		l.doing = e.name
		e.run()
		l.done[e.name]++
		l.checkGuards()
	}
	if l.doing = "the end"; !l.Failed() {
		l.idle()
		l.Logf("%v; %d circuits", l.done, l.tor.launches)
	}
}

// An attempt is a stream that is under way.
type attempt struct {
	ended chan struct{}
	at    time.Time
	conn  net.Conn
	err   error
}

// dial starts a stream, of our own or of another application's. Every one must
// end within SocksTimeout and the margin that a dial adds.
func (l *life) dial() *attempt {
	a, m, began := &attempt{ended: make(chan struct{})}, l.m, time.Now()
	port, user := []uint16{80, 443, 22}[l.rand.IntN(3)], []string{"", "", "browser", "mail"}[l.rand.IntN(4)]
	go func() {
		defer close(a.ended)
		if user == "" {
			a.conn, a.err = m.Dial("tcp", fmt.Sprint("site.test:", port))
		} else {
			a.conn, a.err = app{l.tor, user, "x"}.Dial("tcp", fmt.Sprint("site.test:", port))
		}
		if a.at = time.Now(); a.at.Sub(began) > 131*time.Second {
			l.Errorf("a stream took %v to end: %v", a.at.Sub(began), a.err)
		}
		if a.conn != nil {
			time.AfterFunc(time.Minute, func() { a.conn.Close() })
		}
	}()
	return a
}

// allowance is how soon a stream must connect if nothing more goes wrong.
func (l *life) allowance() time.Duration {
	limit := 3 * time.Second
	if time.Now().Before(l.troubledUntil) {
		limit = 12 * time.Second // a probe, or tor's wait for a silent stream
		// One outage puts at most the guards in use under embargo.
		if l.oneGuard || l.troubledTwice {
			limit += embargoOf(l.tor.version)
		}
	}
	l.tor.do(func() {
		if !l.tor.enough() || l.tor.wall().Sub(l.tor.validAfter) > 2*time.Hour || l.tor.described() < modelRelays {
			limit += 15 * time.Second // tor has downloads to make
		}
		if l.tor.backoff > 0 {
			limit += stuckAfter
		}
	})
	return limit
}

func (l *life) mustConnect(attempts ...*attempt) {
	l.Helper()
	from, limit := time.Now(), l.allowance()
	for _, a := range attempts {
		if <-a.ended; a.err != nil || a.at.Sub(from) > limit {
			l.failf("a stream that had %v to connect took %v: %v", limit, a.at.Sub(from), a.err)
		}
	}
}

func (l *life) browse() {
	for range 1 + l.rand.IntN(3) {
		var page []*attempt
		for range 1 + l.rand.IntN(4) {
			page = append(page, l.dial())
		}
		l.mustConnect(page...)
		time.Sleep(l.between(time.Second, 12*time.Minute))
	}
}

// during lets something happen to a stream that is under way. That one may fail,
// and the next must not.
func (l *life) during(f func()) {
	a := l.dial()
	time.Sleep(l.between(time.Millisecond, time.Second))
	f()
	<-a.ended
	l.mustConnect(l.dial())
}

// idle also checks that a client that is left alone comes to rest.
func (l *life) idle() {
	// A directory that comes late may bring circuits to finish tor's bootstrap.
	for waiting := true; waiting; time.Sleep(time.Minute) {
		l.befall(func() { waiting = l.tor.backoff > 0 && !l.tor.dormant })
	}
	time.Sleep(150 * time.Minute) // tor keeps circuits longer if its clock was set back
	var launches, inTor int
	l.befall(func() { launches, inTor = l.tor.launches, len(l.tor.circuits)+len(l.tor.streams) })
	l.m.mu.Lock()
	r, p, d := l.m.router, l.m.pool, l.m.main
	left := []int{inTor, len(p.circuits), len(r.streams), len(r.queue), len(d.dials), len(d.circuits), len(d.expected)}
	ticking, failed := l.m.alarm.timer != nil, len(p.uplink.failed)
	l.m.mu.Unlock()
	if slices.Max(left) > 0 || ticking || failed > modelGuards {
		l.failf("after hours of rest, records are left: %v and %d; the alarm is set: %v", left, failed, ticking)
	}
	if l.goroutines = cmp.Or(l.goroutines, runtime.NumGoroutine()); runtime.NumGoroutine() > l.goroutines+5 {
		l.failf("the goroutines went from %d to %d", l.goroutines, runtime.NumGoroutine())
	}
	time.Sleep(l.between(time.Hour, 2*day))
	l.befall(func() { launches -= l.tor.launches })
	if launches != 0 {
		l.failf("%d circuits were built for nobody", -launches)
	}
}

func (l *life) sleep() {
	d := l.between(2*time.Minute, 3*day)
	if l.rand.IntN(10) == 0 {
		d = -l.between(2*time.Minute, time.Hour) // no sleep, but a clock that is set back
		time.Sleep(-d + oldEmbargo)
	}
	nap := func() { l.befall(func() { l.tor.sleep(d) }) }
	switch l.rand.IntN(3) {
	case 0:
		nap()
	case 1:
		l.during(nap)
	case 2: // the network takes a moment to come back
		l.beginOutage(linkNoRoute)
		nap()
		l.endOutage(l.between(time.Second, 20*time.Second))
	}
}

func (l *life) outage() {
	l.beginOutage([]linkState{linkNoRoute, linkNoRoute, linkRefusing, linkSilent}[l.rand.IntN(4)])
	for range l.rand.IntN(3) {
		if a := l.dial(); l.rand.IntN(2) == 0 {
			if <-a.ended; a.err == nil {
				l.failf("a stream connected with no network")
			}
		}
		time.Sleep(l.between(time.Second, []time.Duration{time.Minute, time.Hour, 2 * day}[l.rand.IntN(3)]))
	}
	l.endOutage(l.between(time.Second, 30*time.Second))
}

func (l *life) beginOutage(state linkState) {
	l.outageBegan, l.doing = time.Now(), fmt.Sprint(l.doing, ", with the link in state ", state)
	l.befall(func() { l.tor.setLink(state) })
}

// endOutage brings the network back while a stream waits for it.
func (l *life) endOutage(after time.Duration) {
	l.troubledTwice = l.outageBegan.Before(l.troubledUntil)
	a := l.dial()
	time.Sleep(after)
	l.befall(func() { l.tor.setLink(linkUp) })
	l.troubledUntil = time.Now().Add(oldEmbargo)
	l.mustConnect(a)
}

func (l *life) changeNetwork() {
	l.mustConnect(l.dial())
	l.befall(l.tor.changeNetwork)
	began, a := time.Now(), l.dial()
	if <-a.ended; a.err != nil || a.at.Sub(began) > 90*time.Second {
		l.failf("a stream took %v: %v", a.at.Sub(began), a.err)
	}
	time.Sleep(deadTimeout) // until then, each circuit that is left may cost a stream ten seconds
}

func (l *life) restart() {
	a := l.dial()
	time.Sleep(l.between(time.Millisecond, time.Second))
	l.befall(l.tor.halt)
	time.Sleep(l.between(time.Second, 5*time.Minute))
	l.befall(l.tor.boot)
	<-a.ended
	time.Sleep(maxRedial)
	l.mustConnect(l.dial())
}

// rejoin leaves tor alone for days, and then joins it as it is.
func (l *life) rejoin() {
	if err := l.m.Close(); err != nil {
		l.failf("%v", err)
	}
	time.Sleep(l.between(time.Hour, 8*day))
	if l.rand.IntN(2) == 0 {
		l.befall(l.tor.halt)
		l.befall(l.tor.boot)
	}
	l.attach()
	if l.rand.IntN(2) == 0 {
		ctx, cancel := context.WithTimeout(l.Context(), l.allowance())
		defer cancel()
		if err := l.m.Ready(ctx); err != nil {
			l.failf("%v", err)
		}
	}
	l.mustConnect(l.dial())
}

func (l *life) breakControl() {
	l.during(func() {
		l.befall(func() {
			for c := range l.tor.controllers {
				c.Close()
			}
		})
		synctest.Wait()
	})
}

func (l *life) killGuard() {
	l.mustConnect(l.dial())
	victim := l.guards.Status()[slices.IndexFunc(l.guards.Status(), func(g selector.GuardStatus) bool { return g.Primary })].Identity
	l.befall(func() { l.tor.spoil(victim, guardRefuses) })
	l.excused, l.troubledUntil = true, time.Now().Add(time.Hour)
	l.browse()
	l.befall(func() { clear(l.tor.faults) })
	time.Sleep(10 * time.Minute) // until it is due for another try
}

// checkGuards fails if the guards have changed for any reason but their age or their own failure.
func (l *life) checkGuards() {
	before, now := l.known, l.guards.Status()
	excused := l.excused || len(before) == 0
	l.known, l.excused = now, false
	find := func(list []selector.GuardStatus, g selector.GuardStatus) (selector.GuardStatus, bool) {
		i := slices.IndexFunc(list, func(o selector.GuardStatus) bool { return o.Identity == g.Identity && o.SampledOn.Equal(g.SampledOn) })
		if i < 0 {
			return selector.GuardStatus{}, false
		}
		return list[i], true
	}
	for _, g := range before {
		if _, kept := find(now, g); !kept {
			// The clock may have been set back since.
			if excused = true; g.ConfirmedOn.IsZero() || l.now().Sub(g.ConfirmedOn) < 60*day-time.Hour {
				l.failf("%s was dropped early: %+v", g.Nickname, g)
			}
		}
	}
	for _, g := range now {
		was, _ := find(before, g)
		if !excused && (g.Primary != was.Primary || !g.Primary && g.ConfirmedOn != was.ConfirmedOn) {
			l.failf("a guard went from %+v to %+v", was, g)
		}
	}
}

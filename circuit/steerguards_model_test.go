package circuit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/guardmodel"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// years is how many seeded years a test lives.
func years() int { return max(1, *lives) }

// startYear begins a test that takes too long under the race detector.
func startYear(t *testing.T) {
	if race.Enabled {
		t.Skip("make test runs this without the race detector")
	}
	t.Parallel()
}

// A childRig is a modelRig whose Manager starts the tor.
type childRig struct {
	*modelRig
	dir string
}

func onChildModel(t *testing.T, seed uint64, test func(*childRig)) {
	t.Helper()
	onModel(t, modelConfig{}, func(r *modelRig) {
		r.seed = seed
		c := &childRig{r, r.TempDir()}
		r.change(func(tor *model) { tor.withOwnGuards(seed, c.dir) })
		test(c)
	})
}

func (r *childRig) start(sel selector.Selector, opts ...Option) *Manager {
	r.Helper()
	r.seed++
	onModel := func(o *options) {
		o.tor = r.tor
		o.rand = rand.NewPCG(r.seed, 1)
	}
	m, err := Start(r.Context(), sel, append(opts, StateDir(r.dir), Logger(slog.New(slog.NewTextHandler(&r.log, nil))), r.tor.option, onModel)...)
	r.must(err)
	r.Cleanup(func() { m.Close() })
	time.Sleep(5 * time.Second)
	return m
}

func (r *childRig) own() (own ownGuards) {
	r.change(func(tor *model) { own = *tor.own })
	return own
}

// sleepUntilMorning ends a day of which the machine was awake for some minutes.
func (r *childRig) sleepUntilMorning(days int) {
	r.change(func(tor *model) {
		tor.sleep(tor.wall().Truncate(24*time.Hour).AddDate(0, 0, days).Sub(tor.wall()))
	})
	time.Sleep(time.Minute)
}

// stream is another application's, which has no check but ours. It returns its guard, or nil if it failed.
func (r *childRig) stream() *guardmodel.Guard {
	if r.try(r.app("user"), site) != nil {
		return nil
	}
	carried := r.own().carried
	return carried[len(carried)-1]
}

// Each day has an outage, a stream at once and another a quarter of an hour later. The
// machine sleeps at night, and once for three weeks.
func TestYearUnderGuardsOnly(t *testing.T) {
	startYear(t)
	var days, onOurs, waited, restarts int
	for seed := range uint64(years()) {
		onChildModel(t, seed, func(r *childRig) {
			m := r.start(wf.New(), GuardsOnly())
			for day := 0; day < 365; day++ {
				r.change((*model).outage)
				time.Sleep(5 * time.Second)
				first := r.stream()
				time.Sleep(15 * time.Minute)
				second := r.stream()
				days++
				if first == nil {
					waited++
				}
				if second != nil && second.Ours() && (first == nil || first.Ours()) {
					onOurs++
				}
				if v := m.Status(r.Context()).Verdict; !v.Protected {
					r.Errorf("day %d: %+v", day, v)
				}
				if day == 180 {
					r.sleepUntilMorning(21)
					day += 21
				}
				r.sleepUntilMorning(1)
			}
			restarts += r.own().starts - 1
		})
	}
	t.Logf("of %d days, %d were on our guards, and on %d the first stream failed; %d restarts a year", days, onOurs, waited, restarts/years())
	if onOurs < days {
		t.Error("a stream began at a guard of tor's, or got no circuit")
	}
}

// The attacker blocks our guards and lets tor's through, so that tor is restarted as often as can be.
func TestYearOfBlockingUnderGuardsOnly(t *testing.T) {
	startYear(t)
	var ours, stock, restarts int
	for seed := range uint64(years()) {
		onChildModel(t, seed, func(r *childRig) {
			r.start(wf.New(), GuardsOnly())
			r.change(func(tor *model) { tor.own.blocked = (*guardmodel.Guard).Ours })
			for range 365 {
				r.change(func(tor *model) {
					tor.guards().Block()
					tor.buildOwn()
				})
				time.Sleep(time.Minute)
				r.sleepUntilMorning(1)
			}
			ours += r.own().Tried()
			restarts += r.own().starts - 1
		})
		stock += guardmodel.StockTries(seed, (*guardmodel.Tor).Block)
	}
	t.Logf("%d guards tried, and by stock tor %d: %.2f times as many; %d restarts a year", ours/years(), stock/years(), float64(ours)/float64(stock), restarts/years())
	if 2*ours > 3*stock || restarts < 300*years() {
		t.Error("blocking pays, or the attack forced too few restarts")
	}
}

func TestRestartsMeetNoMoreGuards(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		m := r.start(wf.New(), GuardsOnly())
		// Five of ours have expired, and tor fills their places when it finds the rest blocked.
		r.change(func(tor *model) {
			tor.own.Sample = tor.own.Sample[5:]
			tor.own.blocked = (*guardmodel.Guard).Ours
			tor.guards().Block()
		})
		before := r.own().Tried()
		for start := time.Now(); time.Since(start) < 2*time.Hour; time.Sleep(time.Second) {
			if r.stream() != nil {
				r.Fatal("a stream got out with our guards blocked")
			}
		}
		if own := r.own(); own.Tried() != before || own.starts < 10 || own.starts > 14 || r.logged("a guard that it drew itself") != own.starts-1 {
			r.Errorf("in two hours tor was started %d times, and tried %d more guards", own.starts, own.Tried()-before)
		}
		r.change(func(tor *model) { tor.own.blocked = nil })
		time.Sleep(renewGap + maxPoll)
		if g := r.stream(); g == nil || !g.Ours() || !m.Status(r.Context()).Verdict.Protected {
			r.Errorf("afterwards the guard is %v", g)
		}
	})
}

// A directory fetch carries no stream, but it confirms its guard.
func TestVerdictOnARunningTor(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		m := r.start(wf.New(), GuardsOnly())
		v := m.Status(r.Context()).Verdict
		if left := time.Until(v.Until).Hours() / 24; !v.Protected || v.Scheme != "wf" || left < 107 || left > 112 || v.Command != "" {
			r.Errorf("at the start: %+v", v)
		}
		r.change(func(tor *model) {
			tor.own.Sample = tor.own.Sample[:59]
			tor.guards().Block()
			tor.guards().Succeeded(tor.own.Sample[59])
		})
		if v := m.Status(r.Context()).Verdict; v.Protected || !strings.Contains(v.Reason, "drew itself") {
			r.Errorf("with a confirmed guard of tor's: %+v", v)
		}
		time.Sleep(maxPoll + time.Minute)
		if own := r.own(); !m.Status(r.Context()).Verdict.Protected || own.starts != 2 || own.Sample[59].Ours() || own.Sample[59].Confirmed() {
			r.Errorf("after %d starts: %+v", own.starts, m.Status(r.Context()).Verdict)
		}

		r.must(m.Close())
		m = r.start(selector.New(wf.Bounded(1.1)), GuardsOnly())
		want := fmt.Sprintf("%s --selector wf --max-gain 1.1 --replace", filepath.Join(r.dir, "tor"))
		if v := m.Status(r.Context()).Verdict; v.Protected || !strings.HasSuffix(strings.ReplaceAll(v.Command, `"`, ""), want) || r.logged("not protected yet") != 1 || r.stream() == nil {
			r.Errorf("under another scheme: %+v", v)
		}

		r.must(m.Close())
		m = r.start(wf.New(), GuardsOnly())
		r.must(m.Close())
		r.change(func(tor *model) { tor.sleep(125 * day) })
		if v := m.Status(r.Context()).Verdict; v.Protected || !strings.Contains(v.Reason, "run out") {
			r.Errorf("with no tor to ask, after 125 days: %+v", v)
		}
	})
}

func TestSampleIsRenewedBeforeItOpens(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		r.start(wf.New(), GuardsOnly())
		for range 365 {
			r.stream()
			r.sleepUntilMorning(1)
			if sample := r.own().Sample; len(sample) < 25 || slices.ContainsFunc(sample, func(g *guardmodel.Guard) bool { return !g.Ours() }) {
				r.Fatalf("tor has %d guards, or one of its own", len(sample))
			}
		}
		if n := r.logged("about to expire"); n < 3 || n > 6 || r.own().starts != n+1 {
			r.Errorf("%d starts, and %d for expiry", r.own().starts, n)
		}
	})
}

func TestDamagedStateDoesNotStopTor(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		state := filepath.Join(r.dir, "tor", "state")
		r.must(os.WriteFile(state, make([]byte, 4096), 0o600))
		r.start(wf.New(), GuardsOnly())
		aside, err := os.ReadFile(state + ".0")
		if g := r.stream(); g == nil || !g.Ours() || err != nil || len(aside) != 4096 || r.logged("state was damaged") != 1 {
			r.Errorf("the guard is %v; the old file has %d bytes, %v", g, len(aside), err)
		}
	})
}

func TestNewNymWaitsForTor(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		m := r.start(wf.New(), GuardsOnly())
		for want := 1; want <= 2; want++ {
			r.must(m.NewNym(r.Context()))
			if got := r.own().newNyms; got != want {
				r.Errorf("tor has acted %d times, want %d", got, want)
			}
		}
		ctx, cancel := context.WithTimeout(r.Context(), time.Second)
		defer cancel()
		if err := m.NewNym(ctx); !errors.Is(err, context.DeadlineExceeded) || !strings.Contains(err.Error(), "ten seconds") {
			r.Errorf("in a hurry: %v", err)
		}
	})
}

// Steered paths and tor's own circuits keep one set of guards through renewals, and neither sample swells.
func TestSharedGuardsThroughRenewals(t *testing.T) {
	onChildModel(t, 1, func(r *childRig) {
		for month := range 12 {
			m := r.start(wf.New())
			synctest.Wait()
			var ours, tors []consensusparse.Fingerprint
			for _, g := range m.main.lasting().Primary(m.main.selector.Table(), r.own().Now) {
				ours = append(ours, g.Identity)
			}
			for _, g := range r.own().Primary() {
				tors = append(tors, g.ID)
			}
			if saved := len(m.main.sample()); !slices.Equal(ours, tors) || saved > 63 || len(r.own().Sample) != 60 || r.logged("other guards") > 0 {
				r.Fatalf("month %d: %d guards are saved, and tor has %d; ours begin %v, and tor's %v", month, saved, len(r.own().Sample), ours, tors)
			}
			r.must(m.Close())
			r.change(func(tor *model) {
				tor.sleep(30 * 24 * time.Hour)
				tor.fillCache()
			})
		}
	})
}

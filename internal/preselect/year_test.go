package preselect

import (
	"errors"
	"flag"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/filelock"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/guardmodel"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/torstate"
)

var lives = flag.Int("lives", 1, "how many seeded years each case of the year tests lives")

// liveYear runs a model tor for a year, with a run of ours every so many days.
func liveYear(t *testing.T, seed uint64, every int, keep guardsample.Keep, eachDay func(*stopped, *guardmodel.Tor)) *guardmodel.Tor {
	if race.Enabled {
		t.Skip("make test runs this without the race detector")
	}
	s := newStopped(t)
	s.seed(seed)
	s.Keep = keep
	tor, network := guardmodel.New(seed), guardmodel.NewNetwork(seed, docgen.Epoch)
	for d := range 365 {
		tor.Now = docgen.Epoch.AddDate(0, 0, d)
		s.network = network.At(tor.Now)
		if d%every == 0 {
			s.must(s.network.WriteFiles(s.Tor.DataDir))
			s.write("state", tor.Save())
			r := s.run()
			if !r.Verdict.Protected || len(r.Samples[0].Guards) != 60 {
				t.Fatalf("day %d: %d guards, and %+v", d, len(r.Samples[0].Guards), r.Verdict)
			}
			tor.Load(s.read("state"))
		}
		tor.OnConsensus(network.Guards())
		eachDay(s, tor)
	}
	return tor
}

func allOurs(guards []*guardmodel.Guard) bool {
	return !slices.ContainsFunc(guards, func(g *guardmodel.Guard) bool { return !g.Ours() })
}

// Each day has an outage, and an hour later the day's circuits. The machine sleeps at
// night, and for three weeks in July.
func TestYearOfAPlainTor(t *testing.T) {
	t.Parallel()
	var days, settled, throughout, protected int
	for seed := range uint64(*lives) {
		liveYear(t, seed, 30, guardsample.KeepInherited, func(s *stopped, tor *guardmodel.Tor) {
			if tor.Now.Month() == time.July && tor.Now.Day() <= 21 {
				return
			}
			first := tor.Outage()
			for _, g := range first {
				tor.Succeeded(g)
			}
			tor.Now = tor.Now.Add(time.Hour)
			var used []*guardmodel.Guard
			for range 10 {
				used = append(used, tor.Pick())
				tor.Succeeded(used[len(used)-1])
			}
			days++
			if allOurs(used) {
				settled++
			}
			if allOurs(used) && allOurs(first) {
				throughout++
			}
			if allOurs(tor.Primary()) {
				protected++
			}
			if days%7 == 0 || !allOurs(tor.Primary()) {
				s.must(s.network.WriteFiles(s.Tor.DataDir))
				file, err := torstate.Parse([]byte(tor.Save()))
				s.must(err)
				v, err := Inspect(s.Config, file)
				s.must(err)
				if v.Protected && !allOurs(used) || !v.Protected && allOurs(tor.Primary()) {
					t.Errorf("%v: the verdict is %+v on\n%s", tor.Now, v, tor.Save())
				}
			}
		})
	}
	share := func(n int) float64 { return 100 * float64(n) / float64(days) }
	t.Logf("of %d days, on our guards: %.1f%% from an hour after the outage, %.1f%% all day; all primary guards ours: %.1f%%",
		days, share(settled), share(throughout), share(protected))
	if share(settled) < 99 {
		t.Error("tor settled on guards of its own")
	}
}

// A tor that is never stopped is checked daily, as by the timer of "waterfill protect".
func TestYearOfADailyCheck(t *testing.T) {
	for _, tc := range []struct {
		name        string
		outageEvery int // days
		mostAYear   float64
	}{{"a steady connection", 1000, 6}, {"an outage every week", 7, 12}, {"an outage every day", 1, 26}} {
		t.Run(tc.name, func(t *testing.T) {
			t.Parallel()
			var restarts, days, failedChecks int
			for seed := range uint64(*lives) {
				liveYear(t, seed, 365, guardsample.KeepScheme, func(s *stopped, tor *guardmodel.Tor) {
					days++
					if days%tc.outageEvery == 0 {
						for _, g := range tor.Outage() {
							tor.Succeeded(g)
						}
						tor.Now = tor.Now.Add(time.Hour)
					}
					for range 10 {
						tor.Succeeded(tor.Pick())
					}
					s.must(s.network.WriteFiles(s.Tor.DataDir))
					s.write("state", tor.Save())
					held, err := filelock.Acquire(s.path(lockName))
					s.must(err)
					o, err := Survey(t.Context(), s.Config, false)
					s.must(errors.Join(err, held.Release()))
					if !o.Verdict.Protected || o.Verdict.Until.Before(tor.Now.AddDate(0, 0, 7)) {
						failedChecks++
					}
					if o.Due {
						restarts++
						s.run()
						tor.Load(s.read("state"))
					}
				})
			}
			aYear := float64(restarts) / float64(*lives)
			t.Logf("%.1f restarts a year; on %d of %d days, less than a week of protection was left", aYear, failedChecks, days)
			if aYear < 3 || aYear > tc.mostAYear || failedChecks > days/100 {
				t.Error("too many of either, or too few restarts to renew the guards")
			}
		})
	}
}

// confirmAll is the attack that makes guards expire soonest: each may carry one circuit.
func confirmAll(tor *guardmodel.Tor) {
	for range 2 * len(tor.Sample) {
		if g := tor.Pick(); g != nil {
			tor.Succeeded(g)
			tor.Failed(g)
		}
	}
	tor.Block()
}

func TestYearOfBlocking(t *testing.T) {
	for _, tc := range []struct {
		name   string
		attack func(*guardmodel.Tor)
		every  int
		keep   guardsample.Keep
	}{
		{"blocked", (*guardmodel.Tor).Block, 30, guardsample.KeepInherited},
		{"blocked", (*guardmodel.Tor).Block, 1, guardsample.KeepScheme},
		{"confirmed and blocked", confirmAll, 30, guardsample.KeepInherited},
		{"confirmed and blocked", confirmAll, 61, guardsample.KeepScheme},
		{"confirmed and blocked", confirmAll, 1, guardsample.KeepOurs},
	} {
		t.Run(fmt.Sprintf("%s, a run every %d days", tc.name, tc.every), func(t *testing.T) {
			t.Parallel()
			var ours, stock int
			var worst float64
			for seed := range uint64(*lives) {
				tried := liveYear(t, seed, tc.every, tc.keep, func(_ *stopped, tor *guardmodel.Tor) { tc.attack(tor) }).Tried()
				stocks := guardmodel.StockTries(seed, tc.attack)
				ours += tried
				stock += stocks
				worst = max(worst, float64(tried)/float64(stocks))
			}
			t.Logf("%d guards tried, and by stock tor %d: %.2f times as many, and at worst %.2f", ours / *lives, stock / *lives, float64(ours)/float64(stock), worst)
			if worst > 1.5 || stock < 240**lives {
				t.Error("blocking pays, or tried too few")
			}
		})
	}
}

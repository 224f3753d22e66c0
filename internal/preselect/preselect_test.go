package preselect

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

const (
	guardCount = 400 // enough for tor's cap to be 60
	day        = 24 * time.Hour
)

// A stopped is a tor's data directory. The first of its guards is a giant.
type stopped struct {
	*testing.T
	Config
	network docgen.Network
}

func newStopped(t *testing.T) *stopped {
	s := &stopped{T: t}
	for i := range guardCount {
		s.network.Relays = append(s.network.Relays, docgen.Relay{Flags: docgen.Guard, Bandwidth: 1000 + 10*i})
	}
	s.network.Relays[0].Bandwidth = 400_000
	s.network.Relays = append(s.network.Relays, docgen.Relay{Flags: docgen.Exit, Bandwidth: 300_000}, docgen.Relay{Bandwidth: 200_000})
	s.Config = Config{Tor: torproc.Config{DataDir: t.TempDir()}, Selector: wf.New(), Rand: rand.NewPCG(1, 2)}
	s.Now = func() time.Time { return s.network.ValidAfter }
	s.onDay(0)
	return s
}

func (s *stopped) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

func (s *stopped) onDay(n int) {
	s.network.ValidAfter = docgen.Epoch.AddDate(0, 0, n)
	s.must(s.network.WriteFiles(s.Tor.DataDir))
}

func (s *stopped) path(name string) string { return filepath.Join(s.Tor.DataDir, name) }

func (s *stopped) read(name string) string {
	text, _ := os.ReadFile(s.path(name)) // absent is empty
	return string(text)
}

func (s *stopped) write(name, text string) { s.must(os.WriteFile(s.path(name), []byte(text), 0o600)) }

func (s *stopped) run() *Result {
	s.Helper()
	r, err := Run(s.Context(), s.Config)
	s.must(err)
	return r
}

func (s *stopped) refuses(want string) {
	s.Helper()
	before := s.read("state")
	if _, err := Run(s.Context(), s.Config); err == nil || !strings.Contains(err.Error(), want) || s.read("state") != before {
		s.Errorf("got %v, want %q and no change", err, want)
	}
}

// torrc has a real tor read the lines.
func (s *stopped) torrc(lines ...string) {
	s.Helper()
	tortest.Require(s)
	s.write("torrc", "DisableNetwork 1\n"+strings.Join(lines, "\n")+"\n")
	s.Tor.TorrcFile = s.path("torrc")
	var err error
	s.Options, err = torproc.Options(s.Context(), s.Tor)
	s.must(err)
}

// torsLines returns the lines of guards that tor has drawn, the first few confirmed.
func torsLines(from, count, confirmed int) (text string) {
	for i := range count {
		text += fmt.Sprintf("Guard in=default rsa_id=%X sampled_on=2025-12-25T00:00:00 sampled_idx=%d listed=1", docgen.ID(from+i), from+i)
		if i < confirmed {
			text += fmt.Sprintf(" confirmed_on=2025-12-26T00:00:00 confirmed_idx=%d pb_circ_attempts=9.000000", i)
		}
		text += "\n"
	}
	return text
}

func ours(guards []torstate.Guard) (ids []consensusparse.Fingerprint) {
	for _, g := range guards {
		if g.Ours() {
			ids = append(ids, g.Identity)
		}
	}
	return ids
}

func TestConfirmedGuardsStayFirst(t *testing.T) {
	s := newStopped(t)
	old := "Dormant 0\n" + torsLines(10, 20, 2) + "TorVersion Tor 0.4.9.11\n"
	s.write("state", old)
	s.DryRun = true
	if r := s.run(); !r.Changed || s.read("state") != old || r.Backup != "" {
		t.Fatalf("a dry run gave %+v", r)
	}
	if _, err := os.Stat(s.path("lock")); err == nil {
		t.Error("a dry run left a file")
	}

	s.DryRun = false
	r := s.run()
	if r.Added != 25 || r.Dropped != 18 || r.Foreign != 2 || r.ForeignUntil.Format(time.DateOnly) != "2026-04-24" {
		t.Errorf("added %d, dropped %d, %+v", r.Added, r.Dropped, r.Forecast)
	}
	state := s.read("state")
	if !strings.HasPrefix(state, "Dormant 0\n"+torsLines(10, 2, 2)) || !strings.HasSuffix(state, "\nTorVersion Tor 0.4.9.11\n") ||
		strings.Count(state, "confirmed_on") != 2 || s.read(BackupName) != old {
		t.Errorf("the state is\n%s", state)
	}
	dates := map[time.Time]bool{}
	for _, g := range r.Guards[2:] {
		if dates[g.SampledOn] = true; g.SampledOn.After(s.Now()) || s.Now().Sub(g.SampledOn) > 12*day {
			t.Errorf("sampled on %v", g.SampledOn)
		}
	}
	if left := r.Until.Sub(s.Now()); len(dates) != 25 || left < 108*day || left > 120*day {
		t.Errorf("%d dates, and %v left", len(dates), left)
	}

	s.Keep = KeepScheme
	if again := s.run(); again.Foreign != 0 || again.Added != 0 || !slices.Equal(ours(again.Guards), ours(r.Guards)) || len(again.Guards) != 25 {
		t.Errorf("replacing gave %+v", again)
	}
	s.Selector = abwrs.New()
	if again := s.run(); again.Added != 25 || again.Dropped != 25 {
		t.Errorf("replacing by another scheme added %d and dropped %d", again.Added, again.Dropped)
	}
}

func TestRunningAgainMeetsNoMoreGuards(t *testing.T) {
	s := newStopped(t)
	first := s.run()
	// Ours are blocked, so tor fills its sample.
	var own string
	for i := 100; strings.Count(own, "\n") < 35; i++ {
		if find(first.Guards, docgen.ID(i)) < 0 {
			own += torsLines(i, 1, 0)
		}
	}
	full := strings.Replace(s.read("state"), "listed=1", "listed=1 confirmed_on=2025-12-26T00:00:00 confirmed_idx=0", 3) + own
	s.write("state", full)
	s.onDay(30)
	for _, s.Selector = range []selector.Selector{wf.New(), abwrs.New()} {
		for _, s.Keep = range []Keep{KeepConfirmed, KeepOurs} {
			if r := s.run(); r.Changed || s.read("state") != full {
				t.Errorf("added %d and dropped %d", r.Added, r.Dropped)
			}
		}
	}
}

func TestMonthlyRunsNeverRunOut(t *testing.T) {
	s := newStopped(t)
	met := map[consensusparse.Fingerprint]bool{}
	var before []consensusparse.Fingerprint
	for n := 0; n < 730; n += 31 {
		s.onDay(n)
		r := s.run()
		if r.Until.Sub(s.Now()) < 40*day || len(r.Guards) > 50 {
			t.Fatalf("day %d: %d guards, until %v", n, len(r.Guards), r.Until)
		}
		now := ours(r.Guards[:len(r.Guards)-r.Added])
		if before = slices.DeleteFunc(before, func(id consensusparse.Fingerprint) bool { return !slices.Contains(now, id) }); !slices.Equal(now, before) {
			t.Fatalf("day %d: new guards went ahead of old ones", n)
		}
		before = ours(r.Guards)
		met[before[0]] = true
	}
	if len(met) > 730/90+1 {
		t.Errorf("%d guards were first in two years", len(met))
	}
}

func TestFirstGuardFollowsTheWeights(t *testing.T) {
	s := newStopped(t)
	src, err := newSource(s.Config)
	s.must(err)
	for _, src.Selector = range []selector.Selector{wf.New(), abwrs.New()} {
		table, err := src.weigh()
		s.must(err)
		// The giant, the smaller half and the larger half.
		class := func(index int) int { return min(index, 1+index/(guardCount/2)) }
		var want, got [3]float64
		var total float64
		for i, w := range table.Weights().Relays[:guardCount] {
			want[class(i)] += w[selector.Guard]
			total += w[selector.Guard]
		}
		const runs = 1500
		for range runs {
			r, err := newDraw(s.Config, table, src.limits(table.Network().Consensus())).apply(new(torstate.File))
			s.must(err)
			got[class(table.Network().Lookup(r.Guards[0].Identity).Index)]++
		}
		for i := range want {
			if p := want[i] / total; math.Abs(got[i]-runs*p) > 4*math.Sqrt(runs*p*(1-p)) {
				t.Errorf("%s: class %d came first %v times, want about %.0f", table.Weights().Name, i, got[i], runs*p)
			}
		}
		if classic := table.Weights().Name == "abwrs"; classic != (got[0] > runs/10) {
			t.Errorf("%s: the giant came first %v times", table.Weights().Name, got[0])
		}
	}
}

func TestExclusions(t *testing.T) {
	// Guard i is at 11.i.0.1 or, from 256 on, at 12.(i-256).0.1.
	const geoip = "184549376,191102975,DE\n191102976,201326591,FR\n" // 11.0 to 11.99, and the rest of 11
	for name, tc := range map[string]struct {
		torrc    string
		from, to int
		sample   torstate.Sample
	}{
		"a network":               {"ExcludeNodes 11.0.0.0/8", 256, guardCount, torstate.Default},
		"a country, and unknowns": {"ExcludeNodes {de}", 100, 256, torstate.Default},
		"a firewall":              {"ReachableAddresses 11.0.0.0/9:*", 0, 128, torstate.Default},
		"few entries":             {"EntryNodes 11.0.0.0/11", 0, 32, torstate.Restricted},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStopped(t)
			s.write("geoip", geoip)
			s.write("included", tc.torrc+"\n")
			s.torrc("GeoIPFile "+s.path("geoip"), "%include "+s.path("included"))
			r := s.run()
			if r.Sample != tc.sample || len(r.Guards) < 20 || strings.Count(s.read("state"), "in="+string(tc.sample)) != len(r.Guards) {
				t.Errorf("%d guards in %q", len(r.Guards), r.Sample)
			}
			for _, g := range r.Guards {
				if i := int(g.Identity[1])<<8 | int(g.Identity[2]); i < tc.from || i >= tc.to {
					t.Errorf("drew guard %d", i)
				}
			}
		})
	}
}

func TestRefusals(t *testing.T) {
	s := newStopped(t)
	s.write("state", fmt.Sprintf("Guard in=bridges rsa_id=%X\n", docgen.ID(1)))
	s.refuses("has used bridges")
	for want, line := range map[string]string{
		"UseBridges":     "UseBridges 1\nBridge 192.0.2.1:1",
		"UseEntryGuards": "UseEntryGuards 0",
		"no relay":       "EntryNodes nobody",
		"no GeoIPFile":   "ExcludeNodes {de}\nGeoIPFile " + s.path("none"),
	} {
		s.torrc(line)
		s.refuses(want)
	}
	s.torrc()

	tor, err := torproc.Start(t.Context(), s.Tor)
	s.must(err)
	_, err = Run(t.Context(), s.Config)
	if tor.Kill(); !errors.Is(err, ErrRunning) {
		t.Errorf("beside a running tor: %v", err)
	}

	for i := range guardCount / 2 {
		s.network.Relays[i].NoDescriptor = true
	}
	s.onDay(0)
	for _, scheme := range []selector.Scheme{wf.ByFamily(), wf.Capped(0.01, 0.02)} {
		s.Selector = selector.New(scheme)
		s.refuses("too few relay descriptors")
	}
	s.Selector = wf.New()
	s.run()

	s.Now = func() time.Time { return docgen.Epoch.Add(28 * time.Hour) }
	s.refuses("no reasonably live consensus")
	s.must(os.Remove(s.path("cached-microdesc-consensus")))
	s.refuses("no consensus")
	s.Fetch = true
	s.refuses("DisableNetwork")
}

func TestSavedGuardsGoFirst(t *testing.T) {
	s := newStopped(t)
	s.write("state", torsLines(10, 20, 3))
	when := docgen.Epoch.Add(-day)
	s.Keep, s.Saved = KeepOurs, []selector.GuardStatus{
		{Identity: docgen.ID(1), SampledOn: when},
		{Identity: docgen.ID(2), SampledOn: when, Primary: true, ConfirmedOn: when},
		{Identity: docgen.ID(3), SampledOn: when.Add(-120 * day)},
		{Identity: docgen.ID(4), SampledOn: when, Sample: selector.RestrictedSample},
	}
	r := s.run()
	if g := r.Guards; len(g) != 25 || g[0].Identity != docgen.ID(2) || !g[0].ConfirmedOn.Equal(when) || g[1].Identity != docgen.ID(1) || g[1].Confirmed || g[2].Scheme != "wf" {
		t.Errorf("the sample begins %+v", g[:3])
	}
	if s.run().Changed {
		t.Error("a second run changed the file")
	}
}

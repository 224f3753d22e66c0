package preselect

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func (s *stopped) inspect() Verdict {
	s.Helper()
	file, err := torstate.Load(s.Tor.DataDir)
	s.must(err)
	c := s.Config
	c.Selector = nil
	v, err := Inspect(c, file)
	s.must(err)
	return v
}

// wantUnprotected checks a verdict's reason, and the end of its command.
func (s *stopped) wantUnprotected(v Verdict, reason, flags string) {
	s.Helper()
	if v.Protected || !v.Until.IsZero() || !strings.Contains(v.Reason, reason) || !strings.HasSuffix(v.Command, " "+flags) {
		s.Errorf("got %+v, want %q and %q", v, reason, flags)
	}
}

func TestConfirmedGuardsStayFirst(t *testing.T) {
	s := newStopped(t)
	old := "Dormant 0\n" + torsLines(10, 20, 2) + "TorVersion Tor 0.4.9.11\n"
	s.write("state", old)
	s.wantUnprotected(s.inspect(), "no guard that waterfill drew", "--selector wf-trim --replace")
	s.DryRun = true
	if r := s.run(); !r.Changed || s.read("state") != old || r.Backup != "" || exists(s.path("lock")) {
		t.Fatalf("a dry run gave %+v, or left a file", r)
	}

	s.DryRun = false
	r := s.run()
	first := r.Samples[0]
	if first.Added != 58 || first.Dropped != 18 || r.InheritedUntil.Format(time.DateOnly) != "2026-02-24" {
		t.Errorf("added %d, dropped %d, inherited until %v", first.Added, first.Dropped, r.InheritedUntil)
	}
	s.wantUnprotected(r.Verdict, "until 2026-02-24", "--selector wf --replace")
	state := s.read("state")
	if !strings.HasPrefix(state, "Dormant 0\n"+strings.ReplaceAll(torsLines(10, 2, 2), "\n", " waterfill_inherited=1\n")) ||
		!strings.HasSuffix(state, "\nWaterfill scheme=wf default=60\nTorVersion Tor 0.4.9.11\n") ||
		strings.Count(state, "confirmed_on") != 2 || s.read(BackupName) != old || s.run().Changed {
		t.Errorf("the state is\n%s", state)
	}
	dates := map[guardsample.Time]bool{}
	for _, g := range first.Guards[2:] {
		dates[g.SampledOn] = true
		if age := s.Now().Sub(g.SampledOn.UTC()); age < 0 || age > 12*day {
			t.Errorf("sampled %v ago", age)
		}
	}
	if left := r.Until.Sub(s.Now()); len(dates) != 58 || left < 108*day || left > 112*day {
		t.Errorf("%d dates, and %v left", len(dates), left)
	}

	s.Keep = guardsample.KeepScheme
	if r = s.run(); !r.Verdict.Protected || r.Samples[0].Added != 2 || !slices.Equal(r.Samples[0].Guards[:58], first.Guards[2:]) {
		t.Errorf("replacing gave %+v", r)
	}
}

// Before 0.4.9.10, a confirmed guard also lasts for 120 days from its sampling.
func TestWhatTorWillDropTakesNoRoom(t *testing.T) {
	for version, kept := range map[string]int{"": 0, "TorVersion Tor 0.4.9.10\n": 0, "TorVersion Tor 0.4.9.9\n": 18} {
		s := newStopped(t)
		unlisted := fmt.Sprintf("Guard in=default rsa_id=%X sampled_on=2026-03-01T00:00:00 listed=0 unlisted_since=2026-03-02T00:00:00 waterfill=wf\n", docgen.ID(999))
		s.write("state", version+torsLines(10, 18, 18)+unlisted)
		s.onDay(90)
		if r := s.run(); r.Samples[0].Added != 60-kept || r.Verdict.Protected != (kept == 0) {
			t.Errorf("%q: added %d, and %+v", version, r.Samples[0].Added, r.Verdict)
		}
	}
}

func TestSchemesDifferByNameAndParameters(t *testing.T) {
	s := newStopped(t)
	before := s.guards()
	for flags, scheme := range map[string]selector.Scheme{
		"--selector abwrs":                                         abwrs.Scheme(),
		"--selector wf --max-gain 1.1":                             wf.Bounded(1.1),
		"--selector wf-capped --family-cap 100% --subnet-cap 0.05": wf.Capped(1, 0.05),
	} {
		s.Selector, s.Keep = selector.New(scheme), guardsample.KeepInherited
		r := s.run()
		s.wantUnprotected(r.Verdict, "drawn by "+before[0].Scheme.String()+", not by", flags+" --replace")
		if !slices.Equal(r.Samples[0].Guards, before) || s.inspect() != r.Verdict {
			t.Errorf("%s: the guards changed, or the state says %+v", flags, s.inspect())
		}
		s.Keep = guardsample.KeepScheme
		if r = s.run(); r.Samples[0].Added != 60 || !r.Verdict.Protected {
			t.Errorf("%s: replacing added %d, and %+v", flags, r.Samples[0].Added, r.Verdict)
		}
		before = r.Samples[0].Guards
	}
}

// slipIn has tor fill the places of our first guards with its own, and confirm those.
func (s *stopped) slipIn(count int) {
	state := s.read("state")
	for _, line := range strings.SplitAfter(state, "\n")[:count] {
		state = strings.Replace(state, line, "", 1)
	}
	for i := 100; count > 0; i++ {
		if !strings.Contains(s.read("state"), fmt.Sprintf("%X", docgen.ID(i))) {
			state += torsLines(i, 1, 1)
			count--
		}
	}
	s.write("state", state)
}

func TestGuardsThatTorSlipsInGoBehindOurs(t *testing.T) {
	for _, keep := range []guardsample.Keep{guardsample.KeepInherited, guardsample.KeepOurs, guardsample.KeepScheme} {
		s := newStopped(t)
		ours := s.guards()
		s.slipIn(4)
		s.wantUnprotected(s.inspect(), "drew itself", "--selector wf")
		// Nothing is drawn, so the consensus may be old.
		s.Now = func() time.Time { return docgen.Epoch.Add(30 * day) }
		s.Keep = keep
		r := s.run()
		got := r.Samples[0]
		if !slices.Equal(got.Guards[:56], ours[4:]) || len(got.Guards) != 60 || got.Unconfirmed != 4 || got.Added != 0 || !r.Verdict.Protected ||
			strings.Contains(s.read("state"), "confirmed_") || strings.Count(s.read("state"), "pb_circ_attempts") != 4 {
			t.Errorf("%+v, and the state is\n%s", r.Verdict, s.read("state"))
		}
	}
}

// The record outlasts our guards, so those that tor then draws are not taken for a first run's.
func TestTorHasFilledTheSample(t *testing.T) {
	s := newStopped(t)
	s.run()
	s.slipIn(60)
	r := s.run()
	guards := r.Samples[0].Guards
	if last := slices.IndexFunc(guards, func(g guardsample.Guard) bool { return !g.Ours() }); last != 20 || len(guards) != 60 || !r.Verdict.Protected || s.run().Changed {
		t.Errorf("%d of %d guards are ours, and %+v", last, len(guards), r.Verdict)
	}
}

func TestSampleThatNeedsNothingNeedsNoConsensus(t *testing.T) {
	for _, guards := range []int{guardCount, 30, 4} {
		s := newStopped(t)
		s.network.Relays = s.network.Relays[guardCount-guards:]
		s.onDay(0)
		s.Selector, s.Fetch = selector.New(wf.Spread()), true // which would fail, as these tests have no network
		want := s.run().Verdict
		s.Now = func() time.Time { return docgen.Epoch.Add(30 * day) }
		for _, name := range []string{"cached-certs", "cached-microdescs", "cached-microdesc-consensus"} {
			s.must(os.RemoveAll(s.path(name)))
			if r := s.run(); r.Changed || !r.Verdict.Protected || guards > 4 && !r.Verdict.Until.Equal(want.Until) {
				t.Errorf("%d guards, without %s: %+v, want %+v", guards, name, r.Verdict, want)
			}
		}
	}
}

func TestFullSampleIsRenewedInTime(t *testing.T) {
	for _, torrc := range []string{"", "EntryNodes 11.0.0.0/12,11.16.0.0/14"} { // the second allows just 20
		s := newStopped(t)
		if torrc != "" {
			s.torrc(torrc)
		}
		size := len(s.guards())
		s.onDay(71)
		if s.run().Changed {
			t.Error("renewed early")
		}
		s.onDay(100)
		if r := s.run(); r.Samples[0].Added != size || len(r.Samples[0].Guards) != size || r.Verdict.Until.Sub(s.Now()) < 108*day {
			t.Errorf("%q: added %d of %d, and %+v", torrc, r.Samples[0].Added, size, r.Verdict)
		}
	}
}

func TestExcludedGuardsMakeRoom(t *testing.T) {
	s := newStopped(t)
	var all []string
	for _, g := range s.guards() {
		all = append(all, g.Identity.String())
	}
	s.torrc("ExcludeNodes " + strings.Join(all, ","))
	s.wantUnprotected(s.inspect(), "too few", "--torrc "+s.path("torrc"))
	if r := s.run(); r.Samples[0].Added != 20 || len(r.Samples[0].Guards) != 60 || !r.Verdict.Protected {
		t.Errorf("added %d, and %+v", r.Samples[0].Added, r.Verdict)
	}
}

func TestSavedGuardsGoFirst(t *testing.T) {
	s := newStopped(t)
	s.run()
	when := docgen.Epoch.Add(-day)
	s.Keep, s.Saved = guardsample.KeepOurs, []selector.GuardStatus{
		{Identity: docgen.ID(1001), SampledOn: when},
		{Identity: docgen.ID(2), SampledOn: when, Primary: true, ConfirmedOn: when},
		{Identity: docgen.ID(1003), SampledOn: when.Add(-120 * day)},
		{Identity: docgen.ID(1005), SampledOn: when, UnlistedSince: when.Add(-20 * day)},
		{Identity: docgen.ID(1004), SampledOn: when, Sample: selector.RestrictedSample},
	}
	for i := range 20 {
		s.Saved = append(s.Saved, selector.GuardStatus{Identity: docgen.ID(100 + i), SampledOn: when})
	}
	r := s.run()
	if g := r.Samples[0].Guards; len(g) != 60 || g[0].Identity != docgen.ID(2) || !g[0].ConfirmedOn.UTC().Equal(when) ||
		g[1].Identity != docgen.ID(1001) || g[1].Confirmed || g[2].Identity != docgen.ID(100) || g[22].Scheme.Name != "wf" {
		t.Errorf("the sample has %d guards, and begins %+v", len(g), g[:3])
	}
	s.wantUnprotected(r.Verdict, "guards.json", "--selector wf --replace")
	if s.run().Changed {
		t.Error("a second run changed the file")
	}
}

// Release b58f098 wrote the fixture, on this network, and a tor's guards were then added as an outage would.
func TestSampleOfTheLastRelease(t *testing.T) {
	s := newStopped(t)
	fixture, err := os.ReadFile("testdata/b58f098.state")
	s.must(err)
	s.write("state", string(fixture))
	file, err := torstate.Parse(fixture)
	s.must(err)
	old := file.Guards(guardsample.Default)
	if record := file.Record(); len(old) != 30 || record.Scheme.Name != "wf" {
		t.Fatalf("read %d guards, and %+v", len(old), record)
	}
	for range 2 {
		guards := s.guards()
		// One confirmed guard of tor's, 25 of ours and another confirmed one keep their places. Tor's unused three go last.
		if !slices.Equal(identities(guards[:27]), identities(old[:27])) || !slices.Equal(guards[57:], old[27:]) ||
			!guards[0].Inherited || !guards[26].Inherited || !guards[26].Confirmed {
			t.Errorf("the state is\n%s", s.read("state"))
		}
	}
	kept := strings.ReplaceAll(s.read("state"), " waterfill_inherited=1", "")
	index := regexp.MustCompile(` sampled_idx=\d+`)
	for line := range strings.Lines(index.ReplaceAllString(string(fixture), "")) {
		if !strings.Contains(index.ReplaceAllString(kept, ""), line) {
			t.Errorf("lost %q", line)
		}
	}
}

func TestVerdictWithoutTheTorrc(t *testing.T) {
	s := newStopped(t)
	s.run()
	ours := s.read("state")
	s.write("state", ours+strings.ReplaceAll(torsLines(10, 20, 1), "in=default", "in=restricted"))
	s.wantUnprotected(s.inspect(), "only its torrc shows", "--torrc YOUR_TORRC --replace")
	s.wantUnprotected(s.run().Verdict, "only its torrc shows", "--torrc YOUR_TORRC --replace")
	s.write("state", strings.ReplaceAll(torsLines(10, 1, 1), "in=default", "in=bridges"))
	if v := s.inspect(); v.Protected || !strings.Contains(v.Reason, "bridges") || v.Command != "" {
		t.Errorf("with bridges: %+v", v)
	}
}

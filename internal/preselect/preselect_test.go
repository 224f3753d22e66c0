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
	"github.com/waterfill/waterfill/internal/guardsample"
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

func (s *stopped) seed(seed uint64) { s.Rand = rand.NewPCG(seed, 3) }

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

// guards runs, and returns the sample.
func (s *stopped) guards() []guardsample.Guard {
	s.Helper()
	return s.run().Samples[0].Guards
}

func identities(guards []guardsample.Guard) (ids []consensusparse.Fingerprint) {
	for _, g := range guards {
		ids = append(ids, g.Identity)
	}
	return ids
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

func TestFirstGuardFollowsTheWeights(t *testing.T) {
	s := newStopped(t)
	for _, s.Selector = range []selector.Selector{wf.New(), abwrs.New()} {
		tor, err := newTor(s.Config, new(torstate.File))
		s.must(err)
		cache, err := tor.readCache(consensusparse.Load)
		s.must(err)
		table, err := tor.weigh(cache.network)
		s.must(err)
		// The giant, the smaller half and the larger half.
		class := func(index int) int { return min(index, 1+index/(guardCount/2)) }
		var want, got [3]float64
		var total float64
		for i, w := range table.Weights().Relays[:guardCount] {
			want[class(i)] += w[selector.Guard]
			total += w[selector.Guard]
		}
		const runs = 1000
		n := &renewal{tor: tor, cache: cache, table: table, scheme: schemeOf(table), rand: newRand(s.Rand)}
		for range runs {
			sample, err := n.renewSample(guardsample.Default, nil)
			s.must(err)
			got[class(table.Network().Lookup(sample.Guards[0].Identity).Index)]++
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
		sample   guardsample.Context
	}{
		"a network":               {"ExcludeNodes 11.0.0.0/8", 256, guardCount, guardsample.Default},
		"a country, and unknowns": {"ExcludeNodes {de}", 100, 256, guardsample.Default},
		"a firewall":              {"ReachableAddresses 11.0.0.0/9:*", 0, 128, guardsample.Default},
		"text after a country":    {"EntryNodes {de} StrictNodes 1", 0, 100, guardsample.Default},
		"few entries":             {"EntryNodes 11.0.0.0/11", 0, 32, guardsample.Restricted},
	} {
		t.Run(name, func(t *testing.T) {
			s := newStopped(t)
			s.write("geoip", geoip)
			s.write("included", tc.torrc+"\n")
			s.torrc("GeoIPFile "+s.path("geoip"), "%include "+s.path("included"))
			r := s.run().Samples[0]
			if r.Context != tc.sample || len(r.Guards) < 20 || strings.Count(s.read("state"), "in="+string(tc.sample)) != len(r.Guards) {
				t.Errorf("%d guards in %q", len(r.Guards), r.Context)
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
	s.write("state", fmt.Sprintf("Guard in=restricted rsa_id=%X\n", docgen.ID(1)))
	s.refuses("give its torrc")
	s.write("state", "\x00\x00")
	s.refuses("move the file away")
	s.write("state", "")
	for want, line := range map[string]string{
		"UseBridges":                 "UseBridges 1\nBridge 192.0.2.1:1",
		"UseEntryGuards":             "UseEntryGuards 0",
		"HiddenServiceSingleHopMode": "SocksPort 0\nHiddenServiceNonAnonymousMode 1\nHiddenServiceSingleHopMode 1",
		"run this from there":        "ExcludeNodes {de}\nGeoIPFile no/such/geoip",
		"no relay":                   "EntryNodes nobody",
		"no GeoIPFile":               "ExcludeNodes {de}\nGeoIPFile " + s.path("none"),
	} {
		s.torrc(line)
		s.refuses(want)
	}
	s.torrc()

	tor, err := torproc.Start(t.Context(), s.Tor)
	s.must(err)
	s.DryRun = true
	s.run()
	s.DryRun = false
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

	s.Now = func() time.Time { return docgen.Epoch.Add(100 * day) }
	s.refuses("no reasonably live consensus")
	s.must(os.Remove(s.path("cached-microdesc-consensus")))
	s.refuses("no consensus")
	s.Fetch = true
	s.refuses("DisableNetwork")
}

// Tor Browser's torrc-defaults names its GeoIPFile from the folder that it starts tor in.
func TestDefaultsFileAndRelativeNames(t *testing.T) {
	s := newStopped(t)
	s.must(os.MkdirAll(s.path("Data/Tor"), 0o700))
	s.write("Data/Tor/geoip", "184549376,191102975,DE\n191102976,218103807,FR\n") // the first 100 guards, and the rest
	s.write("Data/Tor/torrc-defaults", "GeoIPFile ./Data/Tor/geoip\nExcludeNodes {fr}\nNumPrimaryGuards 5\n")
	s.write("Data/Tor/torrc", "DisableNetwork 1\nNumPrimaryGuards 0\n")
	tortest.Require(t)
	s.Tor.TorrcFile = s.path("Data/Tor/torrc")
	s.Tor.DefaultsFile = torproc.DefaultsBeside(s.Tor.TorrcFile)
	var err error
	s.Options, err = torproc.Options(t.Context(), s.Tor)
	s.must(err)
	if got := s.Options.Get("NumPrimaryGuards"); got != "0" {
		t.Errorf("the defaults outranked the torrc: %s", got)
	}
	for _, g := range s.guards() {
		if g.Identity[1] != 0 || g.Identity[2] >= 100 {
			t.Errorf("drew %s", g.Nickname)
		}
	}
}

// Of 400 guards, tor takes the restricted sample below 80 at its start and below 76 later, and leaves it at 84.
func TestSamplesNearTheThreshold(t *testing.T) {
	for allowed, want := range map[int]string{75: "restricted ", 76: "restricted default ", 80: "default restricted ", 83: "default restricted ", 84: "default "} {
		s := newStopped(t)
		var entries []string
		for i := range allowed {
			entries = append(entries, docgen.Member(i))
		}
		s.torrc("EntryNodes " + strings.Join(entries, ","))
		r, got := s.run(), ""
		for _, sample := range r.Samples {
			got += string(sample.Context) + " "
			if !slices.Equal(identities(sample.Guards[:20]), identities(r.Samples[0].Guards[:20])) {
				t.Errorf("with %d allowed, the samples begin with different guards", allowed)
			}
		}
		if got != want || !r.Verdict.Protected || s.run().Changed {
			t.Errorf("with %d allowed: wrote %q, want %q; %+v", allowed, got, want, r.Verdict)
		}
	}
}

func TestNothingIsLeftBehind(t *testing.T) {
	s := newStopped(t)
	names := func(dir string) (all []string) {
		entries, err := os.ReadDir(dir)
		s.must(err)
		for _, e := range entries {
			if !strings.HasPrefix(e.Name(), "cached-") {
				all = append(all, e.Name())
			}
		}
		return all
	}
	wrong := s.Config
	wrong.Tor.DataDir = t.TempDir()
	if _, err := Run(t.Context(), wrong); !IsLack(err) || names(wrong.Tor.DataDir) != nil {
		t.Errorf("in a wrong folder: %v, and %v", err, names(wrong.Tor.DataDir))
	}

	// These are what a run leaves if it is killed.
	s.run()
	s.must(os.Mkdir(s.path(fetchName), 0o700))
	for _, name := range []string{".state.tmpX", ".state.before-waterfill.tmpX", fetchName + "/state"} {
		s.write(name, s.read("state"))
	}
	s.run()
	if got := names(s.Tor.DataDir); !slices.Equal(got, []string{"lock", "state"}) {
		t.Errorf("the directory holds %v", got)
	}
}

func TestDamagedStateIsSetAside(t *testing.T) {
	s := newStopped(t)
	s.SetAside = true
	before := s.guards()
	damaged := s.read("state")
	damaged = damaged[:len(damaged)/2] + strings.Repeat("\x00", 4096)
	s.write("state", damaged)
	s.write("state.0", "an earlier one")
	r := s.run()
	if !slices.Equal(r.Samples[0].Guards[:25], before[:25]) || !r.Verdict.Protected || s.read("state.1") != damaged ||
		len(r.Warnings) != 1 || !strings.Contains(r.Warnings[0], "state.1") {
		t.Errorf("got %+v", r)
	}
}

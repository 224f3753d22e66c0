package sim

import (
	"context"
	"errors"
	"reflect"
	"runtime"
	"slices"
	"strings"
	"testing"
	"time"
	"weak"

	"go.uber.org/goleak"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var (
	classic      = Scheme{"abwrs", abwrs.Scheme()}
	waterfilling = Scheme{"wf", wf.Scheme()}
	guardModels  = map[string]GuardModel{"tor": TorGuards{}, "torps": TorPSGuards{Count: 3}}
)

// byBandwidth is a user's own scheme, whose odds can be worked out by hand.
var byBandwidth = Scheme{"mine", selector.SchemeFunc(func(n *selector.Network) (w selector.Weights, _ error) {
	for _, r := range n.Relays() {
		bw := float64(r.Bandwidth)
		w.Relays = append(w.Relays, selector.Weight{bw, bw, bw})
	}
	return w, nil
})}

// plain returns guards, then exits, then four middles, all of bandwidth 100 and unrelated.
func plain(guards, exits int) docgen.Network {
	return docgen.Network{Relays: slices.Concat(
		slices.Repeat([]docgen.Relay{{Flags: docgen.Guard, Bandwidth: 100}}, guards),
		slices.Repeat([]docgen.Relay{{Flags: docgen.Exit, Bandwidth: 100}}, exits),
		slices.Repeat([]docgen.Relay{{Bandwidth: 100}}, 4))}
}

func load(tb testing.TB, n docgen.Network) *cp.Directory {
	tb.Helper()
	dir, err := cp.Load(n.WriteDir(tb))
	if err != nil {
		tb.Fatal(err)
	}
	return dir
}

// later returns dir as it would be published some time on, less some relays.
func later(dir *cp.Directory, d time.Duration, gone ...cp.Fingerprint) *cp.Directory {
	c := *dir.Consensus
	c.ValidAfter, c.FreshUntil, c.ValidUntil = c.ValidAfter.Add(d), c.FreshUntil.Add(d), c.ValidUntil.Add(d)
	c.Relays = nil
	next := &cp.Directory{Consensus: &c}
	for i, r := range dir.Consensus.Relays {
		if !slices.Contains(gone, r.Identity) {
			c.Relays, next.Descriptors = append(c.Relays, r), append(next.Descriptors, dir.Descriptors[i])
		}
	}
	return next
}

func ids(indexes ...int) (list []cp.Fingerprint) {
	for _, i := range indexes {
		list = append(list, docgen.ID(i))
	}
	return list
}

func run(tb testing.TB, cfg Config, dirs ...*cp.Directory) *Result {
	tb.Helper()
	r, err := Run(tb.Context(), cfg, Directories(dirs...))
	if err != nil {
		tb.Fatal(err)
	}
	return r
}

func runLogged(tb testing.TB, cfg Config, dirs ...*cp.Directory) (*Result, []Stream) {
	tb.Helper()
	var log []Stream
	cfg.OnStream = func(s Stream) error {
		log = append(log, s)
		return nil
	}
	return run(tb, cfg, dirs...), log
}

// churn returns daily consensuses, each of which lacks another tenth of the relays.
func churn(tb testing.TB, days int) (dirs []*cp.Directory) {
	dir := load(tb, docgen.Random(1, 300))
	for d := range days {
		var gone []cp.Fingerprint
		for i := 8 + d%10; i < 300; i += 10 {
			gone = append(gone, docgen.ID(i))
		}
		dirs = append(dirs, later(dir, time.Duration(d)*day, gone...))
	}
	return dirs
}

func TestSeedFixesTheResult(t *testing.T) {
	dirs := churn(t, 8)
	for name, guards := range guardModels {
		t.Run(name, func(t *testing.T) {
			cfg := Config{
				Schemes: []Scheme{classic, waterfilling}, Clients: 23, Duration: 130 * day, Seed: 7, Jobs: 1,
				User: simpleUser(37 * time.Hour), Guards: guards,
				Adversary: Adversary{Guards: []Relays{{2, 200_000}}, Exits: []Relays{{1, 200_000}}, TopExits: 2},
			}
			type row struct {
				scheme, client int
				at             int64
				path           [3]cp.Fingerprint
			}
			rows := func(log []Stream) (all []row) {
				for _, s := range log {
					all = append(all, row{s.Scheme, s.Client, s.Time.Unix(), [3]cp.Fingerprint{s.Guard.Identity, s.Middle.Identity, s.Exit.Identity}})
				}
				return all
			}
			want, wantLog := runLogged(t, cfg, dirs...)
			if n := len(want.Outcomes[0].FirstCompromise); n == 0 || n == cfg.Clients {
				t.Fatalf("%d clients were compromised, which would hide a difference", n)
			}
			for _, cfg.Jobs = range []int{2, 5, 200} {
				got, log := runLogged(t, cfg, dirs...)
				if !reflect.DeepEqual(got, want) || !slices.Equal(rows(log), rows(wantLog)) {
					t.Errorf("%d jobs gave other streams than 1", cfg.Jobs)
				}
			}
			cfg.Schemes = cfg.Schemes[1:]
			if got := run(t, cfg, dirs...); !reflect.DeepEqual(got.Outcomes[0], want.Outcomes[1]) {
				t.Error("a scheme fared otherwise alone and unlogged")
			}
			cfg.Seed++
			if got := run(t, cfg, dirs...); reflect.DeepEqual(got.Outcomes[0], want.Outcomes[1]) {
				t.Error("another seed gave the same outcome")
			}
		})
	}
}

func TestStreamsKeepTheRulesAndAddUp(t *testing.T) {
	dirs := churn(t, 4)
	for _, model := range []string{"typical", "worst", "bittorrent"} {
		for name, guards := range guardModels {
			t.Run(model+"/"+name, func(t *testing.T) {
				user, _ := ParseUser(model)
				cfg := Config{Schemes: []Scheme{waterfilling}, Clients: 4, User: user, Guards: guards, Adversary: Adversary{Top: 40}}
				r, log := runLogged(t, cfg, dirs...)
				var networks []*selector.Network
				for _, dir := range dirs {
					n, _ := selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true})
					networks = append(networks, n)
				}
				var compromised int64
				first := map[int]time.Duration{}
				for i, s := range log {
					n := networks[s.Time.Sub(r.Start)/day]
					if !n.Permits(selector.Path{Guard: s.Guard, Middle: s.Middle, Exit: s.Exit}) || !n.Eligible(s.Exit, selector.Exit, s.Visit.target()) {
						t.Fatalf("%+v breaks the rules", s)
					}
					if i > 0 && s.Time.Before(log[i-1].Time) {
						t.Fatalf("stream %d is out of order", i)
					}
					if s.HostileGuard && s.HostileExit {
						compromised++
						if _, ok := first[s.Client]; !ok {
							first[s.Client] = s.Time.Sub(r.Start)
						}
					}
				}
				o := r.Outcomes[0]
				if o.Streams != int64(len(log)) || o.CompromisedStreams != compromised || len(o.FirstCompromise) != len(first) || o.FailedStreams != 0 {
					t.Errorf("%+v, but the log has %d streams, %d compromised, of %d clients", o, len(log), compromised, len(first))
				}
				for _, at := range first {
					if !slices.Contains(o.FirstCompromise, at) {
						t.Errorf("first compromises %v lack %v", o.FirstCompromise, at)
					}
				}
			})
		}
	}
}

func TestCircuitLifetime(t *testing.T) {
	dir := load(t, plain(50, 200))
	cfg := Config{Schemes: []Scheme{byBandwidth}, Clients: 1, Duration: 2 * time.Hour, User: simpleUser(7 * time.Minute)}
	same := func(a, b Stream) bool {
		return a.Middle.Identity == b.Middle.Identity && a.Exit.Identity == b.Exit.Identity
	}
	_, log := runLogged(t, cfg, dir, later(dir, time.Hour))
	for i := 1; i < len(log); i++ {
		if same(log[i-1], log[i]) != (i%2 == 1) {
			t.Errorf("streams %d and %d: each circuit should carry exactly two", i-1, i)
		}
	}
	// Streams 8 and 9 share a circuit across the change of consensus.
	for _, hop := range []*selector.Relay{log[8].Guard, log[8].Middle, log[8].Exit} {
		if _, cut := runLogged(t, cfg, dir, later(dir, time.Hour, hop.Identity)); !same(cut[8], log[8]) || same(cut[8], cut[9]) {
			t.Errorf("the circuit outlived %v", hop)
		}
	}
}

func TestStreamsWithoutAnExitAreNotCounted(t *testing.T) {
	network := plain(5, 1)
	network.Relays[5].Policy = "accept 443"
	dir := load(t, network)
	user, _ := ParseUser("typical")
	cfg := Config{Schemes: []Scheme{byBandwidth}, Clients: 2, Duration: day, User: user}
	r := run(t, cfg, dir)
	if o := r.Outcomes[0]; o.Streams != 2*216 || o.FailedStreams != 2*160 || !warned(r, "port 80") {
		t.Errorf("got %+v with warnings %q", o, r.Warnings)
	}
	cfg.User = User{}
	if _, err := Run(t.Context(), cfg, Directories(dir)); !errors.As(err, new(*selector.NoRelayError)) {
		t.Errorf("with no stream at all: %v", err)
	}
}

func warned(r *Result, text string) bool {
	return slices.ContainsFunc(r.Warnings, func(w string) bool { return strings.Contains(w, text) })
}

func TestTimeline(t *testing.T) {
	const h = time.Hour
	dir := load(t, plain(5, 5))
	for name, tc := range map[string]struct {
		hours         []int
		limit, length time.Duration
		want          Coverage
	}{
		"one":     {[]int{0}, 0, h, Coverage{Consensuses: 1}},
		"held":    {[]int{0}, 9 * h, 9 * h, Coverage{Consensuses: 1, Held: 8 * h}},
		"ragged":  {[]int{0, 0, 1, 4, 4, 4, 6}, 0, 7 * h, Coverage{Consensuses: 4, Repeats: 3, Gaps: 2, GapTime: 3 * h, LongestGap: 2 * h}},
		"daily":   {[]int{0, 24}, 0, 48 * h, Coverage{Consensuses: 2, Gaps: 1, GapTime: 23 * h, LongestGap: 23 * h, Held: 23 * h}},
		"stopped": {[]int{0, 1, 9, -1}, 4 * h, 4 * h, Coverage{Consensuses: 2, Gaps: 1, GapTime: 2 * h, LongestGap: 2 * h}},
	} {
		t.Run(name, func(t *testing.T) {
			var dirs []*cp.Directory
			for _, hour := range tc.hours {
				dirs = append(dirs, later(dir, time.Duration(hour)*h))
			}
			var progress time.Duration
			r := run(t, Config{Schemes: []Scheme{classic}, Clients: 1, Duration: tc.limit, OnProgress: func(d time.Duration) { progress = d }}, dirs...)
			entries := int64(14 * tc.want.Consensuses)
			tc.want.Relays, tc.want.Described, tc.want.KnownPolicy = entries, entries, entries
			if r.Coverage != tc.want || r.End.Sub(r.Start) != tc.length || progress != tc.length {
				t.Errorf("%+v over %v (progress %v), want %+v over %v", r.Coverage, r.End.Sub(r.Start), progress, tc.want, tc.length)
			}
			if got, want := r.Outcomes[0].Streams, int64(tc.length/defaultInterval); got != want {
				t.Errorf("%d streams, want %d", got, want)
			}
		})
	}
}

func TestPastConsensusesAreReleased(t *testing.T) {
	dir := load(t, plain(30, 10))
	for name, guards := range guardModels {
		t.Run(name, func(t *testing.T) {
			var past []weak.Pointer[cp.Relay]
			user, _ := ParseUser("typical") // idle for most hours
			cfg := Config{Schemes: []Scheme{classic}, Clients: 20, Guards: guards, User: user, Adversary: Adversary{Top: 3}}
			_, err := Run(t.Context(), cfg, func(yield func(*cp.Directory, error) bool) {
				for hour := range 100 {
					next := later(dir, time.Duration(hour)*time.Hour)
					past = append(past, weak.Make(&next.Consensus.Relays[0]))
					if !yield(next, nil) {
						return
					}
				}
				runtime.GC()
				if held := len(slices.DeleteFunc(past, func(p weak.Pointer[cp.Relay]) bool { return p.Value() == nil })); held > 6 {
					t.Errorf("%d of 100 consensuses are still in memory", held)
				}
			})
			if err != nil {
				t.Fatal(err)
			}
		})
	}
}

func TestErrorsEndTheRun(t *testing.T) {
	dir := load(t, plain(5, 5))
	good := Config{Schemes: []Scheme{classic}, Clients: 3, Duration: 50 * 365 * day}
	broken := errors.New("broken")
	fails := func(cfg Config, want string, dirs ...*cp.Directory) {
		t.Helper()
		if _, err := Run(t.Context(), cfg, Directories(dirs...)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	fails(good, "no consensus")
	fails(good, "no consensus", nil)
	fails(good, "order of time", dir, later(dir, 2*time.Hour), later(dir, time.Hour))
	for want, change := range map[string]func(*Config){
		"no scheme":   func(c *Config) { c.Schemes = nil },
		"twice":       func(c *Config) { c.Schemes = []Scheme{classic, classic} },
		"0 clients":   func(c *Config) { c.Clients = 0 },
		"duration":    func(c *Config) { c.Duration = -1 },
		"21 guards":   func(c *Config) { c.Guards = TorPSGuards{Count: 21} },
		"lifetime":    func(c *Config) { c.Guards = TorGuards{Lifetime: time.Hour} },
		"exceeds":     func(c *Config) { c.Guards = TorPSGuards{MinLifetime: day} },
		"at most":     func(c *Config) { c.Adversary.Exits = []Relays{{adversary.MaxRelays, 1}, {1, 1}} },
		"to split":    func(c *Config) { c.Adversary.Split = true },
		"in place of": func(c *Config) { c.Adversary.Budget = 0.1 },
		"at most 1":   func(c *Config) { c.Adversary = Adversary{Best: true, Budget: 2} },
		"that budget": func(c *Config) { c.Adversary = Adversary{Best: true, Budget: 1e-12} },
		"no stream":   func(c *Config) { c.User, c.Duration = ircUser(), time.Hour },
		"broken":      func(c *Config) { c.OnStream = func(Stream) error { return broken } },
		"odd: weighi": func(c *Config) { c.Schemes = []Scheme{{"odd", abwrs.Distributor(0)}} },
	} {
		cfg := good
		change(&cfg)
		fails(cfg, want, dir)
	}

	_, err := Run(t.Context(), good, func(yield func(*cp.Directory, error) bool) {
		_ = yield(dir, nil) && yield(later(dir, 40*365*day), nil) && yield(nil, broken)
	})
	if !errors.Is(err, broken) {
		t.Errorf("a failing input gave %v", err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	good.OnProgress = func(time.Duration) { cancel() }
	if _, err := Run(ctx, good, Directories(dir)); !errors.Is(err, context.Canceled) {
		t.Errorf("a cancelled run gave %v", err)
	}
}

// Package coexist measures classic and Waterfilling clients on one private
// network of rate-limited relays, after section 7 of the paper. Call [Run],
// with [Config.Relays] from [Scale], and print the [Result].
package coexist

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/website"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

// The sizes of a download, in bytes, as in the paper.
const (
	webSize  = 320 << 10
	bulkSize = 5 << 20
)

// A Load is an amount of traffic.
type Load struct {
	Name string `json:"name"`
	// Share is the traffic asked for, as a fraction of what the exits can carry.
	Share float64 `json:"share"`
}

// loads are the paper's: 120 and 550 MiB/s, where the exits could carry 873.
var loads = []Load{{"light", 0.14}, {"heavy", 0.63}}

// A Mix says which clients use Waterfilling.
type Mix string

// The mixes.
const (
	Classic      Mix = "classic"
	Half         Mix = "half"
	Waterfilling Mix = "waterfilling"
)

var mixes = []Mix{Classic, Half, Waterfilling}

// fills reports whether a client uses Waterfilling. In a half-and-half mix
// the two halves change places from run to run.
func (m Mix) fills(client, run int) bool {
	return m == Waterfilling || m == Half && (client+run)%2 == 1
}

// Config describes an experiment.
type Config struct {
	// Relays is the network; each relay has a Rate. Source says what it stands for.
	Relays []testnet.Relay
	Source string
	// Scheme weighs relays for the Waterfilling clients.
	Scheme     selector.Scheme
	SchemeName string
	// Clients is the number of clients, of which a tenth are bulk clients.
	Clients int
	// Delay is added in each direction to every link of a circuit.
	Delay time.Duration
	// Each load and mix is run Runs times. Downloads start during Duration, and
	// then get up to [overtime] times as long to finish.
	Runs     int
	Duration time.Duration
	// Seed fixes when downloads start, and the clients' random draws.
	Seed uint64
	// Progress, if set, is told of each step as it begins.
	Progress func(step string)
}

// Validate finds the mistakes in a Config.
func (c Config) Validate() error {
	switch {
	case c.Clients < 4 || c.Clients > 1000:
		return fmt.Errorf("%d clients: want 4 to 1000", c.Clients)
	case c.Runs < 1 || c.Runs > 1000:
		return fmt.Errorf("%d runs: want 1 to 1000", c.Runs)
	case c.Duration < time.Second || c.Duration > time.Hour:
		return fmt.Errorf("runs of %v: want 1s to 1h", c.Duration)
	}
	return c.network().Validate()
}

func (c Config) network() testnet.Config {
	relays := slices.Clone(c.Relays)
	for i := range relays {
		relays[i].Delay = c.Delay
	}
	return testnet.Config{Relays: relays, Progress: c.Progress}
}

// Estimate returns about how long the experiment takes.
func (c Config) Estimate() time.Duration {
	return 25*time.Second + 2*(c.probeTime()+restTime) + time.Duration(c.Runs*len(loads)*len(mixes))*(c.Duration+min(overtime*c.Duration, 20*time.Second)+restTime)
}

// exitCapacity returns the bytes a second that the exits can carry.
func (c Config) exitCapacity() float64 {
	total := 0.0
	for _, r := range c.Relays {
		if r.Exit {
			total += float64(r.Rate)
		}
	}
	return total
}

// A lab is the running network, with the one tor that all clients share.
type lab struct {
	Config
	network *testnet.Network
	manager *circuit.Manager
	site    *website.Server
	index   map[string]int // of Relays, by nickname
}

// Run starts the network, runs the experiment, and stops the network.
func Run(ctx context.Context, cfg Config) (result *Result, err error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if cfg.Progress == nil {
		cfg.Progress = func(string) {}
	}
	l := &lab{Config: cfg, index: map[string]int{}}
	for i, r := range cfg.Relays {
		l.index[r.Nickname] = i
	}
	if l.network, err = testnet.Start(ctx, cfg.network()); err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, l.network.Close()) }()
	if l.site, err = website.Start(); err != nil {
		return nil, err
	}
	defer l.site.Close()
	// With a learned timeout tor would abandon the circuits that meet congestion.
	tor, err := l.network.StartClient(ctx, "LearnCircuitBuildTimeout 0", "CircuitBuildTimeout 60",
		"CircuitStreamTimeout 60", "MaxClientCircuitsPending 256", `GeoIPFile ""`, `GeoIPv6File ""`)
	if err != nil {
		return nil, err
	}
	classic := abwrs.New()
	if l.manager, err = circuit.Attach(ctx, tor.ControlAddr(), classic, circuit.Guards(selector.NewClient)); err != nil {
		return nil, err
	}
	defer l.manager.Close()
	if err := l.manager.Ready(ctx); err != nil {
		return nil, err
	}
	return l.experiment(ctx, classic.Table())
}

func (l *lab) experiment(ctx context.Context, classic *selector.Table) (*Result, error) {
	filled, err := selector.NewTable(classic.Network(), l.Scheme)
	if err != nil {
		return nil, err
	}
	trials := make(map[cellKey][]*trial)
	step, steps := 0, l.Runs*len(loads)*len(mixes)
	for run := range l.Runs {
		for _, load := range loads {
			// The order turns, so that drift in the machine favours no mix.
			for i := range mixes {
				key := cellKey{load, mixes[(i+run)%len(mixes)]}
				step++
				l.Progress(fmt.Sprintf("run %d of %d: %s load, %s", step, steps, load.Name, key.mix))
				t, err := l.runTrial(ctx, key, run)
				if err != nil {
					return nil, err
				}
				trials[key] = append(trials[key], t)
			}
		}
	}
	l.Progress("checking that the relays' limits are the bottleneck")
	check, err := l.probe(ctx)
	if err != nil {
		return nil, err
	}
	return summarize(l.Config, trials, check, classic, filled), nil
}

// sleep returns the context's error if it ends first.
func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

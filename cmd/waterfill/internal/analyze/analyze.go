// Package analyze is the body of "waterfill analyze": see [Command]. An [Analysis]
// compares schemes over a series of consensuses, and writes what it found as text,
// CSV or a page.
package analyze

import (
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Locator names the country or AS of a relay, or gives "". It must be safe
// for concurrent use.
type Locator func(*selector.Relay) string

// An Analysis gathers a few figures for each consensus, and holds on to the
// relays of the last one only.
type Analysis struct {
	Schemes     []cli.Scheme
	Port        uint16
	Budget      float64                   // the part of the network's bandwidth that an attacker adds; 0 for no such attacker
	Country, AS Locator                   // nil without a database
	ASName      func(label string) string // optional
	Notes       []string                  // about the input, for the end of a report

	results []Result
	latest  *Measurement
}

// A Measurement is what the schemes make of one network.
type Measurement struct {
	Result
	classic *selector.Table
	tables  []*selector.Table // parallel to the schemes
	attacks []attacks         // likewise
}

// Len returns the number of networks added. The methods that write need one at least.
func (a *Analysis) Len() int { return len(a.results) }

func (a *Analysis) target() selector.Target { return selector.Target{Port: a.Port} }
func (a *Analysis) last() Result            { return a.results[len(a.results)-1] }

// onLast says, in a series, that something is of the last consensus alone.
func (a *Analysis) onLast() string {
	if a.Len() == 1 {
		return ""
	}
	return ", on " + a.last().when()
}

// Add takes the measurement that is next in time.
func (a *Analysis) Add(m *Measurement) { a.results, a.latest = append(a.results, m.Result), m }

// Measure changes nothing, and may be called for several networks at once.
func (a *Analysis) Measure(n *selector.Network) (*Measurement, error) {
	result := describe(n, a.Port)
	result.Schemes = make(Schemes, len(a.Schemes))
	tables := make([]*selector.Table, len(a.Schemes))
	by := make([]attacks, len(a.Schemes))
	errs := make([]error, len(a.Schemes))

	// Classic weights are the baseline whether or not they were asked for.
	classic, err := selector.NewTable(n, abwrs.Scheme())
	if err != nil {
		return nil, fmt.Errorf("consensus of %s: %w", result.when(), err)
	}
	where := places{remember(n, a.Country), remember(n, a.AS)}
	attackers, err := a.newAttackers(n, result.Described > 0)
	if err != nil {
		return nil, fmt.Errorf("consensus of %s: %w", result.when(), err)
	}
	var work errgroup.Group
	work.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range a.Schemes {
		work.Go(func() error {
			if tables[i], errs[i] = selector.NewTable(n, s.Scheme); errs[i] == nil {
				result.Schemes[i], by[i], errs[i] = a.measure(s.Name, tables[i], classic, where, result.Described > 0)
			}
			if errs[i] == nil {
				errs[i] = attackers.attack(s.Scheme, tables[i].Weights(), &result.Schemes[i])
			}
			return nil
		})
	}
	_ = work.Wait() // errs has them in order, so that every run reports the same one
	for i, err := range errs {
		if err != nil {
			return nil, fmt.Errorf("consensus of %s, scheme %s: %w", result.when(), a.Schemes[i].Name, err)
		}
	}
	return &Measurement{result, classic, tables, by}, nil
}

// Weights returns those of each scheme.
func (m *Measurement) Weights() []selector.Weights {
	weights := make([]selector.Weights, len(m.tables))
	for i, t := range m.tables {
		weights[i] = t.Weights()
	}
	return weights
}

// places are an analysis's locators, for one network.
type places struct{ country, as Locator }

// remember asks a database once for each relay that may be at an end of a path,
// and not for each scheme and position.
func remember(n *selector.Network, where Locator) Locator {
	if where == nil {
		return nil
	}
	relays := n.Relays()
	labels := make([]string, len(relays))
	for i := range relays {
		if relays[i].Pool != selector.PoolM {
			labels[i] = where(&relays[i])
		}
	}
	return func(r *selector.Relay) string {
		if r.Pool == selector.PoolM {
			return where(r)
		}
		return labels[r.Index]
	}
}

func describe(n *selector.Network, port uint16) Result {
	c := n.Consensus()
	sums := abwrs.Sum(c)
	footer, load, err := abwrs.FooterFor(c)
	r := Result{
		ValidAfter:       c.ValidAfter.In(time.UTC),
		Port:             port,
		Relays:           len(c.Relays),
		LoadCase:         load,
		FooterReproduced: err == nil && footer == c.Weights,
		footerless:       c.Weights == consensusparse.Weights{},
		Sums:             Sums{sums.G, sums.M, sums.E, sums.D},
	}
	relays := n.Relays()
	for i := range relays {
		if relays[i].Descriptor != nil {
			r.Described++
		}
	}
	return r
}

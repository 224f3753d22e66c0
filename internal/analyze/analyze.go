// Package analyze compares schemes over a series of consensuses. Fill in an
// [Analysis], call [Analysis.Add] with each network, and write what it found as
// text, CSV or a page.
package analyze

import (
	"fmt"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Scheme is a scheme, what to call it, and what it is in a line.
type Scheme struct {
	Name, Summary string
	selector.Scheme
}

// A Locator names the country or AS of a relay, or gives "". It must be safe
// for concurrent use.
type Locator func(*selector.Relay) string

// An Analysis gathers a few figures for each consensus, and holds on to the
// relays of the last one only.
type Analysis struct {
	Schemes     []Scheme
	Port        uint16
	Country, AS Locator                   // nil without a database
	ASName      func(label string) string // optional
	Notes       []string                  // about the input, for the end of a report

	results []Result
	classic *selector.Table   // of the last network
	tables  []*selector.Table // likewise, parallel to Schemes
	attacks []attacks         // likewise
}

// Len returns the number of networks added. The methods that write need one at least.
func (a *Analysis) Len() int { return len(a.results) }

func (a *Analysis) target() selector.Target { return selector.Target{Port: a.Port} }
func (a *Analysis) last() Result            { return a.results[len(a.results)-1] }

// Add measures the next network in time. After an error the analysis is unchanged.
func (a *Analysis) Add(n *selector.Network) (Result, error) {
	result := describe(n, a.Port)
	result.Schemes = make(Schemes, len(a.Schemes))
	tables := make([]*selector.Table, len(a.Schemes))
	by := make([]attacks, len(a.Schemes))
	errs := make([]error, len(a.Schemes))

	// Classic weights are the baseline whether or not they were asked for.
	classic, err := selector.NewTable(n, abwrs.Scheme())
	if err != nil {
		return Result{}, fmt.Errorf("consensus of %s: %w", result.when(), err)
	}
	var work errgroup.Group
	work.SetLimit(runtime.GOMAXPROCS(0))
	for i, s := range a.Schemes {
		work.Go(func() error {
			if tables[i], errs[i] = selector.NewTable(n, s.Scheme); errs[i] == nil {
				result.Schemes[i], by[i], errs[i] = a.measure(s.Name, tables[i], classic, result.Described > 0)
			}
			return nil
		})
	}
	_ = work.Wait() // errs has them in order, so that every run reports the same one
	for i, err := range errs {
		if err != nil {
			return Result{}, fmt.Errorf("consensus of %s, scheme %s: %w", result.when(), a.Schemes[i].Name, err)
		}
	}
	a.results, a.classic, a.tables, a.attacks = append(a.results, result), classic, tables, by
	return result, nil
}

// Weights returns those of each scheme for the last network.
func (a *Analysis) Weights() []selector.Weights {
	weights := make([]selector.Weights, len(a.tables))
	for i, t := range a.tables {
		weights[i] = t.Weights()
	}
	return weights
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

// Package analyze compares schemes over a series of consensuses. Fill in an
// [Analysis], call [Analysis.Add] with each network, and write what it found as
// text, CSV or a page.
package analyze

import (
	"fmt"
	"net/netip"
	"runtime"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Scheme is a scheme, and what to call it.
type Scheme struct {
	Name string
	selector.Scheme
}

// A Locator names the country or AS of an address, or gives "". It must be safe
// for concurrent use.
type Locator func(netip.Addr) string

func (l Locator) relay(r *selector.Relay) string { return l(r.Addr.Addr()) }

// An Analysis gathers a few figures for each consensus, and holds on to the
// relays of the last one only.
type Analysis struct {
	Schemes     []Scheme
	Port        uint16
	Country, AS Locator // nil without a database

	results []Result
	classic *selector.Table   // of the last network
	tables  []*selector.Table // likewise, parallel to Schemes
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
				result.Schemes[i], errs[i] = a.measure(s.Name, tables[i], classic)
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
	a.results, a.classic, a.tables = append(a.results, result), classic, tables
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

func (a *Analysis) measure(name string, t, classic *selector.Table) (Figures, error) {
	m, err := anonymity.Measure(t, a.target())
	if err != nil {
		return Figures{}, err
	}
	cost, err := anonymity.Compare(t, classic, a.target())
	if err != nil {
		return Figures{}, err
	}
	w := t.Weights()
	f := Figures{
		Name:    name,
		Weights: w.Name, Reason: w.Reason,
		WaterLevel: Levels{w.Levels[selector.PoolG], w.Levels[selector.PoolE], w.Levels[selector.PoolD]},
		Guards:     m.Guards, Exits: m.Exits,
		GuessingEntropy: m.GuessingEntropy, Uniformity: m.Uniformity,
		TopGuard: m.TopGuard.Share, TopGuardName: m.TopGuard.Name,
		TopFamily: m.TopFamily.Share, TopFamilyName: m.TopFamily.Name,
		TopSubnet: m.TopSubnet.Share, TopSubnetName: m.TopSubnet.Name,
		MatchRelays: cost.Match.Relays, MatchBandwidth: cost.Match.Bandwidth,
		Gain:     Positions[Gain]{gainOf(cost.Gain[selector.Guard]), gainOf(cost.Gain[selector.Middle]), gainOf(cost.Gain[selector.Exit])},
		Distance: Positions[float64]{cost.Distance[selector.Guard], cost.Distance[selector.Middle], cost.Distance[selector.Exit]},
	}
	f.LargestGain = max(f.Gain.Guard.Factor, f.Gain.Middle.Factor, f.Gain.Exit.Factor)
	guards := anonymity.Distribute(t, selector.Guard, a.target())
	f.TopCountry, f.TopCountryName, f.CountryCoverage = locate(guards, a.Country)
	f.TopAS, f.TopASName, f.ASCoverage = locate(guards, a.AS)
	return f, nil
}

func gainOf(g anonymity.Gain) Gain {
	if g.Relay == nil {
		return Gain{}
	}
	return Gain{Factor(g.Factor), g.Relay.String()}
}

// locate returns the top group, and the share that the database knows.
func locate(d anonymity.Distribution, where Locator) (share float64, name string, coverage *float64) {
	if where == nil {
		return 0, "", nil
	}
	var known float64
	for i, g := range d.GroupBy(where.relay) {
		if known += g.Share; i == 0 {
			share, name = g.Share, g.Name
		}
	}
	return share, name, new(min(1, known))
}

package analyze

import (
	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/selector"
)

// attacks are those of one scheme's attackers who take operators. Each is empty
// if nothing is known of its groups.
type attacks struct{ byFamily, byAS anonymity.Attack }

// measure is told whether any relay has a descriptor, and so may have a family.
func (a *Analysis) measure(name string, t, classic *selector.Table, where places, described bool) (Figures, attacks, error) {
	m, err := anonymity.Measure(t, a.target())
	if err != nil {
		return Figures{}, attacks{}, err
	}
	cost, err := anonymity.Compare(t, classic, a.target())
	var by attacks
	if err == nil && described {
		by.byFamily, err = anonymity.TakeFamilies(t, a.target())
	}
	if err == nil && where.as != nil {
		by.byAS, err = anonymity.TakeGroups(t, a.target(), where.as)
	}
	if err != nil {
		return Figures{}, attacks{}, err
	}
	w := t.Weights()
	f := Figures{
		Name:    name,
		Weights: w.Name, Reason: w.Reason,
		WaterLevel: Levels{w.Levels[selector.PoolG], w.Levels[selector.PoolE], w.Levels[selector.PoolD]},
		Guards:     m.Guards, Exits: m.Exits,
		GuessingEntropy: m.GuessingEntropy, Uniformity: m.Uniformity,
		ByFamily: takeoverOf(by.byFamily), ByAS: takeoverOf(by.byAS),
		TopGuard: m.TopGuard.Share, TopGuardName: m.TopGuard.Name,
		TopFamily: m.TopFamily.Share, TopFamilyName: m.TopFamily.Name,
		TopSubnet: m.TopSubnet.Share, TopSubnetName: m.TopSubnet.Name,
		TopExit: m.TopExit.Share, TopExitName: m.TopExit.Name,
		TopExitFamily: m.TopExitFamily.Share, TopExitFamilyName: m.TopExitFamily.Name,
		TopExitSubnet: m.TopExitSubnet.Share, TopExitSubnetName: m.TopExitSubnet.Name,
		MatchRelays: cost.Match.Relays, MatchBandwidth: cost.Match.Bandwidth,
		Leverage: Ends{cost.Leverage[selector.Guard], cost.Leverage[selector.Exit]},
		Gain:     Positions[Gain]{gainOf(cost.Gain[selector.Guard]), gainOf(cost.Gain[selector.Middle]), gainOf(cost.Gain[selector.Exit])},
		Distance: Positions[float64]{cost.Distance[selector.Guard], cost.Distance[selector.Middle], cost.Distance[selector.Exit]},
	}
	f.LargestGain = max(f.Gain.Guard.Factor, f.Gain.Middle.Factor, f.Gain.Exit.Factor)
	guards, exits := anonymity.Distribute(t, selector.Guard, a.target()), anonymity.Distribute(t, selector.Exit, a.target())
	f.TopCountry, f.TopCountryName, f.CountryCoverage = locate(guards, where.country)
	f.TopAS, f.TopASName, f.ASCoverage = locate(guards, where.as)
	f.TopExitCountry, f.TopExitCountryName, f.ExitCountryCoverage = locate(exits, where.country)
	f.TopExitAS, f.TopExitASName, f.ExitASCoverage = locate(exits, where.as)
	return f, by, nil
}

func takeoverOf(a anonymity.Attack) Takeover { return Takeover{a.GuessingEntropy, a.Held(10)} }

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
	for i, g := range d.GroupBy(where) {
		if known += g.Share; i == 0 {
			share, name = g.Share, g.Name
		}
	}
	return share, name, new(min(1, known))
}

package analyze

import (
	"math"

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
	var seen anonymity.Recognition
	if err == nil {
		seen, err = anonymity.Recognise(t, classic, a.target())
	}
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
		TopMiddleFamily: m.TopMiddleFamily.Share, TopMiddleFamilyName: m.TopMiddleFamily.Name,
		TopMiddleSubnet: m.TopMiddleSubnet.Share, TopMiddleSubnetName: m.TopMiddleSubnet.Name,
		NeverClassic: seen.Impossible, RecognisedAfter: Sightings{orNever(seen.Guards), orNever(seen.Circuits)},
		MatchRelays: cost.Match.Relays, MatchBandwidth: cost.Match.Bandwidth,
		Leverage: Ends{cost.Leverage[selector.Guard], cost.Leverage[selector.Exit]},
		Gain:     Positions[Gain]{gainOf(cost.Gain[selector.Guard]), gainOf(cost.Gain[selector.Middle]), gainOf(cost.Gain[selector.Exit])},
		Distance: Positions[float64]{cost.Distance[selector.Guard], cost.Distance[selector.Middle], cost.Distance[selector.Exit]},
	}
	f.LargestGain = max(f.Gain.Guard.Factor, f.Gain.Middle.Factor, f.Gain.Exit.Factor)
	guards, exits := anonymity.Distribute(t, selector.Guard, a.target()), anonymity.Distribute(t, selector.Exit, a.target())
	countries, ases := rank(guards, where.country), rank(guards, where.as)
	f.GuardByCountry, f.GuardByAS = countries.first(topCountries), ases.first(topASes)
	f.TopCountry, f.TopCountryName, f.CountryCoverage = countries.top()
	f.TopAS, f.TopASName, f.ASCoverage = ases.top()
	f.TopExitCountry, f.TopExitCountryName, f.ExitCountryCoverage = rank(exits, where.country).top()
	f.TopExitAS, f.TopExitASName, f.ExitASCoverage = rank(exits, where.as).top()
	return f, by, nil
}

func takeoverOf(a anonymity.Attack) Takeover {
	return Takeover{GuessingEntropy: a.GuessingEntropy, TopTen: a.Held(10)}
}

// orNever turns the 0 that stands for "no number will do" into infinity.
func orNever(sightings int) Unbounded {
	if sightings == 0 {
		return Unbounded(math.Inf(1))
	}
	return Unbounded(sightings)
}

func gainOf(g anonymity.Gain) Gain {
	if g.Relay == nil {
		return Gain{}
	}
	return Gain{Unbounded(g.Factor), g.Relay.String()}
}

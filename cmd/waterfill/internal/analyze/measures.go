package analyze

import (
	"math"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// A measure is one figure as tables, CSV and charts present it.
type measure struct {
	key    string                 // its CSV column
	label  string                 // its row in a table; "" keeps it out
	chart  string                 // the title of its chart over time; "" for none
	value  func(*Figures) float64 // NaN where there is none
	format format
}

type format struct {
	text func(float64) string
	unit render.Unit
}

var (
	count  = format{func(x float64) string { return render.Number(x, 0) }, render.Plain}
	amount = format{func(x float64) string {
		if x < 100 {
			return render.Number(x, 1)
		}
		return render.Number(x, 0)
	}, render.Plain}
	coarse = format{func(x float64) string { return render.Percent(x, 1) }, render.Fraction}
	fine   = format{func(x float64) string { return render.Percent(x, 2) }, render.Fraction}
	// sightings may be infinite.
	sightings = format{func(x float64) string {
		if math.IsInf(x, 1) {
			return "never"
		}
		return render.Number(x, 0)
	}, render.Plain}
	times = format{func(x float64) string { return render.Number(x, 2) + "x" }, render.Plain}
)

func (f format) cell(x float64) string {
	if math.IsNaN(x) {
		return "-"
	}
	return f.text(x)
}

// known turns the 0 that stands for "none" into NaN.
func known(x float64) float64 {
	if x == 0 {
		return math.NaN()
	}
	return x
}

func deref(x *float64) float64 {
	if x == nil {
		return math.NaN()
	}
	return *x
}

// A topic is measures under one heading.
type topic struct {
	heading  string
	measures []measure
}

var guessingEntropy = measure{"guessing_entropy", "Relays an attacker must take", "Guessing entropy: relays an attacker must take",
	func(f *Figures) float64 { return f.GuessingEntropy }, amount}

var familyEntropy = measure{"by_family_guessing_entropy", "Families an attacker must take", "Guessing entropy: families an attacker must take",
	func(f *Figures) float64 { return known(f.ByFamily.GuessingEntropy) }, amount}

// topics are in the order of the table. The first has the rows that decide a choice.
var topics = []topic{
	{"What decides a choice (lower is better)", []measure{
		{"by_family_top_ten", "Paths that ten families hold", "Paths that ten families hold", func(f *Figures) float64 { return known(f.ByFamily.TopTen) }, coarse},
		{"by_family_top_ten_hidden", "The ten largest, if they hide", "Paths that the ten largest families hold, if they hide",
			func(f *Figures) float64 { return deref(f.ByFamily.TopTenHidden) }, coarse},
		{"by_as_top_ten", "Paths that ten ASes hold", "Paths that ten ASes hold", func(f *Figures) float64 { return known(f.ByAS.TopTen) }, coarse},
		{"worst_attack_gain", "An attacker's gain, at least", "Gain of the worst attack found", func(f *Figures) float64 {
			if f.WorstAttack == nil {
				return math.NaN()
			}
			return f.WorstAttack.Gain
		}, times},
		{"never_classic", "Paths that classic never gives", "", func(f *Figures) float64 { return f.NeverClassic }, coarse},
	}},
	{"A client's scheme is recognised after (higher is better)", []measure{
		{"recognised_after_guards", "Guards", "", func(f *Figures) float64 { return float64(f.RecognisedAfter.Guards) }, sightings},
		{"recognised_after_circuits", "Circuits", "", func(f *Figures) float64 { return float64(f.RecognisedAfter.Circuits) }, sightings},
	}},
	{"Protection (higher is better)", []measure{
		{"guards", "", "", func(f *Figures) float64 { return float64(f.Guards) }, count},
		{"exits", "", "", func(f *Figures) float64 { return float64(f.Exits) }, count},
		guessingEntropy,
		familyEntropy,
		{"by_as_guessing_entropy", "ASes an attacker must take", "", func(f *Figures) float64 { return known(f.ByAS.GuessingEntropy) }, amount},
		{"uniformity", "Evenness of paths", "Uniformity degree: evenness of paths", func(f *Figures) float64 { return f.Uniformity }, coarse},
	}},
	{"Share of the guard position (lower is better)", []measure{
		{"top_guard", "Largest relay", "Guard share of the largest relay", func(f *Figures) float64 { return f.TopGuard }, fine},
		{"top_family", "Largest family", "Guard share of the largest family", func(f *Figures) float64 { return f.TopFamily }, fine},
		{"top_subnet", "Largest /16 subnet", "Guard share of the largest /16", func(f *Figures) float64 { return f.TopSubnet }, fine},
		{"top_as", "Largest AS", "Guard share of the largest AS", func(f *Figures) float64 { return known(f.TopAS) }, fine},
		{"as_coverage", "", "", func(f *Figures) float64 { return deref(f.ASCoverage) }, coarse},
		{"top_country", "Largest country", "Guard share of the largest country", func(f *Figures) float64 { return known(f.TopCountry) }, fine},
		{"country_coverage", "", "", func(f *Figures) float64 { return deref(f.CountryCoverage) }, coarse},
	}},
	{"Share of the middle position (lower is better)", []measure{
		{"top_middle_family", "Largest family", "Middle share of the largest family", func(f *Figures) float64 { return f.TopMiddleFamily }, fine},
		{"top_middle_subnet", "Largest /16 subnet", "Middle share of the largest /16", func(f *Figures) float64 { return f.TopMiddleSubnet }, fine},
	}},
	{"Share of the exit position (lower is better)", []measure{
		{"top_exit", "Largest relay", "Exit share of the largest relay", func(f *Figures) float64 { return f.TopExit }, fine},
		{"top_exit_family", "Largest family", "Exit share of the largest family", func(f *Figures) float64 { return f.TopExitFamily }, fine},
		{"top_exit_subnet", "Largest /16 subnet", "Exit share of the largest /16", func(f *Figures) float64 { return f.TopExitSubnet }, fine},
		{"top_exit_as", "Largest AS", "Exit share of the largest AS", func(f *Figures) float64 { return known(f.TopExitAS) }, fine},
		{"exit_as_coverage", "", "", func(f *Figures) float64 { return deref(f.ExitASCoverage) }, coarse},
		{"top_exit_country", "Largest country", "", func(f *Figures) float64 { return known(f.TopExitCountry) }, fine},
		{"exit_country_coverage", "", "", func(f *Figures) float64 { return deref(f.ExitCountryCoverage) }, coarse},
	}},
	{"Most share that a relay gets for its bandwidth, over classic's (lower is better)", []measure{
		{"leverage_guard", "As guard", "", func(f *Figures) float64 { return known(f.Leverage.Guard) }, times},
		{"leverage_exit", "As exit", "", func(f *Figures) float64 { return known(f.Leverage.Exit) }, times},
	}},
	{"To match classic's top guard, an attacker needs", []measure{
		{"match_relays", "Relays", "Relays that match classic's top guard", func(f *Figures) float64 { return known(float64(f.MatchRelays)) }, count},
		{"match_bandwidth", "Part of its bandwidth", "", func(f *Figures) float64 { return known(f.MatchBandwidth) }, coarse},
	}},
	{"Change from classic (lower is harder to notice)", []measure{
		{"largest_gain", "", "", func(f *Figures) float64 { return float64(f.LargestGain) }, times},
		{"gain_guard", "", "", func(f *Figures) float64 { return float64(f.Gain.Guard.Factor) }, times},
		{"gain_middle", "", "", func(f *Figures) float64 { return float64(f.Gain.Middle.Factor) }, times},
		{"gain_exit", "", "", func(f *Figures) float64 { return float64(f.Gain.Exit.Factor) }, times},
		{"distance_guard", "Guard choices that move", "Guard choices that move", func(f *Figures) float64 { return f.Distance.Guard }, coarse},
		{"distance_middle", "Middle choices that move", "", func(f *Figures) float64 { return f.Distance.Middle }, coarse},
		{"distance_exit", "Exit choices that move", "", func(f *Figures) float64 { return f.Distance.Exit }, coarse},
	}},
	{"Water level (the most bandwidth that one relay or group gives to the ends of paths)", []measure{
		{"water_level_g", "Guards", "Water level of the guards", func(f *Figures) float64 { return known(f.WaterLevel.G) }, count},
		{"water_level_e", "Exits", "", func(f *Figures) float64 { return known(f.WaterLevel.E) }, count},
		{"water_level_d", "Relays that are both", "", func(f *Figures) float64 { return known(f.WaterLevel.D) }, count},
	}},
}

// mean averages a measure of one scheme over the results that have it.
func (m measure) mean(results []Result, scheme int) float64 {
	var sum, n float64
	for _, r := range results {
		if x := m.value(&r.Schemes[scheme]); !math.IsNaN(x) {
			sum, n = sum+x, n+1
		}
	}
	return sum / n
}

package coexist

import (
	"cmp"
	"math"
	"slices"
	"sort"
	"strconv"

	"gonum.org/v1/gonum/stat"
	"gonum.org/v1/gonum/stat/distuv"
)

// A Number is NaN, and null in JSON, where the runs do not determine it.
type Number float64

var unknown = Number(math.NaN())

func (n Number) known() bool { return !math.IsNaN(float64(n)) && !math.IsInf(float64(n), 0) }

// MarshalJSON implements json.Marshaler.
func (n Number) MarshalJSON() ([]byte, error) {
	if !n.known() {
		return []byte("null"), nil
	}
	return strconv.AppendFloat(nil, float64(n), 'g', 6, 64), nil
}

// A timing is the time until an event, or, if it was not seen, for how long we waited.
type timing struct {
	seconds float64
	seen    bool
}

// never is the timing of a download that failed.
var never = timing{seconds: math.Inf(1)}

// A curve is a cumulative distribution: a step up to shares[i] at times[i].
type curve struct {
	times, shares []float64
	horizon       float64 // the curve says nothing of later times
}

// newCurve returns the Kaplan-Meier estimate. Leaving out the downloads that a
// run's end cut off would leave out the slow ones; this counts each for as long
// as it was watched.
func newCurve(timings []timing) curve {
	timings = slices.SortedFunc(slices.Values(timings), func(a, b timing) int { return cmp.Compare(a.seconds, b.seconds) })
	var c curve
	waiting := 1.0
	for i, t := range timings {
		if c.horizon = t.seconds; t.seen {
			waiting *= 1 - 1/float64(len(timings)-i)
			c.times, c.shares = append(c.times, t.seconds), append(c.shares, 1-waiting)
		}
	}
	if waiting == 0 {
		c.horizon = math.Inf(1)
	}
	return c
}

// quantile returns NaN if the curve stays below p.
func (c curve) quantile(p float64) float64 {
	if i := sort.SearchFloat64s(c.shares, p-1e-9); i < len(c.times) {
		return c.times[i]
	}
	return math.NaN()
}

// at returns the share of events that take at most t.
func (c curve) at(t float64) float64 {
	if i := sort.Search(len(c.times), func(i int) bool { return c.times[i] > t }); i > 0 {
		return c.shares[i-1]
	}
	return 0
}

// A download counts as slower if it takes this many times as long.
const slowerFactor = 1.1

// unchanged returns the largest share of downloads that can be no slower in c
// than in base: one less the widest gap between the two curves.
func (c curve) unchanged(base curve) float64 {
	if len(base.times) == 0 || c.horizon == 0 {
		return math.NaN()
	}
	gap := 0.0
	for i, t := range base.times {
		if allowed := t * slowerFactor; allowed <= c.horizon {
			gap = max(gap, base.shares[i]-c.at(allowed))
		}
	}
	return 1 - gap
}

// An Estimate is a figure from all runs together, with a 95 % interval.
type Estimate struct {
	Value Number `json:"value"`
	Low   Number `json:"low"`
	High  Number `json:"high"`
}

// allRuns is the run to leave out when none is.
const allRuns = -1

// estimate computes a statistic, and its interval by the jackknife: from how it
// moves as each run in turn is left out. Runs are the unit because downloads
// within one share guards and queues, and so are far from independent.
func estimate(runs int, without func(run int) float64) Estimate {
	e := Estimate{Number(without(allRuns)), unknown, unknown}
	if runs < 2 {
		return e
	}
	partial := make([]float64, runs)
	for run := range partial {
		partial[run] = without(run)
	}
	n := float64(runs)
	margin := distuv.StudentsT{Sigma: 1, Nu: n - 1}.Quantile(0.975) * math.Sqrt((n-1)*stat.PopVariance(partial, nil))
	e.Low, e.High = e.Value-Number(margin), e.Value+Number(margin)
	return e
}

// estimatePositive is estimate on a logarithmic scale, for times and ratios.
func estimatePositive(runs int, without func(run int) float64) Estimate {
	e := estimate(runs, func(run int) float64 { return math.Log(without(run)) })
	exp := func(n Number) Number { return Number(math.Exp(float64(n))) }
	return Estimate{exp(e.Value), exp(e.Low), exp(e.High)}
}

// estimateShare is estimate for a figure between 0 and 1.
func estimateShare(runs int, without func(run int) float64) Estimate {
	e := estimate(runs, without)
	return Estimate{e.Value, max(e.Low, 0), min(e.High, 1)}
}

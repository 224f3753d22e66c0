package coexist

import (
	"math"
	"math/rand/v2"
	"testing"
)

func near(a, b, tolerance float64) bool { return math.Abs(a-b) <= tolerance }

func TestCurve(t *testing.T) {
	c := newCurve([]timing{{3, true}, {2, false}, {1, true}, never, {4, true}})
	// After the first event, four fifths are left; three downloads then share them.
	for at, want := range map[float64]float64{0.5: 0, 1: 0.2, 2.5: 0.2, 3: 0.2 + 0.8/3, 100: 1 - 0.8/3} {
		if got := c.at(at); !near(got, want, 1e-12) {
			t.Errorf("at(%v) = %v, want %v", at, got, want)
		}
	}
	if median, p90 := c.quantile(0.5), c.quantile(0.9); median != 4 || !math.IsNaN(p90) {
		t.Errorf("median %v, 90th percentile %v; want 4, and none since a download failed", median, p90)
	}
}

func TestCutOffDownloadsDoNotBias(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var timings []timing
	for range 20000 {
		takes, left := random.ExpFloat64(), 2*random.Float64()
		timings = append(timings, timing{min(takes, left), takes <= left})
	}
	// The median of those that finished is about 0.39.
	if got := newCurve(timings).quantile(0.5); !near(got, math.Ln2, 0.03) {
		t.Errorf("median %.3f, want %.3f", got, math.Ln2)
	}
}

func TestUnchanged(t *testing.T) {
	var base, worse []timing
	for i := 1.0; i <= 100; i++ {
		base = append(base, timing{i, true})
		if i > 97 {
			worse = append(worse, timing{2 * i, true})
		} else {
			worse = append(worse, timing{1.05 * i, true})
		}
	}
	if got := newCurve(worse).unchanged(newCurve(base)); !near(got, 0.97, 1e-9) {
		t.Errorf("with the slowest 3 in 100 doubled: %v", got)
	}
	if got := newCurve(base).unchanged(newCurve(worse)); !near(got, 1, 1e-9) {
		t.Errorf("with none slower: %v", got)
	}
	brief, longer := []timing{{0.017, true}, {0.020, true}}, []timing{{0.027, true}, {0.031, true}}
	if got := newCurve(longer).unchanged(newCurve(brief)); got != 0 {
		t.Errorf("with all half as long again, though by mere milliseconds: %v", got)
	}
	if got := newCurve(nil).unchanged(newCurve(base)); !math.IsNaN(got) {
		t.Errorf("with no downloads: %v", got)
	}
}

func TestIntervalsCoverTheTruth(t *testing.T) {
	random := rand.New(rand.NewPCG(2, 2))
	const experiments, runs = 300, 4
	covered := 0
	for range experiments {
		s := make(sample, runs)
		for run := range s {
			luck := 0.2 * random.NormFloat64() // as with guards, shared by a whole run
			for range 60 {
				s[run] = append(s[run], timing{math.Exp(luck + random.NormFloat64()), true})
			}
		}
		curves := s.curves()
		if e := estimatePositive(runs, func(skip int) float64 { return curves[skip].quantile(0.5) }); e.Low <= 1 && 1 <= e.High {
			covered++
		}
	}
	if share := float64(covered) / experiments; share < 0.9 || share > 0.99 {
		t.Errorf("95%% intervals held the true median %.0f%% of the time", 100*share)
	}
}

func TestBottleneck(t *testing.T) {
	for _, c := range []struct {
		b       Bottleneck
		reasons int
	}{
		{Bottleneck{Limited: 8, Unlimited: 20, PeakCPU: 0.5}, 0},
		{Bottleneck{Limited: 8, Unlimited: 20, PeakCPU: unknown}, 0},
		{Bottleneck{Limited: 8, Unlimited: 20, PeakCPU: 0.95}, 1},
		{Bottleneck{Limited: 6, Unlimited: 9, PeakCPU: 0.5}, 1},
		{Bottleneck{Limited: 3, Unlimited: 3, PeakCPU: 1}, 3},
	} {
		if c.b.judge(5); len(c.b.Reasons) != c.reasons || c.b.CPUBound != (c.reasons > 0) {
			t.Errorf("got %+v, want %d reasons", c.b, c.reasons)
		}
	}
	before, after := parseCPU("cpu  10 0 10 80 0 0 0 0 5 0\ncpu0 1"), parseCPU("cpu  50 5 20 100 5 0 5 15 9 0\n")
	if got := after.busySince(before); got != 0.75 {
		t.Errorf("busy share %v, want 0.75", got)
	}
	if got := parseCPU("").busySince(parseCPU("")); !math.IsNaN(got) {
		t.Errorf("busy share without /proc: %v", got)
	}
}

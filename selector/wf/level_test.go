package wf

import (
	"math"
	"math/rand/v2"
	"testing"
)

// slowLevel is the solver's twin: it bisects on the definition.
func slowLevel(vessels []vessel, total float64) float64 {
	lo, hi := 0.0, 0.0
	for _, v := range vessels {
		if v.rate > 0 {
			hi = max(hi, v.size/v.rate)
		}
	}
	for range 100 {
		mid, held := (lo+hi)/2, 0.0
		for _, v := range vessels {
			held += min(v.size, v.rate*mid)
		}
		if held < total {
			lo = mid
		} else {
			hi = mid
		}
	}
	return hi
}

func evenVessels(sizes []float64) []vessel {
	vessels := make([]vessel, len(sizes))
	for i, size := range sizes {
		vessels[i] = vessel{size, 1}
	}
	return vessels
}

func TestLevel(t *testing.T) {
	for _, tc := range []struct {
		name        string
		sizes       []float64
		total, want float64
	}{
		{"between two relays", []float64{100, 10, 50, 20}, 105, 37.5},
		{"at a relay", []float64{100, 10, 50, 20}, 130, 50},
		{"under all", []float64{100, 10, 50, 20}, 8, 2},
		{"everything", []float64{100, 10, 50, 20}, 180, 100},
		{"more than there is", []float64{100, 10, 50, 20}, 500, 100},
		{"ties and zeros", []float64{7, 0, 7, 7, 0}, 12, 4},
		{"one relay", []float64{9}, 3, 3},
		{"no water", []float64{9}, 0, 0},
		{"no relays", nil, 5, 0},
	} {
		if got := new(solver).level(tc.sizes, tc.total); got != tc.want {
			t.Errorf("%s: level = %v, want %v", tc.name, got, tc.want)
		}
		if got := unevenLevel(evenVessels(tc.sizes), tc.total); got != tc.want {
			t.Errorf("%s: unevenLevel = %v, want %v", tc.name, got, tc.want)
		}
	}
}

func randomSizes(rng *rand.Rand, n int) []float64 {
	sizes, spread := make([]float64, n), 1+20*rng.Float64()
	for i := range sizes {
		sizes[i] = math.Floor(math.Exp(spread*rng.Float64())) - 1
	}
	return sizes
}

func TestLevelAgreesWithItsTwin(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	var s solver
	for range 1000 {
		sizes := randomSizes(rng, 1+rng.IntN(60))
		total := 1.1 * rng.Float64() * sum(sizes)
		vessels := evenVessels(sizes)
		if got, want := s.level(sizes, total), slowLevel(vessels, total); math.Abs(got-want) > 1e-9*(1+want) {
			t.Fatalf("level(%v, %v) = %v, want %v", sizes, total, got, want)
		}
		for i := range vessels {
			vessels[i].rate = float64(rng.IntN(8)) / 7
		}
		want := slowLevel(vessels, total)
		if got := unevenLevel(append([]vessel(nil), vessels...), total); math.Abs(got-want) > 1e-9*(1+want) {
			t.Fatalf("unevenLevel(%v, %v) = %v, want %v", vessels, total, got, want)
		}
	}
}

package schemetest

import (
	"math"
	"slices"
	"testing"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// Totals returns the weight of each position.
func Totals(w selector.Weights) (total selector.Weight) {
	for _, weight := range w.Relays {
		for pos := range weight {
			total[pos] += weight[pos]
		}
	}
	return total
}

// Tops returns the largest share of a position's eligible weight that one relay,
// one family and one /16 hold.
func Tops(n *selector.Network, w selector.Weights, pos selector.Position) [3]float64 {
	var relay, family, subnet float64
	families, subnets, labels, total := map[int]float64{}, map[uint16]float64{}, n.Families(), 0.0
	for i := range n.Relays() {
		if r := &n.Relays()[i]; n.Eligible(r, pos, selector.Target{Port: 443}) {
			x := w.Relays[i][pos]
			families[labels[i]] += x
			subnets[n.Subnet(r)] += x
			total += x
			relay, family, subnet = max(relay, x), max(family, families[labels[i]]), max(subnet, subnets[n.Subnet(r)])
		}
	}
	return [3]float64{relay / total, family / total, subnet / total}
}

// CheckSpread holds wf-spread to all that its description promises.
func CheckSpread(t *testing.T, name string, n *selector.Network) {
	t.Helper()
	classic, spread := Weigh(t, n, abwrs.Scheme()), Weigh(t, n, wf.Spread())
	if !Near(Totals(spread), Totals(classic)) {
		t.Errorf("%s: totals = %v, want %v", name, Totals(spread), Totals(classic))
	}
	for i, r := range n.Relays() {
		w, was := spread.Relays[i], classic.Relays[i]
		if gives, gave := w[0]+w[1]+w[2], was[0]+was[1]+was[2]; math.Abs(gives-gave) > 1e-6*(1+gave) || r.HasBandwidth && max(w[0], w[2]) > max(was[0], was[2], float64(r.Bandwidth))*(1+1e-9) {
			t.Fatalf("%s: relay %d of bandwidth %d has %v, and had %v", name, i, r.Bandwidth, w, was)
		}
	}
	for _, pos := range []selector.Position{selector.Guard, selector.Exit} {
		got, limits := Tops(n, spread, pos), Tops(n, classic, pos)
		for kind := range got {
			if got[kind] > limits[kind]*(1+1e-9) {
				t.Errorf("%s: the top relay, family and /16 hold %v as %v; classic has %v", name, got, pos, limits)
			}
		}
	}
}

// CheckTrim holds wf-trim to its promise, over the guards that the client can use and
// over all that it may sample. It returns the largest gain.
func CheckTrim(t *testing.T, name string, n *selector.Network, maxGain float64) (gain float64) {
	t.Helper()
	classic, trim := Weigh(t, n, abwrs.Scheme()), Weigh(t, n, wf.Trim(maxGain))
	for _, counts := range []func(*selector.Relay) bool{
		func(r *selector.Relay) bool { return n.Eligible(r, selector.Guard, selector.Target{Port: 443}) },
		func(r *selector.Relay) bool { return guardsample.IsPossibleGuard(n.Consensus(), r.Flags) },
	} {
		was, is := guardShares(n, classic, counts), guardShares(n, trim, counts)
		for i, top := 0, slices.Max(was); i < len(is); i++ {
			if !(is[i] <= min(maxGain*was[i], top)*(1+1e-9)) {
				t.Fatalf("%s: relay %d has %v of the guards; classic gives it %v, and the largest %v", name, i, is[i], was[i], top)
			}
			if was[i] > 0 {
				gain = max(gain, is[i]/was[i])
			}
		}
	}
	for i, was := range classic.Relays {
		if was[selector.Guard] = trim.Relays[i][selector.Guard]; was != trim.Relays[i] {
			t.Fatalf("%s: relay %d has %v, and had %v", name, i, trim.Relays[i], classic.Relays[i])
		}
	}
	if !Near(Totals(trim), Totals(classic)) {
		t.Errorf("%s: totals = %v, want %v", name, Totals(trim), Totals(classic))
	}
	return gain
}

func guardShares(n *selector.Network, w selector.Weights, counts func(*selector.Relay) bool) []float64 {
	shares, total := make([]float64, len(w.Relays)), 0.0
	for i := range shares {
		if counts(&n.Relays()[i]) {
			shares[i] = w.Relays[i][selector.Guard]
			total += shares[i]
		}
	}
	for i := range shares {
		if total > 0 {
			shares[i] /= total
		}
	}
	return shares
}

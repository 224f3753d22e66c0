package wf

import (
	"fmt"
	"math"
	"slices"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// DefaultMaxGain is the usual argument of [Trim].
const DefaultMaxGain = 1.25

const trimName = "wf-trim"

// Trim returns the scheme "wf-trim", which is for one client among classic ones.
// It cuts the guard share of the largest families and IPv4 /16s to a level, as deep
// as maxGain allows. Middles and exits keep their classic weights.
//
// No relay, whatever it declares, gets more than maxGain times its classic share of
// the guards that the client's rules allow, and none gets more than classic's largest.
// The bound is at least 1, which gives classic weights.
//
// Missing descriptors only make the cut less deep, so the scheme does not need them.
// The weights' Reason says for how many guards the family was known. Authorities
// cannot publish the scheme: see [Publishable].
func Trim(maxGain float64) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		if !(maxGain >= 1) || math.IsInf(maxGain, 1) {
			return selector.Weights{}, fmt.Errorf("wf-trim: the bound on a relay's gain is %v; want a finite factor of at least 1", maxGain)
		}
		w := classic.Read(n, &n.Consensus().Weights).Weights()
		known, all := familiesKnown(n, w.Relays)
		w.Name, w.Local = trimName, true
		w.Reason = fmt.Sprintf("the largest families and /16s cut as guards, with no relay's gain above %v, computed by this client; "+
			"the family is known for %d of %d guards", maxGain, known, all)
		if maxGain != DefaultMaxGain {
			w.Params = fmt.Sprint("max-gain=", maxGain)
		}
		w.LacksFamilies = float64(known) < enoughFamilies*float64(all)
		warnOfKeylessFamilies(&w, n)

		switch t := newTrimming(n, w.Relays, maxGain); {
		case t == nil:
		case t.apply(w.Relays):
			w.Levels = map[selector.Pool]float64{selector.PoolG: slices.Max(t.amounts)}
		default:
			w.Warnings = append(w.Warnings, "wf-trim gives the classic weights here: no guard can gain within its bounds")
		}
		return w, nil
	})
}

// enoughFamilies is the part of the guards whose families leave little more to be gained.
const enoughFamilies = 0.95

// familiesKnown counts the guards that have a weight, and those of them with a descriptor.
func familiesKnown(n *selector.Network, weights []selector.Weight) (known, all int) {
	for i := range n.Relays() {
		if r := &n.Relays()[i]; r.Flags.Has(cp.Guard) && weights[i][selector.Guard] > 0 {
			all++
			if r.Descriptor != nil {
				known++
			}
		}
	}
	return known, all
}

// A trimming is one computation of [Trim]. Each guard starts at the most that the
// promise allows it, and groups are then cut until the classic total is left. Since
// nothing is ever raised, the promise does not rest on how well that search ends.
type trimming struct {
	relays []*selector.Relay
	total  float64   // of their classic weights
	top    float64   // the largest of those
	raised []float64 // each one's classic weight, times the bound
	groups [2]partition

	// A guard gets min(raised x a x b, top), where a and b are the discounts of its
	// family and its /16. A discount is 1 unless the group is at its limit.
	discounts [2][]float64
	uncut     [2][]float64 // each group's weight without any discount
	amounts   []float64
	vessels   []vessel
}

// levelsIn is the limit of each kind of group, in levels. A /16 often holds several
// operators, and so may have more than a family.
var levelsIn = [2]float64{byFamily: 1, bySubnet: 2}

// newTrimming returns nil if no guard has a weight. It leaves alone the guards that this
// client cannot use: what they lost or gained would change the shares of the others.
func newTrimming(n *selector.Network, weights []selector.Weight, maxGain float64) *trimming {
	t := new(trimming)
	for i := range n.Relays() {
		if r, w := &n.Relays()[i], weights[i][selector.Guard]; w > 0 && n.Eligible(r, selector.Guard, web) {
			t.relays = append(t.relays, r)
			t.raised = append(t.raised, w*min(maxGain, maxUsefulGain))
			t.total += w
			t.top = max(t.top, w)
		}
	}
	if len(t.relays) == 0 {
		return nil
	}
	for _, w := range t.raised {
		t.amounts = append(t.amounts, min(w, t.top))
	}
	for kind, key := range groupKeys(n) {
		t.groups[kind] = partitionBy(t.relays, key)
		t.discounts[kind] = slices.Repeat([]float64{1}, t.groups[kind].len())
		t.uncut[kind] = t.groups[kind].sums(t.amounts)
	}
	return t
}

// maxUsefulGain is more than any two weights differ by, and keeps sums from overflowing.
const maxUsefulGain = 1e20

// apply finds the lowest level that leaves the total, and stores the weights at that
// level. It reports false, and stores nothing, if there is nothing to cut.
func (t *trimming) apply(weights []selector.Weight) bool {
	if sum(t.amounts) <= t.total*(1+tolerance) {
		return false
	}
	// Below lo, one kind of group alone would cut too much. At hi, nothing is cut.
	var lo, hi float64
	for kind, sizes := range t.uncut {
		lo = max(lo, new(solver).level(sizes, t.total)/levelsIn[kind])
		hi = max(hi, slices.Max(sizes)/levelsIn[kind])
	}
	enough := slices.Clone(t.amounts) // those at hi
	for hi > lo*(1+levelPrecision) {
		level := math.Sqrt(lo) * math.Sqrt(hi)
		if t.cut(level); sum(t.amounts) < t.total {
			lo = level
		} else {
			hi = level
			copy(enough, t.amounts)
		}
	}
	scale := t.total / sum(enough) // at most 1
	for i, r := range t.relays {
		t.amounts[i] = float64(enough[i] * scale)
		weights[r.Index][selector.Guard] = t.amounts[i]
	}
	return true
}

// levelPrecision is the part of the level by which the search may miss it.
const levelPrecision = 1e-8

// cut sets the amounts that keep every group within its limit, and have the greatest
// entropy relative to the classic weights. As in [capping.spread], it solves for the
// discounts of families and of /16s in turn, until neither changes.
func (t *trimming) cut(level float64) {
	for range maxRounds {
		moved := t.discount(byFamily, level) + t.discount(bySubnet, level)
		if moved <= levelPrecision*t.total {
			return
		}
	}
}

// discount sets the discounts of one kind of group, and returns how much weight that moves.
func (t *trimming) discount(kind int, level float64) (moved float64) {
	limit, other := levelsIn[kind]*level, 1-kind
	for g, size := range t.uncut[kind] {
		if size <= limit && t.discounts[kind][g] == 1 {
			continue
		}
		members := t.groups[kind].members(g)
		rate := func(i int) float64 { return t.raised[i] * t.discounts[other][t.groups[other].of[i]] }
		t.vessels = t.vessels[:0]
		for _, i := range members {
			t.vessels = append(t.vessels, vessel{min(rate(i), t.top), rate(i)})
		}
		discount := 1.0
		if holds(t.vessels) > limit {
			discount = unevenLevel(t.vessels, limit)
		}
		t.discounts[kind][g] = discount
		for _, i := range members {
			amount := min(rate(i)*discount, t.top)
			moved += math.Abs(amount - t.amounts[i])
			t.amounts[i] = amount
		}
	}
	return moved
}

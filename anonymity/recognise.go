package anonymity

import (
	"cmp"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A Recognition says how soon the relays that a client uses give its scheme away.
//
// The observer knows the scheme, and that one client in a hundred uses it. Each relay that
// it sees multiplies its odds by that relay's share under the scheme, over that under the
// baseline. A client is recognised once the observer is 90 % sure.
type Recognition struct {
	// Impossible is the share of paths that the baseline could never give; one settles it.
	// Unless it is 0, it is counted among 2^18 paths from a fixed seed, and is good to 0.002.
	Impossible float64

	// Guards is how many of their guards the observer must see to recognise half of the
	// scheme's clients. Circuits is how many of their circuits, all through one guard.
	// Each is 0 if no number will do. Both leave aside the conflicts within a path.
	Guards, Circuits int
}

// The observer's belief at the start, and that at which it is sure.
const (
	adoption = 0.01
	sure     = 0.9
)

// Recognise returns how t can be told from baseline, which is normally the table of
// classic weights. Both must be tables of the same [selector.Network].
func Recognise(t, baseline *selector.Table, target selector.Target) (Recognition, error) {
	if t.Network() != baseline.Network() {
		return Recognition{}, errOtherNetwork
	}
	if len(t.Network().Bridges()) > 0 {
		return Recognition{}, errBridges
	}
	var usual [3]Distribution
	var of [3]evidence
	for _, pos := range []selector.Position{selector.Guard, selector.Middle, selector.Exit} {
		usual[pos] = Distribute(baseline, pos, target)
		of[pos] = evidenceOf(Distribute(t, pos, target), usual[pos])
	}
	guard, rest := of[selector.Guard], of[selector.Middle].plus(of[selector.Exit])
	r := Recognition{Guards: sightings(noEvidence, guard), Circuits: sightings(guard, rest)}
	if guard.proof+rest.proof > 0 {
		r.Impossible = countImpossible(t, usual, target)
	}
	return r, nil
}

// countImpossible draws paths, since an exact sum would run over all triples of relays. The
// shares alone will not do: the relays in question are often in the exit's own family.
func countImpossible(t *selector.Table, usual [3]Distribution, target selector.Target) float64 {
	const draws = 1 << 18
	request, count := selector.Request{Target: target, Rand: rand.NewPCG(1, 1)}, 0
	for range draws {
		p, err := t.Select(request)
		if err != nil {
			return 0 // there are no paths
		}
		if usual[selector.Guard].Share(p.Guard) == 0 || usual[selector.Middle].Share(p.Middle) == 0 || usual[selector.Exit].Share(p.Exit) == 0 {
			count++
		}
	}
	return float64(count) / draws
}

// An evidence is the chance of each thing that an observer may learn about a client of the scheme.
type evidence struct {
	proof float64 // the chance of a relay that the baseline never uses there
	hints []hint  // what it learns otherwise; their chances add up to 1
}

// A hint adds its weight to the logarithm of the observer's odds.
type hint struct{ weight, chance float64 }

var noEvidence = evidence{hints: []hint{{0, 1}}}

// evidenceOf returns that of one relay drawn from d.
func evidenceOf(d, base Distribution) evidence {
	var e evidence
	hints := make([]hint, 0, len(d.held))
	for _, r := range d.held {
		switch share, usual := d.Share(r), base.Share(r); {
		case usual == 0:
			e.proof += share
		case math.Abs(share-usual) <= rounding*usual:
			hints = append(hints, hint{0, share})
		default:
			hints = append(hints, hint{math.Log(share) - math.Log(usual), share})
		}
	}
	if len(hints) == 0 {
		hints = noEvidence.hints
	}
	h := newHistogram(slices.MinFunc(hints, lighter).weight, slices.MaxFunc(hints, lighter).weight)
	for _, x := range hints {
		h.add(x)
	}
	return evidence{min(e.proof, 1), h.hints()}
}

func lighter(a, b hint) int { return cmp.Compare(a.weight, b.weight) }

// plus returns the evidence of two independent sightings together.
func (e evidence) plus(f evidence) evidence {
	h := newHistogram(e.hints[0].weight+f.hints[0].weight, e.hints[len(e.hints)-1].weight+f.hints[len(f.hints)-1].weight)
	for _, a := range e.hints {
		for _, b := range f.hints {
			h.add(hint{a.weight + b.weight, a.chance * b.chance})
		}
	}
	return evidence{e.proof + (1-e.proof)*f.proof, h.hints()}
}

// convinces reports whether the observer is sure of half of the clients.
func (e evidence) convinces() bool {
	need, chance := math.Log(sure/(1-sure))-math.Log(adoption/(1-adoption)), e.proof
	for _, h := range e.hints {
		if h.weight >= need {
			chance += (1 - e.proof) * h.chance
		}
	}
	return chance >= 0.5
}

// sightings returns how many of each, one at least, must be added to start before the
// observer is convinced. It returns 0 if a thousand million will not do.
func sightings(start, each evidence) int {
	const maxDoublings = 30
	powers := []evidence{each} // of 1, 2, 4… sightings
	for last := each; !start.plus(last).convinces(); powers = append(powers, last) {
		if len(powers) > maxDoublings {
			return 0
		}
		last = last.plus(last)
	}
	tooFew := 0
	for i, power := range slices.Backward(powers[:len(powers)-1]) {
		if more := start.plus(power); !more.convinces() {
			start, tooFew = more, tooFew+1<<i
		}
	}
	return tooFew + 1
}

// A histogram merges hints of about the same weight, so that sums of many stay small.
// Each bin keeps the mean of its weights, so that errors do not add up.
type histogram struct {
	lo, scale float64
	bins      [256]struct{ chance, moment float64 }
}

func newHistogram(lo, hi float64) *histogram {
	h := &histogram{lo: lo}
	if hi > lo {
		h.scale = float64(len(h.bins)-1) / (hi - lo)
	}
	return h
}

func (h *histogram) add(x hint) {
	bin := &h.bins[min(max(int((x.weight-h.lo)*h.scale), 0), len(h.bins)-1)]
	bin.chance += x.chance
	bin.moment += x.chance * x.weight
}

// hints returns the bins in rising order. It drops those too rare to matter, which would
// stretch the next histogram.
func (h *histogram) hints() (hints []hint) {
	const rare = 1e-10
	var total, kept float64
	for _, bin := range h.bins {
		total += bin.chance
	}
	for _, bin := range h.bins {
		if bin.chance > rare*total {
			hints, kept = append(hints, hint{bin.moment / bin.chance, bin.chance}), kept+bin.chance
		}
	}
	for i := range hints {
		hints[i].chance /= kept
	}
	return hints
}

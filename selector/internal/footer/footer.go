// Package footer says which of a consensus's bandwidth weights applies where.
// Positions and pools are numbered as in package selector.
package footer

import (
	"math"

	cp "github.com/waterfill/waterfill/consensusparse"
)

// A Row names a weight for each of the pools G, M, E and D.
type Row [4]cp.WeightKey

// none marks the one weight that no footer carries: an Exit relay as guard.
const none = cp.WeightKey(math.MaxUint8)

// Positions holds the rows of the guard, the middle and the exit.
var Positions = [3]Row{
	{cp.Wgg, cp.Wgm, none, cp.Wgd},
	{cp.Wmg, cp.Wmm, cp.Wme, cp.Wmd},
	{cp.Weg, cp.Wem, cp.Wee, cp.Wed},
}

// Dir is the row of a further factor, for V2Dir relays in any position.
var Dir = Row{cp.Wgb, cp.Wmb, cp.Web, cp.Wdb}

// Factors returns the row's weights as fractions. If one is missing or negative,
// they are all 1, and ok is false.
func (r Row) Factors(weights *cp.Weights, scale int32) (factors [4]float64, ok bool) {
	for pool, key := range r {
		if key == none {
			continue
		}
		w, ok := weights.Get(key)
		if !ok || w < 0 {
			return [4]float64{1, 1, 1, 1}, false
		}
		factors[pool] = float64(min(w, scale)) / float64(scale)
	}
	return factors, true
}

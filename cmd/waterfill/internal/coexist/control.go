package coexist

import (
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// FlatGuards returns the experiment's control: a scheme that overloads the small
// guards, by giving every guard the same weight. Middles and exits are classic.
func FlatGuards() selector.Scheme {
	return abwrs.WithGuardsOf(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w := selector.Weights{Name: "flat", Reason: "every guard weighs the same", Local: true, Relays: make([]selector.Weight, len(n.Relays()))}
		for i := range w.Relays {
			w.Relays[i][selector.Guard] = 1
		}
		return w, nil
	}))
}

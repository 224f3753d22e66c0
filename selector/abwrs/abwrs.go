// Package abwrs chooses paths by Tor's classic bandwidth weights ("adjusted
// bandwidth-weighted random selection"). Call [New] for a selector that weighs
// relays as stock tor does, or [Scheme] for the weights alone.
//
// The package also holds the authorities' side: [FooterFor] computes the
// bandwidth-weights line of a consensus, by way of [Sum] and [Footer].
package abwrs

import (
	"cmp"
	"fmt"
	"maps"
	"strconv"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// New returns a selector that uses [Scheme].
func New(opts ...selector.Option) selector.Selector { return selector.New(Scheme(), opts...) }

// Scheme returns the scheme "abwrs": a relay's weight in a position is its
// bandwidth times the footer's factor for its flags.
//
// As in tor, a factor above the scale is lowered to it, and a position for
// which a factor is missing or negative is weighted by bandwidth alone. The
// latter is noted in the weights' Warnings.
func Scheme() selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		return classic.Read(n, &n.Consensus().Weights).Weights(), nil
	})
}

// Distributor returns the scheme "distributor" (Backes et al., CCS 2014):
// classic weights, except that in the exit position no relay counts for more
// bandwidth than bound, in the units of the w line.
//
// It is here for comparison. What it trims is lost, so that it overloads the
// smaller exits if many clients use it.
func Distributor(bound float64) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		if !(bound > 0) {
			return selector.Weights{}, fmt.Errorf("distributor: the bound is %v; want a bandwidth above 0", bound)
		}
		w := classic.Read(n, &n.Consensus().Weights).Weights()
		relays := n.Relays()
		for i := range relays {
			if bw := classic.Bandwidth(&relays[i]); bw > bound {
				w.Relays[i][selector.Exit] *= bound / bw
			}
		}
		w.Name, w.Local = "distributor", true
		w.Params = "bound=" + strconv.FormatFloat(bound, 'f', -1, 64)
		w.Reason = fmt.Sprintf("classic weights, with each exit's bandwidth trimmed to %.10g by this client", bound)
		return w, nil
	})
}

// WithGuardsOf returns classic weights for middles and exits, and those of scheme
// for guards. That is what a tor does whose guards were chosen for it, and so
// serves to study one. Its name is the scheme's, with "-guards" added.
func WithGuardsOf(scheme selector.Scheme) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := scheme.Weigh(n)
		if err != nil || len(w.Relays) != len(n.Relays()) {
			return w, err // the latter is for NewTable to report
		}
		mixed := classic.Read(n, &n.Consensus().Weights).Weights().Relays
		for i := range mixed {
			mixed[i][selector.Guard] = w.Relays[i][selector.Guard]
		}
		w.Relays, w.Name = mixed, cmp.Or(w.Name, "custom")+"-guards"
		w.Reason = "classic middles and exits, and guards by: " + w.Reason
		// The levels of the other pools are also those of exits.
		w.Levels = maps.Clone(w.Levels)
		maps.DeleteFunc(w.Levels, func(p selector.Pool, _ float64) bool { return p != selector.PoolG })
		return w, nil
	})
}

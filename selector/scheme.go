package selector

import (
	"fmt"
	"math"
)

// A Scheme gives each relay a weight in each position. It need not know which
// relays are eligible: the rules are applied afterwards. One Scheme works
// unchanged in a live client, in the metrics and in the simulator.
type Scheme interface {
	Weigh(*Network) (Weights, error)
}

// SchemeFunc makes a Scheme of a function.
type SchemeFunc func(*Network) (Weights, error)

// Weigh calls f.
func (f SchemeFunc) Weigh(n *Network) (Weights, error) { return f(n) }

// A Weight is one relay's weight, indexed by [Position]. Draws depend only on
// ratios; the built-in schemes use the units of the consensus's "w" lines.
type Weight [3]float64

// Weights are what a Scheme makes of one network.
type Weights struct {
	// Relays is parallel to [Network.Relays]. Weights are finite and not negative.
	Relays []Weight

	// Name says which weights are in force, and Reason why.
	Name, Reason string

	// Params lists the scheme's parameters that differ from its defaults, as in
	// "family-cap=0.02,subnet-cap=0.05". Guards count as drawn by the same scheme
	// only if both Name and Params agree.
	Params string

	// Local is set if the client computed the weights itself, so that they
	// differ from other clients'. Show the user [LocalWarning] then.
	Local bool

	// UsesFamilies is set if the weights depend on the relays' families, and so
	// mislead while descriptors are missing: see [Table.CheckFamilies].
	UsesFamilies bool

	// LacksFamilies is set by a scheme that can do without families, if so many
	// descriptors are missing that it would protect better with them.
	LacksFamilies bool

	// Levels holds the water level of each pool that was filled.
	Levels map[Pool]float64

	// Warnings are things that the user should hear about these weights.
	Warnings []string
}

// LocalWarning is what a user must be told, once, about weights that are [Weights.Local].
const LocalWarning = `these weights are computed by this client, not published by the authorities.
  - While few clients use them, a hostile middle relay can tell those clients from the rest.
  - An attacker who shapes its relays to suit needs less bandwidth for a given share of guards.
  - An operator who declares no family escapes every limit on families.
  - Weights decide only new guards: a change of scheme keeps the guards you have.
  - Circuits that a controller builds get no conflux, by which relays can tell them from most
    of stock tor's. Paths to onion services stay tor's own.`

// LocalGuardsWarning takes the place of [LocalWarning] where only the guards are
// chosen, and tor builds the circuits.
const LocalGuardsWarning = `these weights are computed by this client, not published by the authorities.
  - While few clients use them, your guard is a hint to a middle relay that you do.
  - An attacker who shapes its relays to suit needs less bandwidth for a given share of guards.
  - An operator who declares no family escapes every limit on families.
  - Weights decide only new guards: a change of scheme keeps the guards you have.
  - Middles and exits keep classic weights. If every client did this, small guards,
    or those of small operators, would be overloaded.`

// check refuses weights that a draw would silently misread.
func (w *Weights) check(n *Network) error {
	relays := n.Relays()
	if len(w.Relays) != len(relays) {
		return fmt.Errorf("scheme %q gave %d weights for %d relays", w.Name, len(w.Relays), len(relays))
	}
	var total Weight
	for i := range w.Relays {
		for pos, x := range &w.Relays[i] {
			total[pos] += x
			if !(x >= 0 && total[pos] <= math.MaxFloat64) {
				return fmt.Errorf("scheme %q gave relay %v the %v weight %g: weights must be 0 or more, with a finite sum",
					w.Name, &relays[i], Position(pos), x)
			}
		}
	}
	return nil
}

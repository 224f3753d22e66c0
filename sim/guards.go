package sim

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A GuardModel says how clients keep their guards: [TorGuards] or [TorPSGuards].
type GuardModel interface {
	validate() error
	newPicker() selector.GuardPicker
	// atOnce returns how many guards a client uses side by side.
	atOnce(*consensusparse.Consensus) int
}

// offers reports whether a client may take r as a new guard. TorPS asks less than
// tor does today, and tests Fast and Stable for each circuit.
func offers(model GuardModel, n *selector.Network, r *selector.Relay) bool {
	switch model.(type) {
	case TorPSGuards, *TorPSGuards:
		return r.Flags.Has(consensusparse.Guard | consensusparse.Running | consensusparse.Valid)
	}
	return n.Eligible(r, selector.Guard, selector.Target{})
}

const (
	maxGuards   = 20 // the size of tor's smallest sample
	maxLifetime = 3650 * day
)

var errLifetime = errors.New("a guard's lifetime must lie between 1 and 3650 days")

func validateCount(n int) error {
	if n < 0 || n > maxGuards {
		return fmt.Errorf("%d guards: want 1 to %d, or 0 for the default", n, maxGuards)
	}
	return nil
}

// TorGuards is today's guard algorithm: each client has its own [selector.Guards].
// A zero field leaves the matter to the consensus.
type TorGuards struct {
	Count    int           // tor's NumEntryGuards
	Lifetime time.Duration // tor's GuardLifetime
}

func (g TorGuards) validate() error {
	if g.Lifetime != 0 && (g.Lifetime < day || g.Lifetime > maxLifetime) {
		return errLifetime
	}
	return validateCount(g.Count)
}

func (g TorGuards) newPicker() selector.GuardPicker {
	return selector.NewGuards(selector.NumEntryGuards(g.Count), selector.GuardLifetime(g.Lifetime))
}

func (g TorGuards) atOnce(c *consensusparse.Consensus) int {
	return cmp.Or(g.Count, int(c.Params.Get("guard-n-primary-guards-to-use", 1, 1, math.MaxInt32)))
}

// TorPSGuards is the guard list of tor before 0.3.0, as TorPS models it.
// The zero value has TorPS's defaults: one guard, kept for 60 to 90 days.
type TorPSGuards struct {
	Count int
	// Each guard's lifetime is uniform between these two.
	MinLifetime, MaxLifetime time.Duration
}

func (g TorPSGuards) withDefaults() TorPSGuards {
	g.Count = cmp.Or(g.Count, 1)
	if g.MinLifetime == 0 && g.MaxLifetime == 0 {
		g.MinLifetime, g.MaxLifetime = 60*day, 90*day
	}
	return g
}

func (g TorPSGuards) validate() error {
	switch g = g.withDefaults(); {
	case g.MinLifetime > g.MaxLifetime:
		return errors.New("a guard's shortest lifetime exceeds its longest")
	case g.MinLifetime < day || g.MaxLifetime > maxLifetime:
		return errLifetime
	}
	return validateCount(g.Count)
}

func (g TorPSGuards) newPicker() selector.GuardPicker {
	return &guardList{TorPSGuards: g.withDefaults()}
}

func (g TorPSGuards) atOnce(*consensusparse.Consensus) int { return g.withDefaults().Count }

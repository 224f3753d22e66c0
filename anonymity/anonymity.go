// Package anonymity measures how well a path-selection scheme hides its clients
// at one moment. Call [Measure] with a [selector.Table], and [Compare] for what
// the scheme costs beside classic weights. [Distribute] shows who holds a position,
// and [TakeFamilies] what an attacker gets who takes operators rather than relays.
// [Recognise] says how soon a client's relays give its scheme away.
//
// The attacker in mind holds relays, and wins when a path has both its guard
// and its exit among them. All figures but one are computed, not sampled. They
// follow the selector's own rules: the exit is drawn first, and then a guard that
// does not conflict with it. The metrics are those of Rochet and Pereira, "Waterfilling:
// Balancing the Tor network with maximum diversity" (PoPETs 2017).
//
// Everything here is safe for concurrent use.
package anonymity

import (
	"errors"
	"fmt"
	"math"

	"github.com/waterfill/waterfill/selector"
)

// Metrics describe a new client's path.
type Metrics struct {
	// Guards and Exits count the relays with a share above 0: see [Distribute].
	// A relay that can be either counts in both.
	Guards, Exits int

	// GuessingEntropy is how many relays an attacker must expect to take before
	// it holds both ends of a given path, if it starts with the likeliest pair
	// and then always takes the guard or exit that adds most to its chances.
	GuessingEntropy float64

	// Uniformity is the Shannon entropy of the pair of guard and exit, divided
	// by log2(Guards × Exits). It is 1 if all pairs are equally likely.
	Uniformity float64

	// The largest relay, family and IPv4 /16 in the guard position.
	TopGuard, TopFamily, TopSubnet Group
	// The same in the exit position.
	TopExit, TopExitFamily, TopExitSubnet Group
	// The same in the middle position, which onion services and vanguards meet. They
	// are zero if no relay can be a middle.
	TopMiddle, TopMiddleFamily, TopMiddleSubnet Group
}

// ErrNoPath is wrapped by the error of [Measure] when no guard and exit can
// share a path to the target, so that there is nothing to measure.
var ErrNoPath = errors.New("no path")

var errBridges = errors.New("the metrics do not cover bridges, which are not drawn by weight")

// Measure computes the metrics of a table for streams to target. Time and
// memory grow with the number of relays and of family ties, not of pairs.
func Measure(t *selector.Table, target selector.Target) (Metrics, error) {
	p, err := newPaths(t, target)
	if err != nil {
		return Metrics{}, err
	}
	m := Metrics{Guards: len(p.guards.held), Exits: len(p.exits.held), GuessingEntropy: p.matrix.guessingEntropy(), Uniformity: 1}
	m.TopGuard, m.TopFamily, m.TopSubnet = p.guards.tops()
	m.TopExit, m.TopExitFamily, m.TopExitSubnet = p.exits.tops()
	if middles := Distribute(t, selector.Middle, target); len(middles.held) > 0 {
		m.TopMiddle, m.TopMiddleFamily, m.TopMiddleSubnet = middles.tops()
	}
	if most := math.Log2(float64(m.Guards) * float64(m.Exits)); most > 0 {
		m.Uniformity = min(1, p.matrix.entropy/most)
	}
	return m, nil
}

// Held returns the share of paths to target whose guard and exit are both among the
// relays that an attacker holds. It fails where [Measure] does.
func Held(t *selector.Table, target selector.Target, holds func(*selector.Relay) bool) (float64, error) {
	p, err := newPaths(t, target)
	if err != nil {
		return 0, err
	}
	relays, guards, exits := t.Network().Relays(), newLedger(p.matrix.guards), p.matrix.exits
	for _, g := range p.matrix.guards.members {
		if holds(&relays[g.rank]) {
			guards.add(g, g.factor)
		}
	}
	var held float64
	for i := range exits.circles {
		var factor float64
		for _, e := range exits.within(i) {
			if holds(&relays[e.rank]) {
				factor += e.factor
			}
		}
		if factor > 0 {
			held += factor * guards.partnersOf(&exits.circles[i])
		}
	}
	return min(1, held), nil
}

// paths are the two ends of a table's paths to a target, apart and in pairs.
type paths struct {
	guards, exits Distribution
	matrix        matrix
}

func newPaths(t *selector.Table, target selector.Target) (paths, error) {
	guards, exits := Distribute(t, selector.Guard, target), Distribute(t, selector.Exit, target)
	switch {
	case len(t.Network().Bridges()) > 0:
		return paths{}, errBridges
	case len(guards.held) == 0:
		return paths{}, fmt.Errorf("%w to %v: no eligible guard%s", ErrNoPath, target, whyNot(t, target))
	case len(exits.held) == 0:
		return paths{}, fmt.Errorf("%w to %v: no eligible exit allows it%s", ErrNoPath, target, whyNot(t, target))
	}
	pairs, ok := newMatrix(newSides(guards, exits))
	if !ok {
		return paths{}, fmt.Errorf("%w to %v: every guard shares a subnet or a family with every exit", ErrNoPath, target)
	}
	return paths{guards, exits, pairs}, nil
}

// whyNot returns a suffix for an error: the rules that leave no path, if they do.
func whyNot(t *selector.Table, target selector.Target) string {
	if _, err := t.Select(selector.Request{Target: target}); err != nil {
		return fmt.Sprintf(" (%v)", err)
	}
	return ""
}

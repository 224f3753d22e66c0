package wf

import (
	"cmp"
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// A line is one relay's wfbw line.
type line struct {
	present bool
	values  [3]int32 // by position; they add up to the scale
}

// Publishable returns the error that [Annotate] would give for a scheme on every
// consensus, or nil. Annotate may still refuse the scheme's weights for a given one.
func Publishable(scheme selector.Scheme) error {
	empty, err := selector.NewNetwork(&cp.Directory{Consensus: new(cp.Consensus)}, selector.Rules{})
	if err != nil {
		return err
	}
	weights, _ := scheme.Weigh(empty) // a scheme that needs relays is left to Annotate
	return checkPublishable(weights)
}

// checkPublishable refuses [Trim] even where it happens to give the classic weights.
func checkPublishable(w selector.Weights) error {
	if strings.TrimSuffix(w.Name, "-guards") != trimName {
		return nil
	}
	return errors.New("wf-trim cannot be published: it gives some guards more weight and takes none from their middle weight, " +
		"which a wfbw line cannot say, and which would overload them if every client did it; wf-spread is the scheme for authorities")
}

// publish returns a line for each relay of each pool in which weights differ
// from the footer's.
func publish(n *selector.Network, weights []selector.Weight) ([]line, error) {
	relays := n.Relays()
	if len(weights) != len(relays) {
		return nil, fmt.Errorf("it gave %d weights for %d relays", len(weights), len(relays))
	}
	model, scale := classic.Read(n, &n.Consensus().Weights), float64(n.Scale())
	splits, changed := make([]classic.Split, len(relays)), map[selector.Pool]bool{}
	for i := range relays {
		r := &relays[i]
		role, _ := roleOf(r.Pool)
		footer := model.Split(r.Pool)
		unit, _ := model.Terms(r)
		splits[i] = footer
		for pos, w := range weights[i] {
			if math.Abs(w-float64(unit[pos]*footer[pos])) <= 1e-9*unit[pos] {
				continue
			}
			if !slices.Contains(role.positions, selector.Position(pos)) {
				return nil, fmt.Errorf("it changes the %v weight of %v, for which a relay of pool %v has no key", selector.Position(pos), r.Identity, r.Pool)
			}
			splits[i][pos], changed[r.Pool] = w/unit[pos], true
		}
	}

	lines := make([]line, len(relays))
	for _, role := range roles {
		if !changed[role.pool] {
			continue
		}
		var members []*selector.Relay
		for i := range relays {
			if r := &relays[i]; r.Pool == role.pool {
				if !role.divides(splits[i], model.Split(r.Pool), scale) {
					return nil, fmt.Errorf("those of %v do not add up to its bandwidth, as a wfbw line must", r.Identity)
				}
				members = append(members, r)
			}
		}
		role.round(members, splits, n.Scale(), lines)
	}
	return lines, nil
}

// divides reports whether split shares out one whole bandwidth.
func (r role) divides(split, footer classic.Split, scale float64) bool {
	rest, footerRest := 1.0, 1.0
	for _, pos := range r.ends() {
		if !(split[pos] >= 0) {
			return false
		}
		rest, footerRest = rest-split[pos], footerRest-footer[pos]
	}
	near := func(x float64) bool { return math.Abs(split[selector.Middle]-x)*scale <= sumMargin }
	// Under a footer that adds up to 9999, apply shrinks what is left for the middle.
	return near(rest) || near(rest*footer[selector.Middle]/footerRest)
}

// round writes the lines of a pool's relays.
//
// Rounding each relay on its own could shift the pool's total by a whole unit
// of the scale. So the error is carried from relay to relay, largest first, and
// the smallest ones settle what is left. No value moves by a whole unit.
func (r role) round(members []*selector.Relay, splits []classic.Split, scale int32, lines []line) {
	slices.SortStableFunc(members, func(a, b *selector.Relay) int {
		return cmp.Compare(classic.Bandwidth(b), classic.Bandwidth(a))
	})
	var owed [3]float64
	for _, relay := range members {
		l, bw, left := &lines[relay.Index], classic.Bandwidth(relay), scale
		l.present = true
		for _, pos := range r.ends() {
			exact := float64(splits[relay.Index][pos] * float64(scale))
			v := math.Round(exact)
			if bw > 0 && math.Abs(exact-v) > 1e-6 {
				v = min(max(math.Round(exact+owed[pos]/bw), math.Floor(exact)), math.Ceil(exact))
			}
			v = min(v, float64(left))
			owed[pos] += float64((exact - v) * bw)
			l.values[pos] = int32(v)
			left -= l.values[pos]
		}
		l.values[selector.Middle] = left
	}
}

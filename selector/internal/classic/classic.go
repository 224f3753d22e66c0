// Package classic turns a consensus footer into relay weights as C tor does
// (compute_weighted_bandwidths in node_select.c). Every scheme starts from it.
package classic

import (
	"fmt"
	"math"
	"strings"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/footer"
)

// A Split is the fraction of a relay's bandwidth that counts in each position.
type Split [3]float64

const numPools = 4

// Key names the footer's weight for a pool in a position. There is none for
// pool E in the guard position.
func Key(pool selector.Pool, pos selector.Position) cp.WeightKey { return footer.Positions[pos][pool] }

// A Model is a footer as a client understands it.
type Model struct {
	network       *selector.Network
	splits        [numPools]Split
	dir           [numPools]Split // the extra factor for V2Dir relays
	plain         [3]bool         // positions for which the footer is unusable
	guardFraction bool
	simple        bool // neither GuardFraction nor V2Dir changes any weight
}

// Read interprets a footer's weights, which are usually the network's own.
func Read(n *selector.Network, weights *cp.Weights) *Model {
	m := &Model{network: n, guardFraction: n.UseGuardFraction()}
	scale := n.Scale()
	for pos, row := range footer.Positions {
		factors, ok := row.Factors(weights, scale)
		dir, dirOK := footer.Dir.Factors(weights, scale)
		if !ok || !dirOK {
			m.plain[pos] = true
			factors = [numPools]float64{1, 1, 1, 1}
			dir = factors
		}
		for pool := range numPools {
			m.splits[pool][pos], m.dir[pool][pos] = factors[pool], dir[pool]
		}
	}
	whole := Split{1, 1, 1}
	m.simple = !m.guardFraction && m.dir == [numPools]Split{whole, whole, whole, whole}
	return m
}

// Split returns the footer's fractions for a pool.
func (m *Model) Split(pool selector.Pool) Split { return m.splits[pool] }

// Plain reports whether the footer lacks a weight that a position needs, so
// that the position is weighted by bandwidth alone.
func (m *Model) Plain(pos selector.Position) bool { return m.plain[pos] }

// Simple reports whether every weight is just [Bandwidth] times a fraction, as
// it always has been on the public network.
func (m *Model) Simple() bool { return m.simple }

// Weightless reports whether the network has relays, and all have a bandwidth of 0.
func Weightless(n *selector.Network) bool {
	relays := n.Relays()
	for i := range relays {
		if Bandwidth(&relays[i]) > 0 {
			return false
		}
	}
	return len(relays) > 0
}

// Bandwidth is the bandwidth that tor credits a relay with, in the units of
// the w line. Tor counts in bytes, in a 32-bit integer.
func Bandwidth(r *selector.Relay) float64 {
	switch {
	case !r.HasBandwidth:
		return 30
	case r.Bandwidth > math.MaxInt32/1000:
		return math.MaxInt32 / 1000.0
	}
	return float64(r.Bandwidth)
}

// Terms returns the two parts of a relay's weight, which in each position is
// unit x split + rest. Without GuardFraction, unit is the bandwidth and rest
// is zero.
func (m *Model) Terms(r *selector.Relay) (unit, rest selector.Weight) {
	bw := Bandwidth(r)
	unit = selector.Weight{bw, bw, bw}
	isDir := r.Flags.Has(cp.V2Dir)
	if m.guardFraction && r.HasGuardFraction && r.Flags.Has(cp.Guard) {
		without := selector.PoolM
		if r.Pool == selector.PoolD {
			without = selector.PoolE
		}
		bytes := math.Round(bw * 1000)
		asGuard := math.Round(float64(r.GuardFraction) / 100 * bytes)
		// Unlike proposal 236, tor leaves the guard position alone.
		for _, pos := range [...]selector.Position{selector.Middle, selector.Exit} {
			unit[pos] = asGuard / 1000
			rest[pos] = (bytes - asGuard) / 1000 * m.splits[without][pos]
			if isDir {
				rest[pos] *= m.dir[without][pos]
			}
		}
	}
	if isDir {
		dir := &m.dir[r.Pool]
		unit = selector.Weight{unit[0] * dir[0], unit[1] * dir[1], unit[2] * dir[2]}
	}
	return unit, rest
}

// Weigh returns the weight of a relay whose bandwidth is divided as s.
func (m *Model) Weigh(r *selector.Relay, s Split) selector.Weight {
	unit, w := m.Terms(r)
	for pos := range w {
		// The conversion forbids a fused multiply-add, so that all platforms agree.
		w[pos] += float64(unit[pos] * s[pos])
	}
	return w
}

// Weights weighs every relay by the footer.
func (m *Model) Weights() selector.Weights {
	relays := m.network.Relays()
	w := selector.Weights{
		Relays: make([]selector.Weight, len(relays)),
		Name:   "abwrs",
		Reason: "classic bandwidth weights, from the consensus footer",
	}
	for i := range relays {
		r := &relays[i]
		if !m.simple {
			w.Relays[i] = m.Weigh(r, m.splits[r.Pool])
			continue
		}
		bw, s, out := Bandwidth(r), &m.splits[r.Pool], &w.Relays[i]
		out[0], out[1], out[2] = bw*s[0], bw*s[1], bw*s[2]
	}
	if Weightless(m.network) {
		w.Warnings = []string{"all bandwidths are 0, so the choice is uniform under every scheme, as in tor"}
		return w
	}
	var plain []string
	for pos, is := range m.plain {
		if is {
			plain = append(plain, selector.Position(pos).String())
		}
	}
	if len(plain) > 0 {
		w.Warnings = []string{fmt.Sprintf(
			"the consensus lacks usable bandwidth-weights, so these positions go by plain bandwidth, as in tor: %s",
			strings.Join(plain, ", "))}
	}
	return w
}

package sim

import (
	"math/rand/v2"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A pool is some relays, and their weights in one position. If all of those are
// 0 they count alike, as in a draw.
type pool struct {
	table  *selector.Table
	pos    selector.Position
	relays []*selector.Relay
	upTo   []float64 // the running total of their weights
}

func newPool(t *selector.Table, pos selector.Position, admits func(*selector.Relay) bool) *pool {
	p := &pool{table: t, pos: pos}
	relays, total := t.Network().Relays(), 0.0
	for i := range relays {
		if admits(&relays[i]) {
			total += t.Weights().Relays[i][pos]
			p.relays, p.upTo = append(p.relays, &relays[i]), append(p.upTo, total)
		}
	}
	if total == 0 {
		for i := range p.upTo {
			p.upTo[i] = float64(i + 1)
		}
	}
	return p
}

// share returns the part of the pool that is marked, by Relay.Index.
func (p *pool) share(marked []bool) float64 {
	var part, total float64
	for i, r := range p.relays {
		if marked[r.Index] {
			part += p.upTo[i] - total
		}
		total = p.upTo[i]
	}
	if total == 0 {
		return 0
	}
	return part / total
}

// draw returns a relay that skip lets pass, by weight, or nil.
func (p *pool) draw(src rand.Source, skip func(*selector.Relay) bool) *selector.Relay {
	if len(p.relays) == 0 {
		return nil
	}
	const tries = 24
	for range tries {
		// Above 0, so that no relay without a weight is found.
		point := (1 - rand.New(src).Float64()) * p.upTo[len(p.upTo)-1]
		if i, _ := slices.BinarySearch(p.upTo, point); !skip(p.relays[i]) {
			return p.relays[i]
		}
	}
	return newPool(p.table, p.pos, func(r *selector.Relay) bool {
		_, held := slices.BinarySearchFunc(p.relays, r, func(a, b *selector.Relay) int { return a.Index - b.Index })
		return held && !skip(r)
	}).draw(src, skip)
}

package wf

import (
	"fmt"
	"math"
	"slices"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// A role names the positions among which a pool's relays are divided: the ends
// of the path for which the pool is filled, then the middle, which gets the rest.
type role struct {
	pool      selector.Pool
	positions []selector.Position
}

func (r role) ends() []selector.Position { return r.positions[:len(r.positions)-1] }

// roles has G last because [Capped] must know the guard weight of D first.
var roles = [...]role{
	{selector.PoolE, []selector.Position{selector.Exit, selector.Middle}},
	{selector.PoolD, []selector.Position{selector.Guard, selector.Exit, selector.Middle}},
	{selector.PoolG, []selector.Position{selector.Guard, selector.Middle}},
}

// sumMargin is how far a pool's weights may be from adding up to the scale.
// The authorities allow themselves the same.
const sumMargin = 10

// A filling is one computation of weights. It starts from the classic ones.
type filling struct {
	solver
	network *selector.Network
	model   *classic.Model
	weights selector.Weights
}

func newFilling(n *selector.Network, footer *cp.Weights, name, reason string) *filling {
	model := classic.Read(n, footer)
	f := &filling{network: n, model: model, weights: model.Weights()}
	f.weights.Name, f.weights.Reason, f.weights.Local = name, reason, true
	f.weights.Levels = make(map[selector.Pool]float64, len(roles))
	return f
}

// A pool is the relays of one role, and the bandwidth they must give to it.
type pool struct {
	role
	relays     []*selector.Relay
	bandwidths []float64
	share      float64 // the fraction of their sum that the ends take
	total      float64 // and how much that is

	// amounts starts as a copy of bandwidths. A pourer lowers each to what
	// the relay gives, so that they add up to total.
	amounts []float64
}

// A pourer decides what each relay of a pool gives, and returns the water level.
type pourer func(*filling, *pool) float64

func pourEvenly(f *filling, p *pool) float64 { return f.fill(p.amounts, p.total) }

// compute fills every pool that footer splits between the middle and an end.
func compute(n *selector.Network, footer *cp.Weights, name, reason string, pour pourer) selector.Weights {
	f := newFilling(n, footer, name, reason)
	cause := "the footer splits no pool between the middle and another position"
	if *footer == (cp.Weights{}) {
		cause = "the consensus has no bandwidth-weights line"
	}
	relays := n.Relays()
	p := &pool{relays: make([]*selector.Relay, 0, len(relays)), bandwidths: make([]float64, 0, len(relays))}
	for _, role := range roles {
		share, ok := f.share(role)
		if !ok {
			continue
		}
		cause = "the pools that the footer splits between the middle and another position have no bandwidth"
		p.role, p.share, p.relays, p.bandwidths = role, share, p.relays[:0], p.bandwidths[:0]
		for i := range relays {
			if r := &relays[i]; r.Pool == role.pool {
				p.relays, p.bandwidths = append(p.relays, r), append(p.bandwidths, classic.Bandwidth(r))
			}
		}
		if p.total = share * sum(p.bandwidths); p.total > 0 {
			p.amounts = append(p.amounts[:0], p.bandwidths...)
			f.weights.Levels[role.pool] = pour(f, p)
			f.apply(p)
		}
	}
	if len(f.weights.Levels) == 0 {
		f.warn(name + " gives the classic weights here: " + cause)
	}
	return f.weights
}

// warn keeps silent where the weights already say that nothing can be weighed.
func (f *filling) warn(message string) {
	if !classic.Weightless(f.network) {
		f.weights.Warnings = append(f.weights.Warnings, message)
	}
}

// share returns the fraction of a pool's bandwidth that goes to its ends, and
// whether the pool is to be filled.
func (f *filling) share(r role) (float64, bool) {
	ends, middle := f.fractions(r)
	return ends, ends > 0 && middle > 0 && f.addsUp(r)
}

func (f *filling) fractions(r role) (ends, middle float64) {
	split := f.model.Split(r.pool)
	for _, pos := range r.ends() {
		ends += split[pos]
	}
	return ends, split[selector.Middle]
}

// addsUp reports whether the footer shares out a pool's bandwidth once. Only
// then may weight move between its positions.
func (f *filling) addsUp(r role) bool {
	if slices.ContainsFunc(r.positions, f.model.Plain) {
		return false
	}
	ends, middle := f.fractions(r)
	scale := float64(f.network.Scale())
	whole := math.Round((ends + middle) * scale)
	if math.Abs(whole-scale) > sumMargin || middle > 0 && math.Round(ends*scale) >= scale {
		f.warn(fmt.Sprintf("pool %v keeps its classic weights: the footer's add up to %.0f, not %.0f", r.pool, whole, scale))
		return false
	}
	return true
}

// apply turns what each relay gives into its weights.
//
// Each position is then scaled to exactly its classic total. That shares a D
// relay between guard and exit as Wgd : Wed, and keeps the totals under a
// footer that adds up to 9999, or under GuardFraction.
func (f *filling) apply(p *pool) {
	if !f.model.Simple() {
		f.applyFractions(p)
		return
	}
	split := f.model.Split(p.pool)
	for _, pos := range p.ends() {
		factor := split[pos] / p.share
		for i, r := range p.relays {
			f.weights.Relays[r.Index][pos] = p.amounts[i] * factor
		}
	}
	factor := split[selector.Middle] / (1 - p.share)
	for i, r := range p.relays {
		f.weights.Relays[r.Index][selector.Middle] = (p.bandwidths[i] - p.amounts[i]) * factor
	}
}

// applyFractions is apply for when relays count for other than their bandwidth.
func (f *filling) applyFractions(p *pool) {
	var want, have selector.Weight
	split := f.model.Split(p.pool)
	for i, r := range p.relays {
		unit, _ := f.model.Terms(r)
		part := parts(p.amounts[i], r)
		for pos := range unit {
			want[pos] += float64(unit[pos] * split[pos])
			have[pos] += float64(unit[pos] * part[pos])
		}
	}
	var filled [3]bool
	var factor classic.Split
	for _, pos := range p.positions {
		if have[pos] > 0 {
			filled[pos], factor[pos] = true, want[pos]/have[pos]
		}
	}
	for i, r := range p.relays {
		own := split
		for pos, part := range parts(p.amounts[i], r) {
			if filled[pos] {
				own[pos] = part * factor[pos]
			}
		}
		f.weights.Relays[r.Index] = f.model.Weigh(r, own)
	}
}

// parts returns the fraction of r that amount is for either end, and the rest
// for the middle.
func parts(amount float64, r *selector.Relay) classic.Split {
	end := 1.0
	if bw := classic.Bandwidth(r); amount < bw {
		end = amount / bw
	}
	return classic.Split{selector.Guard: end, selector.Middle: 1 - end, selector.Exit: end}
}

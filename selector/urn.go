package selector

import (
	"math"
	"math/bits"
	"math/rand/v2"
)

// An urn holds the candidates for one position and draws them by weight, in
// constant time, by Walker's alias method.
type urn struct {
	pos        Position
	candidates []int32 // indexes into Network.nodes, those of weight 0 included
	slots      []slot  // one for each candidate of weight above 0
}

// A slot is an equal share of the draws, split between two relays.
type slot struct {
	cut    uint64   // the owner takes cut/2^64 of the slot
	relays [2]int32 // the alias and the owner
}

const alias, owner = 0, 1

// at returns the relay that a random word draws. The urn must have a slot.
func (u *urn) at(word uint64) int32 {
	hi, lo := bits.Mul64(word, uint64(len(u.slots)))
	s := &u.slots[hi]
	_, below := bits.Sub64(lo, s.cut, 0) // a branch here could not be predicted
	return s.relays[below&1]
}

func (t *Table) newUrn(pos Position, candidates []int32) *urn {
	u := &urn{pos: pos, candidates: candidates, slots: make([]slot, 0, len(candidates))}
	var total float64
	for _, i := range candidates {
		if w := t.weight(i, pos); w > 0 {
			total += w
			u.slots = append(u.slots, slot{cut: math.MaxUint64, relays: [2]int32{i, i}})
		}
	}
	// Stack the underfull slots from the front of work, and the others from its back.
	n := len(u.slots)
	fill, work := make([]float64, n), make([]int32, n)
	under, over := 0, n
	for s := range u.slots {
		if fill[s] = t.weight(u.slots[s].relays[owner], pos) / total * float64(n); fill[s] < 1 {
			work[under] = int32(s)
			under++
		} else {
			over--
			work[over] = int32(s)
		}
	}
	// Whatever rounding leaves on either stack is full, to within that rounding.
	for under > 0 && over < n {
		under--
		small, large := work[under], work[over]
		u.slots[small].cut = uint64(fill[small]*(1<<63)) << 1
		u.slots[small].relays[alias] = u.slots[large].relays[owner]
		if fill[large] = max(0, fill[large]+fill[small]-1); fill[large] < 1 {
			over++
			work[under] = large
			under++
		}
	}
	return u
}

// maxRejections is how often draw tries its luck before it scans.
const maxRejections = 24

// draw returns a candidate that skip lets pass, in proportion to its weight, or
// nil if there is none. If all that pass weigh nothing the draw is uniform, as in tor.
func (t *Table) draw(u *urn, src rand.Source, skip func(*Relay) bool) *Relay {
	if len(u.slots) > 0 {
		// Redrawing gives the same law as filtering first, and seldom takes two tries.
		for range maxRejections {
			if r := &t.net.nodes[u.at(src.Uint64())]; !skip(r) {
				return r
			}
		}
	}
	return t.scan(u, src, skip)
}

func (t *Table) scan(u *urn, src rand.Source, skip func(*Relay) bool) *Relay {
	var count, total float64
	for _, i := range u.candidates {
		if !skip(&t.net.nodes[i]) {
			count++
			total += t.weight(i, u.pos)
		}
	}
	if count == 0 {
		return nil
	}
	weighted := total > 0
	if !weighted {
		total = count
	}
	left := fraction(src) * total
	var last *Relay // takes whatever rounding leaves over
	for _, i := range u.candidates {
		w := 1.0
		if weighted {
			w = t.weight(i, u.pos)
		}
		if r := &t.net.nodes[i]; w > 0 && !skip(r) {
			last = r
			if left -= w; left < 0 {
				break
			}
		}
	}
	return last
}

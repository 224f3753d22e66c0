package wf_test

import (
	"math"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// The twin of Spread follows its description step by step, by bisection, plain
// augmenting paths and rescaling. It shares no code with the scheme, and takes
// only footers that add up.

// A slowEnd has a place in each list for every relay.
type slowEnd struct {
	groups           [2][]int  // its family and its /16, each named by a member
	classic, ceiling []float64 // 0 for a relay that cannot move
	fixed            []float64 // the weight of one that cannot
}

func add(xs []float64) (total float64) {
	for _, x := range xs {
		total += x
	}
	return total
}

func (e slowEnd) byGroup(kind int, lists ...[]float64) []float64 {
	sums := make([]float64, len(e.classic))
	for _, list := range lists {
		for i, x := range list {
			sums[e.groups[kind][i]] += x
		}
	}
	return sums
}

func (e slowEnd) largest() (caps [2]float64) {
	for kind := range caps {
		caps[kind] = slices.Max(e.byGroup(kind, e.classic, e.fixed))
	}
	return caps
}

// capacity is the most weight that the relays can take under caps.
func (e slowEnd) capacity(caps [2]float64) (total float64) {
	n := len(e.classic)
	source, sink := 2*n, 2*n+1
	open := make([][]float64, 2*n+2)
	for i := range open {
		open[i] = make([]float64, len(open))
	}
	families, subnets := e.byGroup(0, e.fixed), e.byGroup(1, e.fixed)
	for i := range n {
		open[source][i], open[n+i][sink] = caps[0]-families[i], caps[1]-subnets[i]
		open[e.groups[0][i]][n+e.groups[1][i]] += e.ceiling[i]
	}
	var seen []bool
	var send func(from int, most float64) float64
	send = func(from int, most float64) float64 {
		if seen[from] = true; from == sink {
			return most
		}
		for to, room := range slices.Backward(open[from]) {
			if !seen[to] && room > 1e-9 {
				if sent := send(to, min(most, room)); sent > 0 {
					open[from][to] -= sent
					open[to][from] += sent
					return sent
				}
			}
		}
		return 0
	}
	for sent := 1.0; sent > 0; total += sent {
		seen = make([]bool, len(open))
		sent = send(source, math.Inf(1))
	}
	return total
}

// first returns the least x from 0 to 1 at which ok holds, or 1.
func first(ok func(x float64) bool) float64 {
	lo, hi := 0.0, 1.0
	for range 40 {
		if mid := (lo + hi) / 2; ok(mid) {
			hi = mid
		} else {
			lo = mid
		}
	}
	return hi
}

func (e slowEnd) caps() [2]float64 {
	total, largest := add(e.classic), e.largest()
	var least [2]float64
	for kind := range least {
		least[kind] = largest[kind] * first(func(x float64) bool {
			var fits float64
			for _, size := range e.byGroup(kind, e.ceiling) {
				fits += min(size, x*largest[kind])
			}
			return fits >= total*(1-1e-12)
		})
	}
	at := func(x float64) [2]float64 {
		return [2]float64{least[0] * math.Pow(largest[0]/least[0], x), least[1] * math.Pow(largest[1]/least[1], x)}
	}
	return at(first(func(x float64) bool { return e.capacity(at(x)) >= total+(add(e.ceiling)-total)/4-1e-6 }))
}

// evenest rescales each group to its cap, and the whole to its total, over and over.
func (e slowEnd) evenest(caps [2]float64) []float64 {
	amounts, level := make([]float64, len(e.classic)), 1.0
	discounts := [2][]float64{slices.Repeat([]float64{1}, len(amounts)), slices.Repeat([]float64{1}, len(amounts))}
	held := [2][]float64{e.byGroup(0, e.fixed), e.byGroup(1, e.fixed)}
	pour := func() {
		for i := range amounts {
			amounts[i] = min(e.ceiling[i], level*discounts[0][e.groups[0][i]]*discounts[1][e.groups[1][i]])
		}
	}
	for round := range 20_000 {
		kind := round % 2
		pour()
		for g, size := range e.byGroup(kind, amounts) {
			if size > 0 {
				discounts[kind][g] = min(1, discounts[kind][g]*max(0, caps[kind]-held[kind][g])/size)
			}
		}
		pour()
		level *= add(e.classic) / add(amounts)
	}
	pour()
	return amounts
}

// slowSpread also reports whether the exits had to leave the guards their classic weights.
func slowSpread(n *selector.Network, classic []selector.Weight) (weights []selector.Weight, yielded bool) {
	relays := n.Relays()
	serves := func(i int, pos selector.Position) bool { return n.Eligible(&relays[i], pos, https) }
	moves := func(i int, pos selector.Position) bool {
		own := map[selector.Position]selector.Pool{selector.Guard: selector.PoolG, selector.Exit: selector.PoolE}[pos]
		return serves(i, pos) && (relays[i].Pool == own || relays[i].Pool == selector.PoolD)
	}
	newEnd := func(pos selector.Position, more func(i int) float64) slowEnd {
		e := slowEnd{groups: [2][]int{n.Families(), nil}, classic: make([]float64, len(relays)), ceiling: make([]float64, len(relays)), fixed: make([]float64, len(relays))}
		for i := range relays {
			e.groups[1] = append(e.groups[1], slices.IndexFunc(relays, func(r selector.Relay) bool { return n.Subnet(&r) == n.Subnet(&relays[i]) }))
			if moves(i, pos) {
				e.classic[i], e.ceiling[i] = classic[i][pos], classic[i][pos]+more(i)
			} else if serves(i, pos) {
				e.fixed[i] = classic[i][pos]
			}
		}
		for i := range relays {
			e.ceiling[i] = max(0, min(e.ceiling[i], max(slices.Max(e.classic), slices.Max(e.fixed))))
		}
		return e
	}
	give := func(pos selector.Position, e slowEnd, caps [2]float64) {
		for i, amount := range e.evenest(caps) {
			if moves(i, pos) {
				weights[i][pos] = amount
				weights[i][selector.Middle] += classic[i][pos] - amount
			}
		}
	}
	for _, yielded = range []bool{false, true} {
		weights = slices.Clone(classic)
		lends := func(i int) bool { return !yielded && moves(i, selector.Guard) }
		exits := newEnd(selector.Exit, func(i int) float64 {
			if lends(i) {
				return classic[i][selector.Middle] + classic[i][selector.Guard]
			}
			return classic[i][selector.Middle]
		})
		caps := exits.caps()
		for i := range relays {
			if lends(i) {
				exits.ceiling[i] -= (exits.ceiling[i] - exits.classic[i]) / 4
			}
		}
		give(selector.Exit, exits, caps)
		guards := newEnd(selector.Guard, func(i int) float64 { return weights[i][selector.Middle] })
		if yielded || guards.capacity(guards.largest()) >= add(guards.classic)*(1-1e-6) {
			give(selector.Guard, guards, guards.caps())
			break
		}
	}
	return weights, yielded
}

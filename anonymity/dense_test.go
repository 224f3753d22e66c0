package anonymity_test

import (
	"math"
	"slices"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/selector"
)

// The dense twin follows the definitions word for word: it asks the selector
// about every pair and stores every entry. It is plain, but not slow on
// purpose, since the benchmarks measure against it.

// denseMatrix returns P by exit and guard, or nil if no path exists.
func denseMatrix(t *selector.Table, target selector.Target) (p [][]float64, guards, exits []*selector.Relay) {
	n, weights := t.Network(), slices.Clone(t.Weights().Relays)
	weighing := func(pos selector.Position) (found []*selector.Relay) {
		for i := range n.Relays() {
			if r := &n.Relays()[i]; n.Eligible(r, pos, target) {
				found = append(found, r)
			}
		}
		weightless := func(r *selector.Relay) bool { return weights[r.Index][pos] == 0 }
		if heavy := slices.DeleteFunc(slices.Clone(found), weightless); len(heavy) > 0 {
			return heavy
		}
		for _, r := range found {
			weights[r.Index][pos] = 1
		}
		return found
	}
	guards, exits = weighing(selector.Guard), weighing(selector.Exit)
	var total float64
	open := make([]float64, len(exits))
	for e, exit := range exits {
		row := make([]float64, len(guards))
		for g, guard := range guards {
			if !n.Conflict(guard, exit) {
				row[g] = weights[guard.Index][selector.Guard]
				open[e] += row[g]
			}
		}
		if open[e] > 0 {
			total += weights[exit.Index][selector.Exit]
		}
		p = append(p, row)
	}
	if total == 0 {
		return nil, nil, nil
	}
	for e, row := range p {
		if open[e] > 0 {
			scale := weights[exits[e].Index][selector.Exit] / total / open[e]
			for g := range row {
				row[g] *= scale
			}
		}
	}
	return p, guards, exits
}

// denseMeasure leaves out the top shares, which need no matrix.
func denseMeasure(t *selector.Table, target selector.Target) (anonymity.Metrics, bool) {
	p, guards, exits := denseMatrix(t, target)
	if p == nil {
		return anonymity.Metrics{}, false
	}
	m := anonymity.Metrics{Guards: len(guards), Exits: len(exits), GuessingEntropy: denseGuessingEntropy(p), Uniformity: 1}
	var entropy float64
	for _, row := range p {
		for _, x := range row {
			if x > 0 {
				entropy -= x * math.Log(x)
			}
		}
	}
	if pairs := m.Guards * m.Exits; pairs > 1 {
		m.Uniformity = entropy / math.Log(float64(pairs))
	}
	return m, true
}

func denseGuessingEntropy(p [][]float64) float64 {
	// A taken relay's gain is -Inf, and stays so whatever is added.
	exitGains, guardGains := make([]float64, len(p)), make([]float64, len(p[0]))
	takeGuard := func(g int) {
		guardGains[g] = math.Inf(-1)
		for e := range p {
			exitGains[e] += p[e][g]
		}
	}
	takeExit := func(e int) {
		exitGains[e] = math.Inf(-1)
		for g, x := range p[e] {
			guardGains[g] += x
		}
	}
	var sum float64
	for i := 1; i <= len(exitGains)+len(guardGains); i++ {
		g, e := argmax(guardGains), argmax(exitGains)
		gain := max(guardGains[g], exitGains[e])
		switch gain {
		case 0: // start with, or go on to, the likeliest pair that is left
			for exit, row := range p {
				for guard := 0; exitGains[exit] == 0 && guard < len(row); guard++ {
					if row[guard] > gain && guardGains[guard] == 0 {
						g, e, gain = guard, exit, row[guard]
					}
				}
			}
			takeGuard(g)
			takeExit(e)
			i++
		case guardGains[g]:
			takeGuard(g)
		default:
			takeExit(e)
		}
		if gain <= 0 {
			break
		}
		sum += float64(i) * gain
	}
	return sum
}

func argmax(list []float64) int {
	best, most := 0, list[0]
	for i, x := range list {
		if x > most {
			best, most = i, x
		}
	}
	return best
}

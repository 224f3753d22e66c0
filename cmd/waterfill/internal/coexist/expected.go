package coexist

import "github.com/waterfill/waterfill/selector"

// pathShares returns, by nickname, the exact chance that a new client's path has
// a relay in each position. In a small network that is well off the relay's
// share of the weight, since it cannot hold two places on one path.
func pathShares(t *selector.Table) map[string]selector.Weight {
	n := t.Network()
	relays := n.Relays()
	// draw calls f with each candidate for a position, and its chance.
	draw := func(pos selector.Position, f func(*selector.Relay, float64), taken ...*selector.Relay) {
		weights, total := make([]float64, len(relays)), 0.0
		for i := range relays {
			free := n.Eligible(&relays[i], pos, selector.Target{Port: 80})
			for _, other := range taken {
				free = free && !n.Conflict(&relays[i], other)
			}
			if free {
				weights[i] = t.Weights().Relays[i][pos]
				total += weights[i]
			}
		}
		for i, w := range weights {
			if w > 0 {
				f(&relays[i], w/total)
			}
		}
	}
	shares := make([]selector.Weight, len(relays))
	draw(selector.Exit, func(exit *selector.Relay, pExit float64) {
		draw(selector.Guard, func(guard *selector.Relay, pGuard float64) {
			draw(selector.Middle, func(middle *selector.Relay, pMiddle float64) {
				for pos, r := range [...]*selector.Relay{guard, middle, exit} {
					shares[r.Index][pos] += pExit * pGuard * pMiddle
				}
			}, exit, guard)
		}, exit)
	})
	byName := make(map[string]selector.Weight, len(relays))
	for i, r := range relays {
		byName[r.Nickname] = shares[i]
	}
	return byName
}

package selector

import "math/rand/v2"

// A steadyState is the first primary guards, while they all work and nothing is
// due to change. Picking among them then needs no lock, which would take a
// simulation a quarter of its time. Whatever takes the lock ends the state.
type steadyState struct {
	table        *Table
	from, until  unixTime
	serial       uint64
	count, inUse int
	guards       [maxSteady]*guard
	relays       [maxSteady]*Relay
}

const (
	maxSteady = 3 // tor's default number of primary guards
	// minSteadyPicks spares a client whose table changes every few paths the cost
	// of states that it would hardly use.
	minSteadyPicks = 8
)

func (g *Guards) lock() {
	g.mu.Lock()
	if g.steady.Load() != nil {
		g.steady.Store(nil)
	}
}

// settle follows a pick, and begins a steady state if there is one. Saved guards
// have none, since each of their picks must see whether the file is in order.
func (g *Guards) settle(t *Table, now unixTime) {
	if g.picks++; g.picks < minSteadyPicks || g.file != nil {
		return
	}
	s := steadyState{table: t, from: now, until: g.nextSync, serial: g.serial, inUse: g.params.NPrimaryToUse}
	for _, e := range g.current.primary {
		if s.count == maxSteady || !e.settled.Load() || !e.relay.usable || now < e.deferredUntil {
			break
		}
		s.guards[s.count], s.relays[s.count] = e, e.relay
		s.count++
	}
	if s.count >= s.inUse {
		g.steady.Store(new(s))
	}
}

// pickSteady picks as [Guards.pick] would, or else returns nil.
func (g *Guards) pickSteady(t *Table, exit *Relay, src rand.Source, now unixTime, a *attempt) *Relay {
	s := g.steady.Load()
	if s == nil || s.table != t || now < s.from || now > s.until {
		return nil
	}
	var choice [maxSteady]uint8
	found := 0
	for i, r := range s.relays[:s.count] {
		if !t.net.conflict(r, exit) {
			choice[found] = uint8(i)
			found++
		}
		if i+1 >= s.inUse && found > 0 {
			chosen := choice[0]
			if found > 1 {
				chosen = choice[uniform(src, found)]
			}
			a.guards, a.guard, a.serial, a.trial, a.steadyAt = g, s.guards[chosen], s.serial, nil, now
			return s.relays[chosen]
		}
	}
	return nil
}

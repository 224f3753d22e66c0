package anonymity

// A ledger holds an amount for some members of a side, and sums those of the
// partners of a circle of the other side: the members that do not conflict with it.
type ledger struct {
	side    *side
	total   float64
	byPlace []float64 // by number
	bySeat  []float64
}

func newLedger(s *side) *ledger {
	return &ledger{side: s, byPlace: make([]float64, s.roster.numbers), bySeat: make([]float64, len(s.roster.seats))}
}

// add enters a member, once. The amount is not negative.
func (l *ledger) add(m member, amount float64) {
	p := l.side.circles[m.circle].place
	l.total += amount
	l.bySeat[m.seat] = amount
	l.byPlace[p.subnet] += amount
	l.byPlace[p.prefix] += amount
	l.byPlace[p.pair] += amount
	l.byPlace[0] = 0
}

func (l *ledger) partnersOf(c *circle) (sum float64) {
	lost := l.byPlace[c.place.subnet] + (l.byPlace[c.place.prefix] - l.byPlace[c.place.pair])
	for _, seat := range c.relatives {
		lost += l.bySeat[seat]
	}
	if lost <= l.total*0.9 {
		return l.total - lost
	}
	// The difference would lose a light partner beside a heavy conflict.
	for i, conflict := range l.side.other.facing(c) {
		if !conflict {
			for _, m := range l.side.within(i) {
				sum += l.bySeat[m.seat]
			}
		}
	}
	return sum
}

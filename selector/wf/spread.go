package wf

import (
	"math"
	"slices"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// Spread returns the scheme "wf-spread", which lowers the share of the largest
// families and IPv4 /16s at both ends of a path. It is for authorities to publish:
// one client among classic ones is safer with [Trim].
//
// The relays that can serve an end have more bandwidth than it needs. Caps on
// families and /16s leave some of that spare bandwidth to the middle position.
// Both caps start at the largest share under classic weights and fall in step,
// each toward the least that it could be alone, until they leave only a quarter
// of what was spare. Under those caps the end gets the weights of the greatest
// Shannon entropy. Exits come first, and a Guard+Exit relay keeps a quarter of
// its own spare bandwidth for the guard position.
//
// Every position keeps its classic total, and no relay gives more than its
// bandwidth. On paths to port 443, no relay, family or /16 holds more of either
// end than the largest does under classic weights.
func Spread() selector.Scheme { return selector.SchemeFunc(weighSpread) }

// kept is the part of an end's spare bandwidth that the caps leave, for evening
// out relays. At 0 the caps are as low as they can be, and a few large relays
// that declare no family carry what the families lose.
const kept = 0.25

// web is the target whose exits are spread. The Exit flag vouches for its port.
var web = selector.Target{Port: 443}

// A spreading is one computation of [Spread].
type spreading struct {
	*filling
	// common is the network under default rules. A user's own would change which
	// relays count and which are related, and so set that user apart.
	common *selector.Network
	moves  map[selector.Pool][]selector.Position // the ends at which a pool's weights may change
}

func weighSpread(n *selector.Network) (selector.Weights, error) {
	dir := &cp.Directory{Consensus: n.Consensus(), Descriptors: make([]*cp.Descriptor, len(n.Relays()))}
	for i := range dir.Descriptors {
		dir.Descriptors[i] = n.Relays()[i].Descriptor
	}
	common, err := selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true})
	if err != nil {
		return selector.Weights{}, err
	}
	f := newFilling(n, &dir.Consensus.Weights, "wf-spread", "both ends spread over families and /16 subnets, computed by this client")
	dependOnFamilies(&f.weights, n)
	s := spreading{f, common, map[selector.Pool][]selector.Position{}}
	for _, r := range roles {
		if f.addsUp(r) {
			s.moves[r.pool] = r.ends()
		}
	}

	s.spreadExits(true)
	guards := s.newEnd(selector.Guard, false)
	if guards != nil && !guards.fits(guards.largest) {
		// The exits took more than the other guards can make up. Without that, the
		// classic weights fit at least.
		f.weights.Relays = f.model.Weights().Relays
		delete(f.weights.Levels, selector.PoolE)
		s.spreadExits(false)
		guards = s.newEnd(selector.Guard, false)
	}
	if guards != nil {
		f.weights.Levels[selector.PoolG] = s.pour(guards, guards.tighten())
	}
	for i := range f.weights.Relays {
		middle := &f.weights.Relays[i][selector.Middle]
		*middle = max(*middle, 0) // for rounding
	}
	if len(f.weights.Levels) == 0 {
		f.warn("wf-spread gives the classic weights here: neither guards nor exits have bandwidth to spare")
	}
	return f.weights, nil
}

// movable reports whether r's weight at an end may change. Weight that moved to
// or from a relay that clients pass over would change the load on the others.
func (s *spreading) movable(r *selector.Relay, pos selector.Position) bool {
	return slices.Contains(s.moves[r.Pool], pos) && s.common.Eligible(r, pos, web)
}

func (s *spreading) spreadExits(borrow bool) {
	e := s.newEnd(selector.Exit, borrow)
	if e == nil {
		return
	}
	limits := e.tighten()
	// This takes no more than the caps have left, so the total still fits.
	for i, r := range e.relays {
		if borrow && s.movable(r, selector.Guard) {
			e.bandwidths[i] -= float64(kept * (e.bandwidths[i] - e.classic[i]))
		}
	}
	s.weights.Levels[selector.PoolE] = s.pour(e, limits)
}

// An end is the task of spreading the guard or the exit position.
type end struct {
	*capping
	pos     selector.Position
	relays  []*selector.Relay // the movable ones
	classic []float64         // their classic weights
	largest caps              // the largest groups under those
}

// newEnd returns nil if no weight can move. A relay may add what it has as a
// middle, and if borrow is set, as a guard.
func (s *spreading) newEnd(pos selector.Position, borrow bool) *end {
	e, relays := &end{pos: pos}, s.common.Relays()
	var ceilings []float64
	held, top := make([]float64, len(relays)), 0.0
	for i := range relays {
		r, w := &relays[i], s.weights.Relays[i]
		if !s.common.Eligible(r, pos, web) {
			continue
		}
		if top = max(top, w[pos]); !s.movable(r, pos) {
			held[i] = w[pos]
			continue
		}
		most := w[pos] + w[selector.Middle]
		if borrow && s.movable(r, selector.Guard) {
			most += w[selector.Guard]
		}
		e.relays, e.classic = append(e.relays, r), append(e.classic, w[pos])
		ceilings = append(ceilings, min(max(most, 0), classic.Bandwidth(r)))
	}
	total, leeway := sum(e.classic), 0.0
	for i := range ceilings {
		ceilings[i] = min(ceilings[i], top)
		leeway += math.Abs(ceilings[i] - e.classic[i])
	}
	if leeway <= tolerance*total || total == 0 {
		return nil
	}

	e.capping = newCapping(s.common, e.relays, ceilings, total, func(r *selector.Relay) float64 { return held[r.Index] })
	for kind, groups := range e.groups {
		sizes := slices.Clone(e.held[kind])
		for i, g := range groups.of {
			sizes[g] += e.classic[i]
		}
		e.largest[kind] = slices.Max(sizes) / e.position
	}
	return e
}

// tighten returns the caps that leave just the part kept of the spare bandwidth,
// or classic's largest shares if even those leave less.
func (e *end) tighten() caps {
	var least caps
	for kind, groups := range e.groups {
		level := new(solver).level(groups.sums(e.bandwidths), e.total)
		least[kind] = min(level/e.position, e.largest[kind])
	}
	roomy := *e.capping
	roomy.total += float64(kept * max(0, sum(e.bandwidths)-e.total))
	return roomy.firstFit(least, e.largest)
}

// pour gives an end its weights, and returns the highest. The middle position
// makes up the difference for each relay, and so keeps its total too.
func (s *spreading) pour(e *end, limits caps) float64 {
	amounts := make([]float64, len(e.relays))
	level := e.spread(limits, amounts)
	for i, r := range e.relays {
		w := &s.weights.Relays[r.Index]
		w[selector.Middle] += w[e.pos] - amounts[i]
		w[e.pos] = amounts[i]
	}
	return level
}

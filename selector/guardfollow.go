package selector

import (
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// Follow makes g prefer the guards of another client on the same machine, such
// as tor, so that the two show the network one set. They go to the front of the
// sample in the given order, and those that it lacks are added. No guard is
// dropped, and a confirmed one stays primary.
//
// It passes over relays that the rules bar as guards, and does nothing unless t's
// network is reasonably live at now.
func (g *Guards) Follow(t *Table, now time.Time, order []consensusparse.Fingerprint) {
	g.lock()
	defer g.mu.Unlock()
	n, at := t.Network(), unixOrNow(now)
	if !n.Live(at.UTC()) || n.rules.UseBridges {
		return
	}
	g.seed(nil)
	g.bind(n, true)
	g.refresh(at)
	s := g.current
	var front []*guard
	for _, id := range order {
		r, is := n.listed(id), func(e *guard) bool { return e.identity == id }
		switch i := slices.IndexFunc(s.guards, is); {
		case r == nil || !r.listedGuard || !r.entryAllowed || slices.ContainsFunc(front, is):
		case i >= 0:
			front = append(front, s.guards[i])
		default:
			front = append(front, g.newGuard(r, at))
		}
	}
	rest := slices.DeleteFunc(slices.Clone(s.guards), func(e *guard) bool { return slices.Contains(front, e) })
	if all := slices.Concat(front, rest); !slices.Equal(all, s.guards) {
		s.guards, g.dirty = all, true
		for _, e := range all {
			e.primary = false
		}
	}
	g.choosePrimaries(t, at)
	_ = g.save() // logged
}

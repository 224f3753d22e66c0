package sim

import (
	"math"
	"math/bits"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// maxDowntime is how long TorPS keeps a guard that is down, in seconds.
const maxDowntime = int64(30 * day / time.Second)

// A guardList is one client's guards under TorPS's rules. Times are Unix
// seconds, which compare faster than time.Time.
type guardList struct {
	TorPSGuards
	offered func() *pool    // the new guards of the present view, shared by its clients
	table   *selector.Table // the one that the entries point into
	due     int64           // when the next entry is to be dropped
	entries []listedGuard   // oldest first
}

type listedGuard struct {
	id                 consensusparse.Fingerprint
	relay              *selector.Relay // nil while it is not in the consensus
	down               bool            // absent, or without Guard or Running
	fit, stable        bool            // for any circuit; for one to a long-lived port too
	downSince, expires int64
}

func (g *listedGuard) lookUp(n *selector.Network, now int64) {
	r := n.Lookup(g.id)
	down := r == nil || !r.Flags.Has(consensusparse.Guard|consensusparse.Running)
	if down && !g.down {
		g.downSince = now
	}
	g.relay, g.down = r, down
	// TorPS asks of a guard that it already has only what it asks of a middle.
	g.fit = !down && n.Eligible(r, selector.Middle, selector.Target{})
	g.stable = g.fit && r.Flags.Has(consensusparse.Stable)
}

func (g *listedGuard) dropAt() int64 {
	if g.down {
		return min(g.expires, g.downSince+maxDowntime)
	}
	return g.expires
}

// PickGuard picks evenly among the first Count guards that suit the circuit.
// If too few do, it adds guards, which then stay on the list.
func (l *guardList) PickGuard(c selector.GuardChoice) (*selector.Relay, error) {
	if now := c.Now.Unix(); c.Table != l.table || now >= l.due {
		l.refresh(c, now)
	}
	n := c.Table.Network()
	var room [maxGuards]int32
	suitable := room[:0]
	for i := 0; len(suitable) < l.Count; i++ {
		if i == len(l.entries) && (len(suitable) >= max(l.Count-1, 1) || !l.add(c)) {
			break
		}
		if g := &l.entries[i]; g.fit && (g.stable || !c.Stable) && !n.Conflict(g.relay, c.Exit) {
			suitable = append(suitable, int32(i))
		}
	}
	if len(suitable) == 0 {
		return nil, nil
	}
	pick, _ := bits.Mul64(c.Rand.Uint64(), uint64(len(suitable)))
	return l.entries[suitable[pick]].relay, nil
}

// refresh notes who is down, drops the guards that are due, and tops up.
func (l *guardList) refresh(c selector.GuardChoice, now int64) {
	l.table, l.due = c.Table, math.MaxInt64
	for i := range l.entries {
		l.entries[i].lookUp(c.Table.Network(), now)
	}
	l.entries = slices.DeleteFunc(l.entries, func(g listedGuard) bool { return g.dropAt() <= now })
	live := 0
	for i := range l.entries {
		l.due = min(l.due, l.entries[i].dropAt())
		if !l.entries[i].down {
			live++
		}
	}
	// As in TorPS, guards that are down keep a full list from being topped up.
	if len(l.entries) < l.Count {
		for live < l.Count && l.add(c) {
			live++
		}
	}
}

// add draws a guard that shares no family or subnet with those on the list.
func (l *guardList) add(c selector.GuardChoice) bool {
	n := c.Table.Network()
	r := l.offered().draw(c.Rand, func(r *selector.Relay) bool {
		return slices.ContainsFunc(l.entries, func(g listedGuard) bool { return g.relay != nil && n.Conflict(r, g.relay) })
	})
	if r == nil {
		return false
	}
	extra, _ := bits.Mul64(c.Rand.Uint64(), uint64(l.MaxLifetime-l.MinLifetime)+1)
	g := listedGuard{id: r.Identity, expires: c.Now.Add(l.MinLifetime + time.Duration(extra)).Unix()}
	g.lookUp(n, c.Now.Unix())
	l.entries, l.due = append(l.entries, g), min(l.due, g.expires)
	return true
}

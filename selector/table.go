package selector

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Table is a network with its weights, ready to draw from. It is immutable
// and safe for concurrent use, so any number of clients can share one.
type Table struct {
	net     *Network
	weights Weights

	guards        *urn
	middles       *urn
	stableMiddles func() *urn
	anyMiddles    func() *urn // the fallback: neither Fast nor Stable needed

	familiesLacking func() error

	filling sync.Mutex                 // held to replace exits
	exits   atomic.Pointer[[]exitsFor] // never written once stored
}

// exitsFor is the exits that take a target.
type exitsFor struct {
	target Target
	urn    *urn
}

// maxExitUrns bounds the memory that a port scan can make a Table hold.
const maxExitUrns = 512

// NewTable weighs a network by a scheme.
func NewTable(n *Network, scheme Scheme) (*Table, error) {
	if n == nil || scheme == nil {
		return nil, errors.New("a table needs a network and a scheme")
	}
	w, err := scheme.Weigh(n)
	if err != nil {
		return nil, fmt.Errorf("weighing the relays: %w", err)
	}
	w.Relays = slices.Clone(w.Relays) // the scheme may reuse its slice
	if w.Name == "" {
		w.Name = "custom"
	}
	if err := w.check(n); err != nil {
		return nil, err
	}
	t := &Table{net: n, weights: w}
	t.guards = t.newUrn(Guard, n.filter(func(r *Relay) bool {
		return r.listedGuard && n.isBridge(r) == n.rules.UseBridges
	}))
	t.middles = t.middleUrn(consensusparse.Fast)
	t.stableMiddles = sync.OnceValue(func() *urn { return t.middleUrn(consensusparse.Fast | consensusparse.Stable) })
	t.anyMiddles = sync.OnceValue(func() *urn { return t.middleUrn(0) })
	t.familiesLacking = sync.OnceValue(t.measureFamilies)
	t.exits.Store(new([]exitsFor))
	return t, nil
}

// Network returns the table's network.
func (t *Table) Network() *Network { return t.net }

// Weights returns the weights in force, which must not be modified.
func (t *Table) Weights() Weights { return t.weights }

// DrawGuard draws by guard weight among the relays that the consensus offers as
// guards, or evenly among the bridges if the rules use them. It passes over
// those for which skip, unless nil, is true, and returns nil if none is left.
// Like tor's sampling it applies no other rule: see [Network.Eligible].
// A nil src is the cryptographic generator.
func (t *Table) DrawGuard(src rand.Source, skip func(*Relay) bool) *Relay {
	if src == nil {
		src = cryptoSource{}
	}
	if skip == nil {
		skip = func(*Relay) bool { return false }
	}
	return t.draw(t.guards, src, skip)
}

// weight returns a node's weight. All bridges weigh the same.
func (t *Table) weight(i int32, pos Position) float64 {
	if int(i) >= len(t.weights.Relays) {
		return 1
	}
	return t.weights.Relays[i][pos]
}

func (n *Network) filter(keep func(*Relay) bool) []int32 {
	kept := make([]int32, 0, len(n.nodes))
	for i := range n.nodes {
		if keep(&n.nodes[i]) {
			kept = append(kept, int32(i))
		}
	}
	return kept
}

func (t *Table) middleUrn(demand consensusparse.Flags) *urn {
	if !t.net.rules.MiddleNodes.IsZero() {
		demand = 0
	}
	return t.newUrn(Middle, t.net.filter(func(r *Relay) bool {
		return r.barred[Middle] == passes && r.Flags.Has(demand)
	}))
}

// exitUrn returns the eligible exits for a target, gathering them at first use.
func (t *Table) exitUrn(target Target) *urn {
	switch target.Kind {
	case TargetIPv4:
		target.Kind = TargetName
	case TargetResolve:
		target.Port = 0
	}
	for _, known := range *t.exits.Load() {
		if known.target == target {
			return known.urn
		}
	}
	n := t.net
	demand := n.demand(Exit, target)
	u := t.newUrn(Exit, slices.DeleteFunc(slices.Clone(n.exits), func(i int32) bool {
		return n.reject(&n.nodes[i], Exit, target, demand) != passes
	}))

	t.filling.Lock()
	defer t.filling.Unlock()
	urns := *t.exits.Load()
	urns = slices.Concat(urns[:len(urns)%maxExitUrns], []exitsFor{{target, u}})
	t.exits.Store(&urns)
	return u
}

package wf

import (
	"slices"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// ByFamily returns the scheme "wf-family": as [ByGroup], with one group for
// each connected component of Tor's family relation. Families are declared in
// descriptors, so on a bare consensus it equals [Scheme].
func ByFamily() selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		pour := pourGroups(groupKeys(n)[byFamily])
		w := compute(n, &n.Consensus().Weights, "wf-family", "Waterfilling over families, computed by this client", pour)
		dependOnFamilies(&w, n)
		return w, nil
	})
}

// firstMethodWithoutLists is the consensus method from which microdescriptors have family
// ids alone (MIN_METHOD_TO_OMIT_ALL_FAMILY_LISTS in tor's dirvote.h).
const firstMethodWithoutLists = 37

// dependOnFamilies marks weights as depending on families, and warns if only some can be seen.
func dependOnFamilies(w *selector.Weights, n *selector.Network) {
	w.UsesFamilies = true
	warnOfKeylessFamilies(w, n)
}

func warnOfKeylessFamilies(w *selector.Weights, n *selector.Network) {
	if c := n.Consensus(); c.Flavor != cp.Microdesc || c.Method < firstMethodWithoutLists {
		return
	}
	// The caller may have added lists from elsewhere, as from Onionoo.
	hasList := func(r selector.Relay) bool { return r.Descriptor != nil && len(r.Descriptor.Family) > 0 }
	if !slices.ContainsFunc(n.Relays(), hasList) {
		w.Warnings = append(w.Warnings, "this consensus shows families by their keys alone: the relays of an operator "+
			"without a family key count as unrelated, in these weights and in the path rules")
	}
}

// BySubnet returns the scheme "wf-subnet": as [ByGroup], with one group for
// each IPv4 /16.
func BySubnet() selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		pour := pourGroups(groupKeys(n)[bySubnet])
		return compute(n, &n.Consensus().Weights, "wf-subnet", "Waterfilling over /16 subnets, computed by this client", pour), nil
	})
}

// ByGroup returns a scheme of the given name, after the paper's section 9.1.
//
// Within each pool, relays for which group returns the same string count as one
// relay; a relay for which it returns "" stands alone. A group above the water
// level shares that level among its members by a second filling. The weights'
// Levels are those of the groups.
//
// The function must be safe for concurrent use if the scheme is so used.
func ByGroup(name string, group func(*selector.Relay) string) selector.Scheme {
	return computed(name, "Waterfilling over groups of relays, computed by this client",
		pourGroups(func(r *selector.Relay) (string, bool) {
			key := group(r)
			return key, key != ""
		}))
}

func pourGroups[K comparable](key func(*selector.Relay) (K, bool)) pourer {
	return func(f *filling, p *pool) float64 {
		groups := partitionBy(p.relays, key)
		sizes := groups.sums(p.amounts)
		level := f.level(sizes, p.total)
		var amounts []float64
		for g, size := range sizes {
			if size <= level {
				continue
			}
			amounts = amounts[:0]
			for _, i := range groups.members(g) {
				amounts = append(amounts, p.amounts[i])
			}
			f.fill(amounts, level)
			for j, i := range groups.members(g) {
				p.amounts[i] = amounts[j]
			}
		}
		return level
	}
}

// A partition divides a list of relays into groups. They are numbered in order
// of first appearance, so that no result depends on the order of a map.
type partition struct {
	of     []int // each relay's group
	sorted []int // the relays, by group
	starts []int // where each group starts in sorted, and where the last ends
}

// partitionBy groups relays by key. One without a key is a group of its own.
func partitionBy[K comparable](relays []*selector.Relay, key func(*selector.Relay) (K, bool)) partition {
	of, count := make([]int, len(relays)), 0
	numbers := make(map[K]int, len(relays))
	for i, r := range relays {
		k, ok := key(r)
		g, seen := numbers[k]
		if !ok || !seen {
			g = count
			count++
			if ok {
				numbers[k] = g
			}
		}
		of[i] = g
	}
	return newPartition(of, count)
}

func newPartition(of []int, count int) partition {
	p := partition{of: of, sorted: make([]int, len(of)), starts: make([]int, count+1)}
	for _, g := range of {
		p.starts[g]++
	}
	for g := range count {
		p.starts[g+1] += p.starts[g]
	}
	for i := len(of) - 1; i >= 0; i-- {
		p.starts[of[i]]--
		p.sorted[p.starts[of[i]]] = i
	}
	return p
}

func (p partition) len() int { return len(p.starts) - 1 }

func (p partition) members(g int) []int { return p.sorted[p.starts[g]:p.starts[g+1]] }

// sums adds up the relays' amounts by group.
func (p partition) sums(amounts []float64) []float64 {
	sums := make([]float64, p.len())
	for i, g := range p.of {
		sums[g] += amounts[i]
	}
	return sums
}

package selector

import (
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
)

// Families returns a label for each of [Network.Relays], the same for relays
// that a chain of family ties connects. The label is the lowest index among them.
func (n *Network) Families() []int {
	labels := make([]int, n.numListed())
	for i := range labels {
		labels[i] = int(n.nodes[i].family)
	}
	return labels
}

// Related returns, in rising order, the indexes of the other listed relays that
// are directly in r's family: by mutual lists, a family id, or the user's rules.
func (n *Network) Related(r *Relay) []int32 {
	if r = n.current(r, Middle); r == nil {
		return nil
	}
	k := &n.kin
	named := k.lists[k.ties[r.self].list]
	related := make([]int32, 0, len(named))
	// Hundreds of relays publish a few lines, so remember which of them name r.
	var recent [32]struct {
		list   int32
		namesR bool
	}
	for _, other := range named {
		list := k.ties[other].list
		memo := &recent[int(list)%len(recent)]
		if memo.list != list {
			memo.list, memo.namesR = list, k.claims(other, r.self)
		}
		if memo.namesR {
			related = append(related, other)
		}
	}
	for _, g := range k.groupsOf(r.self) {
		related = append(related, k.members[g]...)
	}
	related = slices.DeleteFunc(related, func(i int32) bool { return i == r.self || int(i) >= n.numListed() })
	slices.Sort(related)
	return slices.Compact(related)
}

// kinship is the family relation. It stores claims, not pairs, and each
// distinct claim once: a family of thousands has millions of pairs.
type kinship struct {
	ties    []ties    // by relay
	lists   [][]int32 // the relays that a family line names, sorted; lists[0] is empty
	groups  [][]int32 // the groups that a relay is in, sorted; groups[0] is empty
	members [][]int32 // by group (a family id or a NodeFamily line), its relays
}

// ties are a relay's indexes into kinship.lists and kinship.groups.
type ties struct{ list, groups int32 }

func (k *kinship) claims(a, b int32) bool {
	_, found := slices.BinarySearch(k.lists[k.ties[a].list], b)
	return found
}

func (k *kinship) groupsOf(a int32) []int32 { return k.groups[k.ties[a].groups] }

func (k *kinship) related(a, b int32) bool {
	for _, g := range k.groupsOf(a) {
		if _, found := slices.BinarySearch(k.groupsOf(b), g); found {
			return true
		}
	}
	return k.claims(a, b) && k.claims(b, a)
}

// findFamilies builds the relation and labels its connected components.
func (n *Network) findFamilies() {
	n.kin = kinship{ties: make([]ties, len(n.nodes)), lists: [][]int32{nil}, groups: [][]int32{nil}}
	if n.consensus.Params.Get("use-family-lists", 1, 0, 1) == 1 {
		n.resolveLists()
	}
	n.resolveGroups(n.consensus.Params.Get("use-family-ids", 1, 0, 1) == 1)
	components := n.kin.components()
	for i := range n.nodes {
		n.nodes[i].family = components.find(n.nodes[i].self)
		n.nodes[i].makeBadge()
	}
}

// resolveLists turns family lines into sorted lists of indexes.
func (n *Network) resolveLists() {
	// The members of a family publish the same line, which the parser stores once.
	type line struct {
		first *consensusparse.FamilyMember
		len   int
	}
	seen := map[line]int32{}
	var lines [][]consensusparse.FamilyMember
	bearers := map[string][]int32{} // of each nickname that some line gives alone
	for i := range n.nodes {
		r := &n.nodes[i]
		if r.Descriptor == nil || len(r.Descriptor.Family) == 0 {
			continue
		}
		family := r.Descriptor.Family
		key := line{&family[0], len(family)}
		if seen[key] == 0 {
			lines = append(lines, family)
			seen[key] = int32(len(lines))
			for _, m := range family {
				if m.Identity == (consensusparse.Fingerprint{}) {
					bearers[strings.ToLower(m.Nickname)] = nil
				}
			}
		}
		n.kin.ties[r.self].list = seen[key]
	}
	n.findBearers(bearers)

	for _, family := range lines {
		list := make([]int32, 0, len(family))
		for _, m := range family {
			if m.Identity == (consensusparse.Fingerprint{}) {
				// Tor's guard test takes any bearer of a nickname and its middle
				// test only the first. Any is the safer of the two.
				list = append(list, bearers[strings.ToLower(m.Nickname)]...)
			} else if r := n.Lookup(m.Identity); r != nil && (m.Nickname == "" || strings.EqualFold(m.Nickname, r.Nickname)) {
				list = append(list, r.self)
			}
		}
		slices.Sort(list)
		n.kin.lists = append(n.kin.lists, slices.Compact(list))
	}
}

// findBearers fills in the relays that bear each nickname in bearers. It skips
// relays without a family line, since no claim on them can be mutual.
func (n *Network) findBearers(bearers map[string][]int32) {
	if len(bearers) == 0 {
		return
	}
	for i := range n.nodes {
		if r := &n.nodes[i]; n.kin.ties[r.self].list != 0 {
			name := strings.ToLower(r.Nickname)
			if list, wanted := bearers[name]; wanted {
				bearers[name] = append(list, r.self)
			}
		}
	}
}

// resolveGroups numbers the user's NodeFamily lines and then the family ids.
func (n *Network) resolveGroups(useIDs bool) {
	k := &n.kin
	k.members = make([][]int32, len(n.rules.NodeFamilies))
	numbers := map[consensusparse.FamilyID]int32{}
	for i := range n.nodes {
		r := &n.nodes[i]
		var groups []int32
		for g := range n.rules.NodeFamilies {
			if n.lists(&n.rules.NodeFamilies[g], r) {
				groups = append(groups, int32(g))
			}
		}
		if useIDs && r.Descriptor != nil {
			for _, id := range r.Descriptor.FamilyIDs {
				g, ok := numbers[id]
				if !ok {
					g = int32(len(k.members))
					numbers[id] = g
					k.members = append(k.members, nil)
				}
				groups = append(groups, g)
			}
		}
		if len(groups) == 0 {
			continue
		}
		for _, g := range groups {
			k.members[g] = append(k.members[g], r.self)
		}
		groups = append(groups, k.groupsOf(r.self)...) // a listed bridge keeps its relay's
		slices.Sort(groups)
		k.ties[r.self].groups = int32(len(k.groups))
		k.groups = append(k.groups, slices.Compact(groups))
	}
}

func (k *kinship) components() partition {
	p := make(partition, len(k.ties))
	owners := make([][]int32, len(k.lists))
	for i, t := range k.ties {
		p[i] = int32(i)
		if t.list != 0 {
			owners[t.list] = append(owners[t.list], int32(i))
		}
	}
	for _, members := range k.members {
		for _, m := range members {
			p.join(members[0], m)
		}
	}
	for l, list := range k.lists {
		// Those who publish a line and are on it are all related to each other.
		// Only the others that it names need a look, pair by pair, from one side.
		first := int32(-1)
		for _, b := range list {
			switch theirs := int(k.ties[b].list); {
			case theirs == l && first < 0:
				first = b
			case theirs == l:
				p.join(first, b)
			case theirs > l:
				for _, a := range owners[l] {
					if p.find(a) != p.find(b) && k.claims(b, a) {
						p.join(a, b)
					}
				}
			}
		}
	}
	return p
}

// A partition is a disjoint-set forest whose roots are each set's lowest member.
type partition []int32

func (p partition) find(i int32) int32 {
	for p[i] != i {
		p[i] = p[p[i]]
		i = p[i]
	}
	return i
}

func (p partition) join(a, b int32) {
	a, b = p.find(a), p.find(b)
	p[max(a, b)] = min(a, b)
}

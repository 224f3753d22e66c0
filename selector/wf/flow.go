package wf

// A flow sees the weights of a position as a flow through a network: from a source to
// each family, along each relay from its family to its subnet, and from there
// to a sink. The caps limit the outer edges, and bandwidths the inner ones.
//
// Raising relays until their groups are full can strand room, when a family
// uses up a subnet that another family needed. Dinic's algorithm finds the
// exchanges that free it.
type flow struct {
	*capping
	amounts  []float64
	ceilings []float64
	spare    [2][]float64 // what each group can still take
	depth    [2][]int     // steps from the source, or 0 if it is out of reach
	next     [2][]int     // how many of a group's relays are known to lead nowhere
	dust     float64      // an amount too small to be worth a path
}

func newFlow(c *capping, amounts []float64) *flow {
	f := &flow{capping: c, amounts: amounts, dust: tolerance * c.total / float64(len(amounts))}
	for kind, groups := range c.groups {
		f.depth[kind], f.next[kind] = make([]int, groups.len()), make([]int, groups.len())
	}
	return f
}

// raise adds to the amounts until they reach the total or nothing more fits,
// and returns how far short they fall.
func (f *flow) raise(limits caps, ceilings []float64) float64 {
	f.ceilings = ceilings
	for kind, groups := range f.groups {
		f.spare[kind] = groups.sums(f.amounts)
		for g, size := range f.spare[kind] {
			f.spare[kind][g] = f.room(limits, kind, g) - size
		}
	}
	short := f.total - sum(f.amounts)
	for short > tolerance*f.total {
		if !f.survey() {
			return short
		}
		for g, depth := range f.depth[byFamily] {
			for depth == 1 && min(short, f.spare[byFamily][g]) > f.dust {
				sent := f.push(byFamily, g, min(short, f.spare[byFamily][g]))
				if sent == 0 {
					break
				}
				f.spare[byFamily][g] -= sent
				short -= sent
			}
		}
	}
	return 0
}

// slack returns how much can pass along relay i when leaving a group of the
// given kind: a family raises the relay, and a subnet lowers it.
func (f *flow) slack(kind, i int) float64 {
	if kind == byFamily {
		return f.ceilings[i] - f.amounts[i]
	}
	return f.amounts[i]
}

// survey sets the depths, and reports whether the sink is within reach.
func (f *flow) survey() (found bool) {
	for kind := range f.groups {
		clear(f.depth[kind])
		clear(f.next[kind])
	}
	var layer, following []int
	for g, spare := range f.spare[byFamily] {
		if spare > f.dust {
			f.depth[byFamily][g], layer = 1, append(layer, g)
		}
	}
	for kind := byFamily; len(layer) > 0 && !found; kind = 1 - kind {
		other := 1 - kind
		for _, g := range layer {
			for _, i := range f.groups[kind].members(g) {
				if to := f.groups[other].of[i]; f.depth[other][to] == 0 && f.slack(kind, i) > f.dust {
					f.depth[other][to], following = f.depth[kind][g]+1, append(following, to)
					found = found || other == bySubnet && f.spare[bySubnet][to] > f.dust
				}
			}
		}
		layer, following = following, layer[:0]
	}
	return found
}

// push sends up to most from a group to the sink along one shortest path, and
// returns how much.
func (f *flow) push(kind, g int, most float64) float64 {
	if kind == bySubnet && f.spare[bySubnet][g] > f.dust {
		sent := min(most, f.spare[bySubnet][g])
		f.spare[bySubnet][g] -= sent
		return sent
	}
	other, members := 1-kind, f.groups[kind].members(g)
	for ; f.next[kind][g] < len(members); f.next[kind][g]++ {
		i := members[f.next[kind][g]]
		to, slack := f.groups[other].of[i], f.slack(kind, i)
		if f.depth[other][to] != f.depth[kind][g]+1 || slack <= f.dust {
			continue
		}
		if sent := f.push(other, to, min(most, slack)); sent > 0 {
			if kind == byFamily {
				f.amounts[i] = min(f.amounts[i]+sent, f.ceilings[i])
			} else {
				f.amounts[i] -= sent
			}
			return sent
		}
	}
	return 0
}

// bottleneck returns the groups of a minimum cut, once raise has fallen short:
// those whose caps are what holds the flow back.
func (f *flow) bottleneck() (groups [2][]int) {
	for kind, depths := range f.depth {
		for g, depth := range depths {
			if reached := depth > 0; reached == (kind == bySubnet) {
				groups[kind] = append(groups[kind], g)
			}
		}
	}
	return groups
}

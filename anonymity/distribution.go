package anonymity

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// A Distribution is each relay's share of one position: its weight, over that
// of all eligible relays. It leaves aside the conflicts within a path.
type Distribution struct {
	net    *selector.Network
	shares []float64         // by Relay.Index
	held   []*selector.Relay // those with a share above 0, in the order of the consensus
	total  float64           // the weight of the position
}

// Distribute returns the distribution of a position, for streams to target.
// If no eligible relay has a weight they share it evenly, as they do in a draw.
func Distribute(t *selector.Table, pos selector.Position, target selector.Target) Distribution {
	relays, weights := t.Network().Relays(), t.Weights().Relays
	d := Distribution{net: t.Network(), shares: make([]float64, len(relays))}
	count := 0
	gather := func(weight func(int) float64) {
		for i := range relays {
			if w := weight(i); w > 0 && d.net.Eligible(&relays[i], pos, target) {
				d.shares[i] = w
				d.total += w
				count++
			}
		}
	}
	if gather(func(i int) float64 { return weights[i][pos] }); count == 0 {
		gather(func(int) float64 { return 1 })
	}
	d.held = make([]*selector.Relay, 0, count)
	for i := range relays {
		if d.shares[i] > 0 {
			d.shares[i] /= d.total
		}
		if d.shares[i] > 0 { // unless it underflowed
			d.held = append(d.held, &relays[i])
		}
	}
	return d
}

// Share returns the share of a relay of the table's network.
func (d Distribution) Share(r *selector.Relay) float64 { return d.shares[r.Index] }

// A Group is the relays that have something in common and a share above 0.
type Group struct {
	// Name is "$fingerprint~nickname" for a relay, that of its largest relay for
	// a family, and a prefix such as "192.0.0.0/16" for a subnet.
	Name   string
	Relays int
	Share  float64 // from 0 to 1
}

// Relays returns each relay as a group of its own, the largest first.
func (d Distribution) Relays() []Group { return d.ranked(d.byRelay()) }

// Families returns the families, the largest first. A family is all relays that
// a chain of family ties connects; a relay without ties is a family of one.
func (d Distribution) Families() []Group { return d.ranked(d.byFamily()) }

// Subnets returns the IPv4 /16s, the largest first.
func (d Distribution) Subnets() []Group { return d.ranked(d.bySubnet()) }

// GroupBy groups relays by a name such as their country, the largest group
// first. It leaves out relays whose name is "", so the shares may sum to less than 1.
func (d Distribution) GroupBy(name func(*selector.Relay) string) []Group {
	return d.ranked(d.byName(name))
}

// A grouping numbers each relay's group, or gives -1, and names a group by its
// largest relay. The two are apart because names are slow, and few are needed.
type grouping struct {
	numbers int // a bound on them
	number  func(*selector.Relay) int
	name    func(*selector.Relay) string
}

func (d Distribution) byRelay() grouping {
	return grouping{len(d.shares), func(r *selector.Relay) int { return r.Index }, (*selector.Relay).String}
}

func (d Distribution) byFamily() grouping {
	labels := d.net.Families()
	return grouping{len(d.shares), func(r *selector.Relay) int { return labels[r.Index] }, (*selector.Relay).String}
}

func (d Distribution) bySubnet() grouping {
	return grouping{
		numbers: 1 << 16,
		number:  func(r *selector.Relay) int { return int(d.net.Subnet(r)) },
		name: func(r *selector.Relay) string {
			subnet := d.net.Subnet(r)
			return fmt.Sprintf("%d.%d.0.0/16", subnet>>8, subnet&0xff)
		},
	}
}

func (d Distribution) byName(name func(*selector.Relay) string) grouping {
	numbers := map[string]int{"": -1}
	return grouping{numbers: len(d.shares) + 1, name: name, number: func(r *selector.Relay) int {
		key := name(r)
		number, seen := numbers[key]
		if !seen {
			number, numbers[key] = len(numbers), len(numbers)
		}
		return number
	}}
}

// A tally is a group that has no name yet.
type tally struct {
	largest *selector.Relay
	relays  int
	share   float64
}

func (t tally) group(by grouping) Group { return Group{by.name(t.largest), t.relays, t.share} }

func largerFirst(a, b tally) int { return cmp.Compare(b.share, a.share) }

// tallies returns the groups in the order of their first relays.
func (d Distribution) tallies(by grouping) []tally {
	tallies := make([]tally, 0, min(len(d.held), by.numbers))
	places := make([]int32, by.numbers) // by group number, its index in tallies plus 1
	for _, r := range d.held {
		number := by.number(r)
		if number < 0 {
			continue
		}
		if places[number] == 0 {
			tallies = append(tallies, tally{largest: r})
			places[number] = int32(len(tallies))
		}
		t := &tallies[places[number]-1]
		t.relays++
		t.share += d.Share(r)
		if d.Share(r) > d.Share(t.largest) {
			t.largest = r
		}
	}
	return tallies
}

func (d Distribution) ranked(by grouping) []Group {
	tallies := d.tallies(by)
	slices.SortStableFunc(tallies, largerFirst)
	groups := make([]Group, len(tallies))
	for i, t := range tallies {
		groups[i] = t.group(by)
	}
	return groups
}

// top returns what ranked would put first. There must be a group.
func (d Distribution) top(by grouping) Group {
	return slices.MinFunc(d.tallies(by), largerFirst).group(by)
}

// largest returns the relay with the most share, the first if several have it.
// There must be one.
func (d Distribution) largest() *selector.Relay {
	return slices.MaxFunc(d.held, func(a, b *selector.Relay) int { return cmp.Compare(d.Share(a), d.Share(b)) })
}

func (d Distribution) tops() (relay, family, subnet Group) {
	r := d.largest()
	return Group{r.String(), 1, d.Share(r)}, d.top(d.byFamily()), d.top(d.bySubnet())
}

package sim

import (
	"bytes"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// maxAdded is about the number of /16s in which no real relay can lie.
const maxAdded = 4000

var errTooManyAdded = fmt.Errorf("the adversary can add %d relays at most", maxAdded)

// A fleet is the bandwidth of each added relay.
type fleet struct{ guards, exits []uint32 }

func newFleet(a *Adversary) fleet {
	expand := func(groups []Relays) (each []uint32) {
		for _, g := range groups {
			each = append(each, slices.Repeat([]uint32{g.Bandwidth}, g.Count)...)
		}
		return each
	}
	return fleet{expand(a.Guards), expand(a.Exits)}
}

func (f fleet) equal(g fleet) bool {
	return slices.Equal(f.guards, g.guards) && slices.Equal(f.exits, g.exits)
}

// An addedRelay is a consensus entry that no authority wrote.
type addedRelay struct {
	entry      cp.Relay
	descriptor *cp.Descriptor
}

// relays returns f's relays in order of identity. Their identities, and the
// first 255 addresses, are TorPS's, by which its scripts know the adversary.
func (f fleet) relays() ([]addedRelay, error) {
	acceptAll, err := cp.ParsePolicy("accept 1-65535")
	if err != nil {
		return nil, err
	}
	var added []addedRelay
	for _, kind := range []struct {
		bandwidths    []uint32
		name, padding string
		flag          cp.Flags
		policy        cp.Policy
	}{
		{f.guards, "BadGuyGuard", "0", cp.Guard, cp.Policy{}},
		{f.exits, "BadGuyExit", "F", cp.Exit, acceptAll},
	} {
		descriptor := &cp.Descriptor{HasNtorKey: true, Policy: kind.policy, PolicyIPv6: kind.policy}
		for i, bandwidth := range kind.bandwidths {
			number := fmt.Sprint(i + 1)
			id, err := cp.ParseFingerprint(strings.Repeat(kind.padding, 40-len(number)) + number)
			if err != nil {
				return nil, err
			}
			added = append(added, addedRelay{cp.Relay{
				Nickname: kind.name + number, Identity: id, Addr: netip.AddrPortFrom(addedAddr(len(added)), 9001),
				Flags:     kind.flag | cp.Fast | cp.Running | cp.Stable | cp.V2Dir | cp.Valid,
				Bandwidth: bandwidth, HasBandwidth: true, Policy: kind.policy, HasPolicy: true,
			}, descriptor})
		}
	}
	slices.SortFunc(added, func(a, b addedRelay) int { return compareEntry(a.entry, b.entry.Identity) })
	return added, nil
}

func compareEntry(r cp.Relay, id cp.Fingerprint) int { return bytes.Compare(r.Identity[:], id[:]) }

// addedAddr gives each relay a /16 in 10.0.0.0/8, and then in 240.0.0.0/4.
func addedAddr(i int) netip.Addr {
	if i < 255 {
		return netip.AddrFrom4([4]byte{10, byte(i + 1), 0, 0})
	}
	i -= 255
	return netip.AddrFrom4([4]byte{byte(240 + i/256), byte(i), 0, 0})
}

// A stage is a network with a fleet in it.
type stage struct {
	network *selector.Network
	hostile []bool // by Relay.Index
	// noFooter says why the authorities would publish no weights for it.
	noFooter error
}

// newStage returns the network that authorities would have published had the
// fleet been running. With the old footer, the added bandwidth would be weighed
// as if it had not changed the balance of guards and exits.
func newStage(dir *cp.Directory, f fleet, sameSubnet bool) (*stage, error) {
	added, err := f.relays()
	if err != nil {
		return nil, err
	}
	s := &stage{hostile: make([]bool, len(dir.Consensus.Relays)+len(added))}
	if len(added) > 0 {
		if dir, err = merge(dir, added, s.hostile); err != nil {
			return nil, err
		}
		dir.Consensus.Weights, _, s.noFooter = abwrs.FooterFor(dir.Consensus)
	}
	s.network, err = selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true, AllowSameSubnet: sameSubnet})
	return s, err
}

// merge returns a copy of dir with more relays, and marks where they went.
func merge(dir *cp.Directory, added []addedRelay, marks []bool) (*cp.Directory, error) {
	old := dir.Consensus.Relays
	c := *dir.Consensus
	c.Relays = make([]cp.Relay, 0, len(marks))
	descriptors := make([]*cp.Descriptor, len(marks))
	done := 0
	copyUpTo := func(end int) {
		if dir.Descriptors != nil {
			copy(descriptors[len(c.Relays):], dir.Descriptors[done:end])
		}
		c.Relays, done = append(c.Relays, old[done:end]...), end
	}
	for _, a := range added {
		skipped, taken := slices.BinarySearchFunc(old[done:], a.entry.Identity, compareEntry)
		if taken {
			return nil, fmt.Errorf("it already lists %v, the identity of an added relay", a.entry.Identity)
		}
		copyUpTo(done + skipped)
		marks[len(c.Relays)], descriptors[len(c.Relays)] = true, a.descriptor
		c.Relays = append(c.Relays, a.entry)
	}
	copyUpTo(len(old))
	return &cp.Directory{Consensus: &c, Descriptors: descriptors}, nil
}

// split regroups f at a scheme's water levels. Each further relay takes weight
// from the others and so lowers the level; hence it repeats until none is above.
func (f fleet) split(dir *cp.Directory, scheme selector.Scheme) (fleet, error) {
	var counts [2]int // of guards and exits; 0 while they are as given
	for {
		s, err := newStage(dir, f, false) // no weight depends on that rule
		if err != nil {
			return f, err
		}
		table, err := selector.NewTable(s.network, scheme)
		if err != nil {
			return f, err
		}
		levels, settled := table.Weights().Levels, true
		for i, kind := range []struct {
			bandwidths *[]uint32
			level      float64
		}{{&f.guards, levels[selector.PoolG]}, {&f.exits, levels[selector.PoolE]}} {
			if !(kind.level >= 1) || len(*kind.bandwidths) == 0 {
				continue
			}
			var total uint64
			for _, bw := range *kind.bandwidths {
				total += uint64(bw)
			}
			largest := uint64(min(kind.level, math.MaxUint32))
			need := (total + largest - 1) / largest
			if need > maxAdded {
				return f, fmt.Errorf("at the water level of %.0f the split takes %d relays: %w", kind.level, need, errTooManyAdded)
			}
			if int(need) > counts[i] {
				counts[i], *kind.bandwidths, settled = int(need), evenly(total, need), false
			}
		}
		if len(f.guards)+len(f.exits) > maxAdded {
			return f, fmt.Errorf("the split takes %d relays: %w", len(f.guards)+len(f.exits), errTooManyAdded)
		}
		if settled {
			return f, nil
		}
	}
}

func evenly(total, n uint64) []uint32 {
	parts := make([]uint32, n)
	for i := range n {
		parts[i] = uint32((total + i) / n)
	}
	return parts
}

// Package adversary changes a network as an attacker would, for the simulator and for
// the analysis. [Add] gives it relays of its own, [Hide] has operators declare no family,
// and a [Search] looks for the relays that do a scheme most harm.
package adversary

import (
	"bytes"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// MaxRelays is about the number of /16s in which no real relay can lie.
const MaxRelays = 4000

// A Fleet is the relays that an attacker adds. They declare no family, have their flags
// from the first day, and as exits allow every port.
type Fleet []Group

// A Group is relays that are alike.
type Group struct {
	Pool      selector.Pool // G, E or D
	Count     int
	Bandwidth uint32 // of each
	// Crowded puts them in one /16. Otherwise each has its own.
	Crowded bool
}

// Count returns the number of relays in a pool.
func (f Fleet) Count(pool selector.Pool) (n int) {
	for _, g := range f {
		if g.Pool == pool {
			n += g.Count
		}
	}
	return n
}

// Bandwidth returns that of all relays in a pool.
func (f Fleet) Bandwidth(pool selector.Pool) (total uint64) {
	for _, g := range f {
		if g.Pool == pool {
			total += uint64(g.Count) * uint64(g.Bandwidth)
		}
	}
	return total
}

// kinds are those of relay that an attacker may run. The names and identities of guards
// and exits, and the first 255 addresses, are TorPS's, by which its scripts know them.
var kinds = []struct {
	pool          selector.Pool
	name, padding string
	flags         cp.Flags
}{
	{selector.PoolG, "BadGuyGuard", "0", cp.Guard},
	{selector.PoolE, "BadGuyExit", "F", cp.Exit},
	{selector.PoolD, "BadGuyBoth", "E", cp.Guard | cp.Exit},
}

var acceptAll, _ = cp.ParsePolicy("accept 1-65535") // it is well formed

// An addedRelay is a consensus entry that no authority wrote.
type addedRelay struct {
	entry      cp.Relay
	descriptor *cp.Descriptor
}

// relays returns f's relays in order of identity. Each identity begins with stem.
func (f Fleet) relays(stem string) ([]addedRelay, error) {
	var added []addedRelay
	for _, kind := range kinds {
		descriptor := &cp.Descriptor{HasNtorKey: true}
		if kind.flags.Has(cp.Exit) {
			descriptor.Policy, descriptor.PolicyIPv6 = acceptAll, acceptAll
		}
		before := len(added)
		for _, g := range f {
			for i := 0; g.Pool == kind.pool && i < g.Count; i++ {
				number := fmt.Sprint(len(added) - before + 1)
				id, err := cp.ParseFingerprint(stem + strings.Repeat(kind.padding, 40-len(stem)-len(number)) + number)
				if err != nil {
					return nil, err
				}
				addr := address(len(added), 0)
				if g.Crowded {
					addr = address(len(added)-i, i)
				}
				added = append(added, addedRelay{cp.Relay{
					Nickname: kind.name + number, Identity: id, Addr: netip.AddrPortFrom(addr, 9001),
					Flags:     kind.flags | cp.Fast | cp.Running | cp.Stable | cp.V2Dir | cp.Valid,
					Bandwidth: g.Bandwidth, HasBandwidth: true, Policy: descriptor.Policy, HasPolicy: true,
				}, descriptor})
			}
		}
	}
	slices.SortFunc(added, func(a, b addedRelay) int { return compareEntry(a.entry, b.entry.Identity) })
	return added, nil
}

func compareEntry(r cp.Relay, id cp.Fingerprint) int { return bytes.Compare(r.Identity[:], id[:]) }

// address takes /16s from 10.0.0.0/8, and then from 240.0.0.0/4.
func address(subnet, host int) netip.Addr {
	prefix := 10<<8 + 1 + subnet
	if subnet >= 255 {
		prefix = 240<<8 + subnet - 255
	}
	return netip.AddrFrom4([4]byte{byte(prefix >> 8), byte(prefix), byte(host >> 8), byte(host)})
}

// A Stage is an archived network, under tor's default rules, with an attacker in it.
type Stage struct {
	Network *selector.Network
	Hostile []bool // by Relay.Index
	// NoFooter says why the authorities would publish no weights for it.
	NoFooter error
}

// Add returns the network that authorities would have published had the fleet been
// running. With the old footer, the added bandwidth would be weighed as if it had not
// changed the balance of guards and exits.
func Add(dir *cp.Directory, f Fleet, sameSubnet bool) (*Stage, error) {
	return add(dir, f, sameSubnet, "")
}

func add(dir *cp.Directory, f Fleet, sameSubnet bool, stem string) (*Stage, error) {
	added, err := f.relays(stem)
	if err != nil {
		return nil, err
	}
	s := &Stage{Hostile: make([]bool, len(dir.Consensus.Relays)+len(added))}
	if len(added) > 0 {
		if dir, err = merge(dir, added, s.Hostile); err != nil {
			return nil, err
		}
		dir.Consensus.Weights, _, s.NoFooter = abwrs.FooterFor(dir.Consensus)
	}
	s.Network, err = offline(dir, sameSubnet)
	return s, err
}

func offline(dir *cp.Directory, sameSubnet bool) (*selector.Network, error) {
	return selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true, AllowSameSubnet: sameSubnet})
}

// directoryOf returns a network's documents, with a list of descriptors that may be changed.
func directoryOf(n *selector.Network) *cp.Directory {
	dir := &cp.Directory{Consensus: n.Consensus(), Descriptors: make([]*cp.Descriptor, len(n.Relays()))}
	for i := range dir.Descriptors {
		dir.Descriptors[i] = n.Relays()[i].Descriptor
	}
	return dir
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

// Published reports whether weights come from wfbw lines. No attacker's change to the
// network can be followed into those, since only the authorities could weigh it again.
func Published(w selector.Weights) bool { return strings.HasPrefix(w.Name, "published") }

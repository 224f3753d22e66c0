package selector

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Network is one consensus as a client with certain [Rules] sees it. It is
// immutable, and so safe for concurrent use.
type Network struct {
	consensus *consensusparse.Consensus
	rules     Rules

	nodes  []Relay // the listed relays, then the bridges
	index  index
	kin    kinship
	exits  []int32 // the relays that could be an exit for some target
	stable portSet // the long-lived ports
	guard  lazyGuardParams

	coverage func() (have, need float64)
}

// NewNetwork applies rules to a directory, which must not be modified afterwards.
func NewNetwork(dir *consensusparse.Directory, rules Rules) (*Network, error) {
	if dir == nil || dir.Consensus == nil {
		return nil, errors.New("the directory has no consensus")
	}
	c := dir.Consensus
	if dir.Descriptors != nil && len(dir.Descriptors) != len(c.Relays) {
		return nil, fmt.Errorf("the directory has %d descriptor slots for %d relays", len(dir.Descriptors), len(c.Relays))
	}
	if err := rules.check(); err != nil {
		return nil, err
	}
	byIdentity, err := newIndex(c.Relays)
	if err != nil {
		return nil, err
	}
	n := &Network{
		consensus: c,
		rules:     rules,
		nodes:     make([]Relay, len(c.Relays), len(c.Relays)+len(rules.Bridges)),
		index:     byIdentity,
	}
	for i := range c.Relays {
		entry := &c.Relays[i]
		n.nodes[i] = Relay{Relay: entry, Index: i, Pool: poolOf(entry.Flags), self: int32(i)}
		if dir.Descriptors != nil {
			n.nodes[i].Descriptor = dir.Descriptors[i]
		}
	}
	if rules.UseBridges {
		n.addBridges()
	}
	if !rules.AllowUnknownCountry {
		n.rules.ExcludeNodes, n.rules.ExcludeExitNodes = rules.ExcludeNodes.orUnknown(), rules.ExcludeExitNodes.orUnknown()
	}
	if rules.UseGuardFraction != nil {
		n.rules.UseGuardFraction = new(*rules.UseGuardFraction)
	}
	ports := rules.LongLivedPorts
	if ports == nil {
		ports = defaultLongLivedPorts
	}
	for _, port := range ports {
		n.stable.add(port)
	}
	ages := ageCache{}
	for i := range n.nodes {
		n.nodes[i].placeInSubnets()
		n.classify(&n.nodes[i], ages)
	}
	n.findFamilies()
	n.coverage = sync.OnceValues(n.measureCoverage)
	return n, nil
}

func (n *Network) addBridges() {
	for _, b := range n.rules.Bridges {
		if n.bridge(b.Identity) != nil {
			continue // one bridge may have a line for each of its transports
		}
		entry := &consensusparse.Relay{Nickname: b.Nickname, Identity: b.Identity, Addr: b.Addr, IPv6: b.IPv6}
		if b.Addr.Addr().Is6() {
			entry.Addr, entry.IPv6 = b.IPv6, b.Addr
		}
		r := Relay{Relay: entry, Descriptor: b.Descriptor, Index: len(n.nodes), Pool: PoolM, self: int32(len(n.nodes))}
		if listed := n.listed(b.Identity); listed != nil {
			r.self = listed.self
		}
		n.nodes = append(n.nodes, r)
	}
}

// Consensus returns the network's consensus, which must not be modified.
func (n *Network) Consensus() *consensusparse.Consensus { return n.consensus }

// Relays returns the relays in the order of the consensus. Other methods want
// pointers into this slice, which must not be modified.
func (n *Network) Relays() []Relay { return n.nodes[:n.numListed():n.numListed()] }

// Bridges returns the bridges, if the rules use them.
func (n *Network) Bridges() []Relay { return slices.Clip(n.nodes[n.numListed():]) }

// Lookup returns the listed relay or else the bridge with an identity, or nil.
func (n *Network) Lookup(id consensusparse.Fingerprint) *Relay {
	if r := n.listed(id); r != nil {
		return r
	}
	return n.bridge(id)
}

func (n *Network) listed(id consensusparse.Fingerprint) *Relay {
	if i := n.index.find(&id); i >= 0 {
		return &n.nodes[i]
	}
	return nil
}

func (n *Network) numListed() int { return len(n.index.ids) }

func (n *Network) bridge(id consensusparse.Fingerprint) *Relay {
	bridges := n.Bridges()
	for i := range bridges {
		if bridges[i].Identity == id {
			return &bridges[i]
		}
	}
	return nil
}

func (n *Network) isBridge(r *Relay) bool { return r.Index >= n.numListed() }

// owns reports whether r points into this network, rather than an earlier one.
func (n *Network) owns(r *Relay) bool {
	return uint(r.Index) < uint(len(n.nodes)) && &n.nodes[r.Index] == r
}

// current returns this network's entry for a relay of any network, or nil.
func (n *Network) current(r *Relay, pos Position) *Relay {
	switch {
	case r == nil || n.owns(r):
		return r
	case pos == Guard && n.rules.UseBridges:
		return n.bridge(r.Identity)
	}
	return n.Lookup(r.Identity)
}

// Scale returns the parameter bwweightscale: the weight that means "all".
func (n *Network) Scale() int32 {
	return n.consensus.Params.Get("bwweightscale", 10000, 1, math.MaxInt32)
}

// UseGuardFraction reports whether weights should heed GuardFraction values.
func (n *Network) UseGuardFraction() bool {
	if use := n.rules.UseGuardFraction; use != nil {
		return *use
	}
	return n.consensus.Params.Get("UseGuardFraction", 0, 0, 1) == 1
}

// LongLived reports whether streams to port need Stable relays.
func (n *Network) LongLived(port uint16) bool { return n.stable.has(port) }

// Live reports whether the consensus is reasonably live: within a day of its
// validity. Tor builds no circuits from one that is not.
func (n *Network) Live(now time.Time) bool {
	const slack = 24 * 60 * 60
	t := now.Unix()
	return n.consensus.ValidAfter.Unix()-slack <= t && t <= n.consensus.ValidUntil.Unix()+slack
}

type portSet [1 << 16 / 64]uint64

func (s *portSet) add(port uint16)      { s[port/64] |= 1 << (port % 64) }
func (s *portSet) has(port uint16) bool { return s[port/64]&(1<<(port%64)) != 0 }

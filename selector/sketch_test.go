package selector_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A sketch is a relay in a few words. Its number, from 1, is its place in the list.
type sketch struct {
	name    string
	flags   consensusparse.Flags
	bw      uint32 // 0 means 100
	addr    string // by default in a /16 of its own
	ipv6    string
	policy  string // by default it rejects everything
	policy6 string
	family  []string // nicknames, "#n" for the identity of relay n, or "#n~nickname"
	ids     []consensusparse.FamilyID
	edit    func(*consensusparse.Relay, **consensusparse.Descriptor)
}

const (
	asMiddle = consensusparse.Running | consensusparse.Valid | consensusparse.Fast | consensusparse.Stable
	asGuard  = asMiddle | consensusparse.Guard | consensusparse.V2Dir
	asExit   = asMiddle | consensusparse.Exit
	allPorts = "accept 1-65535"
)

var (
	sketchTime = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)
	https      = selector.Target{Port: 443}
	ssh        = selector.Target{Port: 22}
)

func identityOf(n int) consensusparse.Fingerprint {
	return consensusparse.Fingerprint{0: byte(n >> 8), 1: byte(n), 19: 1}
}

// must returns v, for calls on the test's own constants.
func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func nodeSet(list string) selector.NodeSet { return must(selector.ParseNodeSet(list)) }

func directoryOf(sketches ...sketch) *consensusparse.Directory {
	c := &consensusparse.Consensus{
		Flavor: consensusparse.Microdesc, Method: 35,
		ValidAfter: sketchTime, FreshUntil: sketchTime.Add(time.Hour), ValidUntil: sketchTime.Add(3 * time.Hour),
	}
	dir := &consensusparse.Directory{Consensus: c}
	for i, s := range sketches {
		if s.addr == "" {
			s.addr = fmt.Sprintf("%d.%d.0.1", 20+i/256, i%256)
		}
		if s.bw == 0 {
			s.bw = 100
		}
		r := consensusparse.Relay{
			Nickname: s.name, Identity: identityOf(i + 1), Flags: s.flags, Protocols: "Relay=1-4",
			Addr: netip.AddrPortFrom(netip.MustParseAddr(s.addr), 9001), Bandwidth: s.bw, HasBandwidth: true,
		}
		if s.ipv6 != "" {
			r.IPv6 = netip.AddrPortFrom(netip.MustParseAddr(s.ipv6), 9001)
		}
		d := &consensusparse.Descriptor{HasNtorKey: true, FamilyIDs: s.ids}
		if s.policy != "" {
			d.Policy = must(consensusparse.ParsePolicy(s.policy))
		}
		if s.policy6 != "" {
			d.PolicyIPv6 = must(consensusparse.ParsePolicy(s.policy6))
		}
		for _, entry := range s.family {
			m := consensusparse.FamilyMember{Nickname: entry}
			var n int
			if _, err := fmt.Sscanf(entry, "#%d", &n); err == nil {
				m.Identity = identityOf(n)
				_, m.Nickname, _ = strings.Cut(entry, "~")
			}
			d.Family = append(d.Family, m)
		}
		if s.edit != nil {
			s.edit(&r, &d)
		}
		c.Relays, dir.Descriptors = append(c.Relays, r), append(dir.Descriptors, d)
	}
	return dir
}

func undescribed(_ *consensusparse.Relay, d **consensusparse.Descriptor) { *d = nil }
func weightless(r *consensusparse.Relay, _ **consensusparse.Descriptor)  { r.Bandwidth = 0 }

// plainBandwidth weighs each relay by its bandwidth in every position.
var plainBandwidth = selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
	w := selector.Weights{Name: "plain"}
	for _, r := range n.Relays() {
		bw := float64(r.Bandwidth)
		w.Relays = append(w.Relays, selector.Weight{bw, bw, bw})
	}
	return w, nil
})

func tableOf(tb testing.TB, dir *consensusparse.Directory, rules selector.Rules, scheme selector.Scheme) *selector.Table {
	tb.Helper()
	n, err := selector.NewNetwork(dir, rules)
	if err != nil {
		tb.Fatal(err)
	}
	t, err := selector.NewTable(n, scheme)
	if err != nil {
		tb.Fatal(err)
	}
	return t
}

// tangledDirectory returns a small network in which every rule bites often.
func tangledDirectory(rng *rand.Rand, size int) *consensusparse.Directory {
	policies := []string{"", "", allPorts, "accept 80,443", "reject 22,25", "accept 22"}
	sketches := make([]sketch, size)
	for i := range sketches {
		s := &sketches[i]
		s.name = fmt.Sprint("relay", rng.IntN(size))
		s.flags = asGuard | consensusparse.Exit
		for _, f := range []consensusparse.Flags{consensusparse.Guard, consensusparse.Exit, consensusparse.Fast, consensusparse.Stable, consensusparse.V2Dir} {
			if rng.IntN(7) == 0 {
				s.flags &^= f
			}
		}
		s.bw = 1 << rng.IntN(6)
		subnet := rng.IntN(2 * size)
		s.addr = fmt.Sprintf("%d.%d.%d.1", 20+subnet/256, subnet%256, i%256)
		s.policy, s.policy6 = policies[rng.IntN(len(policies))], policies[rng.IntN(len(policies))]
		for range rng.IntN(5) {
			s.family = append(s.family, fmt.Sprint("#", max(1, i+rng.IntN(5)-1)))
		}
		switch rng.IntN(14) {
		case 0:
			s.flags |= consensusparse.BadExit
		case 1:
			s.edit = undescribed
		case 2:
			s.edit = weightless
		case 3, 4:
			s.ipv6 = fmt.Sprintf("2001:%d:%d::1", rng.IntN(size/6+1), i)
		case 5, 6:
			s.ids = []consensusparse.FamilyID{consensusparse.FamilyID(fmt.Sprint("ed25519:", rng.IntN(size/6+1)))}
		case 7, 8:
			s.family = append(s.family, fmt.Sprint("RELAY", rng.IntN(size)))
		}
	}
	dir := directoryOf(sketches...)
	// Neighbours sometimes share one stored line, as the parser arranges.
	for i, d := range dir.Descriptors[1:] {
		if before := dir.Descriptors[i]; d != nil && before != nil && rng.IntN(4) == 0 {
			d.Family = before.Family
		}
	}
	return dir
}

package fuzz

import (
	"errors"
	"math/rand/v2"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

var schemes = []selector.Scheme{
	abwrs.Scheme(), wf.Auto(), wf.Scheme(), wf.Equalized(), wf.ByFamily(), wf.BySubnet(),
	wf.Capped(wf.DefaultFamilyCap, wf.DefaultSubnetCap), wf.Capped(0.4, 0.5), abwrs.Distributor(500),
	wf.Spread(), wf.Bounded(1.25),
}

// FuzzPath goes from bytes to paths, under every scheme, for new clients and
// for one that keeps its guards. Each path must keep the rules as a twin reads them.
func FuzzPath(f *testing.F) {
	for i, n := range seedNetworks() {
		if drawPaths(f, n.Consensus(), n.Microdescriptors(), 443, 0, 1) == 0 {
			f.Fatalf("seed network %d gives no path", i)
		}
		for scheme := range uint8(len(schemes)) {
			f.Add(n.Consensus(), n.Microdescriptors(), []uint16{443, 22, 25}[scheme%3], scheme, uint64(i))
		}
	}
	// In each of these one rule keeps the two guards apart, which would otherwise meet often.
	for _, pair := range [][2]docgen.Relay{
		{{Addr: "50.1.0.1"}, {Addr: "50.1.255.1"}},
		{{IPv6: "2001:db8::1"}, {IPv6: "2001:db8:ffff::1"}},
		{{Family: []string{docgen.Member(1)}}, {Family: []string{"RELAY0"}}},
		{{FamilyIDs: []string{"a", "b"}}, {FamilyIDs: []string{"b"}}},
	} {
		for i := range pair {
			pair[i].Flags, pair[i].Bandwidth = docgen.Guard, 9000
		}
		n := docgen.Network{Relays: []docgen.Relay{pair[0], pair[1], {Bandwidth: 1}, {Flags: docgen.Exit, Bandwidth: 1}}}
		f.Add(n.Consensus(), n.Microdescriptors(), uint16(443), uint8(0), uint64(0))
	}
	// No fuzzer would hit on a key of all zeros, which tor takes for none.
	n := docgen.Small()
	zeroKeys := regexp.MustCompile(`ntor-onion-key .*`).ReplaceAll(n.Microdescriptors(), []byte("ntor-onion-key "+strings.Repeat("A", 43)))
	f.Add(n.Consensus(), zeroKeys, uint16(443), uint8(0), uint64(0))
	f.Fuzz(func(t *testing.T, consensus, descriptors []byte, port uint16, scheme uint8, seed uint64) {
		drawPaths(t, consensus, descriptors, port, scheme, seed)
	})
}

// drawPaths returns how many paths it could draw and check.
func drawPaths(tb testing.TB, consensus, descriptors []byte, port uint16, scheme uint8, seed uint64) (drawn int) {
	tb.Helper()
	c, err := cp.ParseConsensus(consensus)
	if err != nil {
		return 0
	}
	// Joined by position, because no changed descriptor would match its digest.
	dir := &cp.Directory{Consensus: c, Descriptors: make([]*cp.Descriptor, len(c.Relays))}
	parsed, _, _ := cp.ParseMicrodescriptors(descriptors)
	copy(dir.Descriptors, parsed)
	n, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		tb.Fatalf("a consensus that parses makes no network: %v", err)
	}
	table, err := selector.NewTable(n, schemes[int(scheme)%len(schemes)])
	if err != nil {
		tb.Fatalf("a consensus that parses has no weights: %v", err)
	}
	source := rand.NewPCG(seed, 0)
	for _, guards := range []selector.GuardPicker{selector.NewClient, selector.NewGuards()} {
		for _, kind := range []selector.TargetKind{selector.TargetName, selector.TargetIPv6, selector.TargetIPv4, selector.TargetResolve} {
			target := selector.Target{Port: port, Kind: kind}
			path, err := table.Select(selector.Request{Target: target, Guards: guards, Now: c.ValidAfter, Rand: source})
			if _, none := errors.AsType[*selector.NoRelayError](err); none || errors.Is(err, selector.ErrFewDescriptors) && table.CheckFamilies() != nil {
				continue
			} else if err != nil {
				tb.Fatal(err)
			}
			if rule := brokenRule(n, path, target); rule != "" {
				tb.Fatalf("the path %v to %v breaks a rule: %s", path, target, rule)
			}
			if !n.Permits(path) {
				tb.Fatalf("the network does not permit its own path %v", path)
			}
			path.Abandon()
			drawn++
		}
	}
	return drawn
}

func brokenRule(n *selector.Network, p selector.Path, target selector.Target) string {
	c := n.Consensus()
	hops := []*selector.Relay{p.Guard, p.Middle, p.Exit}
	for _, r := range hops {
		if !usable(c, r) {
			return "a hop is down, too old, or without a descriptor or an ntor key"
		}
	}
	for i, r := range hops {
		if conflict(c, r, hops[(i+1)%3]) {
			return "two hops are the same, or share a subnet or a family"
		}
	}
	guardFlags := cp.Guard | cp.Fast | cp.Stable
	if c.Method >= 25 {
		guardFlags |= cp.V2Dir
	}
	switch {
	case !p.Guard.Flags.Has(guardFlags):
		return "the guard lacks a flag"
	case c.Method < 24 && !(p.Guard.Flags & p.Exit.Flags).Has(cp.Valid):
		return "the guard or the exit is not Valid"
	case p.Exit.Flags.Has(cp.BadExit):
		return "the exit is a BadExit"
	case !lets(p.Exit.Descriptor, target):
		return "the exit's policy refuses the target"
	}
	wanted := cp.Fast
	if target.Kind != selector.TargetResolve && slices.Contains(longLivedPorts, target.Port) {
		wanted |= cp.Stable
	}
	relays := n.Relays()
	for i := range relays {
		r := &relays[i]
		if !usable(c, r) || !r.Flags.Has(wanted) {
			continue
		}
		if !p.Middle.Flags.Has(wanted) && !conflict(c, r, p.Guard) && !conflict(c, r, p.Exit) {
			return "the middle is not Fast or Stable, though another is"
		}
		if !p.Exit.Flags.Has(wanted) && !r.Flags.Has(cp.BadExit) && (c.Method >= 24 || r.Flags.Has(cp.Valid)) && lets(r.Descriptor, target) {
			return "the exit is not Fast or Stable, though another is"
		}
	}
	return ""
}

var longLivedPorts = []uint16{21, 22, 706, 1863, 5050, 5190, 5222, 5223, 6523, 6667, 6697, 8300}

func usable(c *cp.Consensus, r *selector.Relay) bool {
	if r.Descriptor == nil || !r.Descriptor.HasNtorKey || r.Descriptor.NtorKey == [32]byte{} || c.Method < 24 && !r.Flags.Has(cp.Running) {
		return false
	}
	if r.Protocols != "" {
		return r.Protocols.Supports("Relay", 2)
	}
	return !tooOld(r.Version)
}

// tooOld reports whether a version is known to come before 0.2.4.8.
func tooOld(version string) bool {
	match := torVersion.FindStringSubmatch(version)
	if match == nil {
		return false
	}
	var parts []int
	for part := range strings.SplitSeq(match[1], ".") {
		n, err := strconv.Atoi(part)
		if err != nil {
			return false
		}
		parts = append(parts, n)
	}
	return slices.Compare(parts, []int{0, 2, 4, 8}) < 0
}

var torVersion = regexp.MustCompile(`^Tor (\+?\d+(?:\.\+?\d+){2,})(?:[- ]|$)`)

func lets(d *cp.Descriptor, target selector.Target) bool {
	switch target.Kind {
	case selector.TargetResolve:
		return !d.Policy.RejectsAll() || !d.PolicyIPv6.RejectsAll()
	case selector.TargetIPv6:
		return d.PolicyIPv6.Allows(target.Port)
	}
	return d.Policy.Allows(target.Port)
}

func conflict(c *cp.Consensus, a, b *selector.Relay) bool {
	sameNetwork := func(a, b netip.AddrPort, bits int) bool {
		return a.IsValid() && netip.PrefixFrom(a.Addr(), bits).Contains(b.Addr())
	}
	lists := func(a, b *selector.Relay) bool {
		return slices.ContainsFunc(a.Descriptor.Family, func(m cp.FamilyMember) bool {
			return m.Nickname == "" && m.Identity == b.Identity || strings.EqualFold(m.Nickname, b.Nickname)
		})
	}
	shareID := slices.ContainsFunc(a.Descriptor.FamilyIDs, func(id cp.FamilyID) bool { return slices.Contains(b.Descriptor.FamilyIDs, id) })
	return a.Identity == b.Identity || sameNetwork(a.Addr, b.Addr, 16) || sameNetwork(a.IPv6, b.IPv6, 32) ||
		c.Params.Get("use-family-lists", 1, 0, 1) == 1 && lists(a, b) && lists(b, a) ||
		c.Params.Get("use-family-ids", 1, 0, 1) == 1 && shareID
}

package torconf

import (
	"fmt"
	"math/bits"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/selector"
)

// internalNets are the addresses that tor calls private.
var internalNets = prefixes("0.0.0.0/8", "10.0.0.0/8", "100.64.0.0/10", "127.0.0.0/8", "169.254.0.0/16",
	"172.16.0.0/12", "192.168.0.0/16", "::/127", "fc00::/7", "fe80::/10", "fec0::/10")

// namedNets are the words that a policy may use for addresses. Its "private" is
// not quite internalNets.
var namedNets = map[string][]netip.Prefix{
	"*":  prefixes("0.0.0.0/0", "::/0"),
	"*4": prefixes("0.0.0.0/0"),
	"*6": prefixes("::/0"),
	"private": prefixes("0.0.0.0/8", "10.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16",
		"::/8", "fc00::/7", "fe80::/10", "fec0::/10", "ff00::/8"),
}

// IsInternal reports whether tor calls an address private.
func IsInternal(addr netip.Addr) bool { return contains(internalNets, addr.Unmap().WithZone("")) }

func prefixes(list ...string) []netip.Prefix {
	nets := make([]netip.Prefix, len(list))
	for i, s := range list {
		nets[i] = netip.MustParsePrefix(s)
	}
	return nets
}

func contains(nets []netip.Prefix, addr netip.Addr) bool {
	return slices.ContainsFunc(nets, func(p netip.Prefix) bool { return p.Contains(addr) })
}

// A firewallRule is one item of ReachableAddresses.
type firewallRule struct {
	accept bool
	nets   []netip.Prefix
	lo, hi uint16
}

// reachable returns the test for first hops. Tor has already rewritten
// FascistFirewall and FirewallPorts as ReachableORAddresses.
func (r *Reader) reachable() func(*selector.Relay) bool {
	name := "ReachableORAddresses"
	if r.Get(name) == "" {
		name = "ReachableAddresses"
	}
	var rules []firewallRule
	for item := range strings.SplitSeq(strings.Join(r.Options[name], ","), ",") {
		if item = strings.TrimSpace(item); item != "" {
			rule, err := parseFirewallRule(item)
			r.Check(name, err)
			rules = append(rules, rule)
		}
	}
	ipv4 := r.On("ClientUseIPv4")
	ipv6 := r.On("ClientUseIPv6") || !ipv4 || r.On("UseBridges")
	allows := func(a netip.AddrPort) bool {
		if !a.IsValid() || a.Addr().Is4() && !ipv4 || a.Addr().Is6() && !ipv6 {
			return false
		}
		for _, rule := range rules {
			if rule.lo <= a.Port() && a.Port() <= rule.hi && contains(rule.nets, a.Addr()) {
				return rule.accept
			}
		}
		return len(rules) == 0
	}
	return func(relay *selector.Relay) bool { return allows(relay.Addr) || allows(relay.IPv6) }
}

// parseFirewallRule reads "[accept|reject] address[/mask][:port[-port]]".
func parseFirewallRule(item string) (firewallRule, error) {
	bad := fmt.Errorf("%q is not an address pattern", item)
	words := strings.Fields(strings.ToLower(item))
	if len(words) == 1 {
		words = []string{"accept", words[0]}
	}
	verb, only6 := strings.CutSuffix(words[0], "6")
	if len(words) != 2 || verb != "accept" && verb != "reject" {
		return firewallRule{}, bad
	}
	rule, pattern := firewallRule{accept: verb == "accept", lo: 1, hi: 65535}, words[1]
	if i := strings.LastIndexByte(pattern, ':'); i > strings.LastIndexByte(pattern, ']') {
		if ports := pattern[i+1:]; ports != "*" {
			first, last, isRange := strings.Cut(ports, "-")
			if !isRange {
				last = first
			}
			lo, err1 := strconv.ParseUint(first, 10, 16)
			hi, err2 := strconv.ParseUint(last, 10, 16)
			if err1 != nil || err2 != nil {
				return firewallRule{}, bad
			}
			rule.lo, rule.hi = uint16(lo), uint16(hi)
		}
		pattern = pattern[:i]
	}
	if only6 && pattern == "*" {
		pattern = "*6"
	}
	if rule.nets = namedNets[pattern]; rule.nets == nil {
		prefix := parseMasked(pattern)
		if !prefix.IsValid() {
			return firewallRule{}, bad
		}
		// Tor ignores an IPv4 address after accept6 or reject6.
		if !only6 || prefix.Addr().Is6() {
			rule.nets = []netip.Prefix{prefix}
		}
	}
	return rule, nil
}

// parseMasked reads an address with an optional mask, in bits or dotted.
func parseMasked(s string) netip.Prefix {
	host, mask, masked := strings.Cut(s, "/")
	addr, _ := netip.ParseAddr(strings.Trim(host, "[]")) // a bad address makes a bad prefix
	if !masked {
		return netip.PrefixFrom(addr, addr.BitLen())
	}
	if dotted, err := netip.ParseAddr(mask); err == nil && dotted.Is4() {
		ones := 0
		for _, b := range dotted.As4() {
			ones += bits.OnesCount8(b)
		}
		return netip.PrefixFrom(addr, ones)
	}
	n, err := strconv.Atoi(mask)
	if err != nil {
		return netip.Prefix{}
	}
	return netip.PrefixFrom(addr, n)
}

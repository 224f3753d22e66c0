package torconf

import (
	"fmt"
	"net/netip"
	"strings"

	"github.com/waterfill/waterfill/internal/toraddr"
	"github.com/waterfill/waterfill/selector"
)

// reachable returns the test for first hops. Tor has already rewritten
// FascistFirewall and FirewallPorts as ReachableORAddresses.
func (r *Reader) reachable() func(*selector.Relay) bool {
	name := "ReachableORAddresses"
	if r.Get(name) == "" {
		name = "ReachableAddresses"
	}
	var rules []toraddr.Rule
	for item := range strings.SplitSeq(strings.Join(r.Options[name], ","), ",") {
		if item = strings.TrimSpace(item); item != "" {
			rule, err := toraddr.ParseRule(item)
			if err != nil {
				r.Check(name, fmt.Errorf("%q is not an address pattern: %w", item, err))
			}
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
			if rule.Matches(a) {
				return rule.Accept
			}
		}
		return len(rules) == 0
	}
	return func(relay *selector.Relay) bool { return allows(relay.Addr) || allows(relay.IPv6) }
}

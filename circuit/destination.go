package circuit

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/toraddr"
	"github.com/waterfill/waterfill/selector"
)

// target makes the checks that tor skips when a controller names the circuit,
// and returns what an exit must allow. Its errors do not name the destination.
func (c *config) target(host string, port uint16, resolve bool) (selector.Target, error) {
	host = strings.ToLower(host)
	addr, err := netip.ParseAddr(strings.Trim(host, "[]"))
	literal := err == nil
	switch {
	case strings.HasSuffix(host, ".exit"):
		return selector.Target{}, fmt.Errorf("%w: a .exit name", ErrForbidden)
	case resolve:
		return selector.Target{Kind: selector.TargetResolve}, nil
	case port == 0:
		return selector.Target{}, fmt.Errorf("%w: port 0", ErrForbidden)
	case slices.Contains(c.rejectPorts, port):
		return selector.Target{}, fmt.Errorf("%w: the port is in RejectPlaintextPorts", ErrForbidden)
	case c.rejectInternal && (literal && toraddr.IsInternal(addr) ||
		host == "localhost" || host == "local" || strings.HasSuffix(host, ".local")):
		return selector.Target{}, fmt.Errorf("%w: a private address (ClientRejectInternalAddresses)", ErrForbidden)
	case literal && addr.Is4():
		return selector.Target{Port: port, Kind: selector.TargetIPv4}, nil
	case literal || c.noIPv4:
		return selector.Target{Port: port, Kind: selector.TargetIPv6}, nil
	}
	return selector.Target{Port: port}, nil
}

// mappings are tor's lasting address mappings: MapAddress, MAPADDRESS and
// automapped names. Tor applies them only after a stream has its circuit, so
// we must foresee them: a name may stand for an onion service, or the reverse.
type mappings map[string]string

// parseMappings reads the value of address-mappings/all.
func parseMappings(text string) mappings {
	all := make(mappings)
	for line := range strings.Lines(strings.ToLower(text)) {
		if w := strings.Fields(line); len(w) == 3 && w[2] == "never" {
			all[w[0]] = w[1]
		}
	}
	return all
}

// rewrite returns the host that tor will connect to.
func (all mappings) rewrite(host string) string {
	host = strings.ToLower(host)
	// Tor makes two passes of at most 16 steps.
	for range 32 {
		next := all.step(host)
		if next == host {
			break
		}
		host = next
	}
	return host
}

func (all mappings) step(host string) string {
	if to, ok := all[host]; ok {
		return to
	}
	for domain, more := host, true; more; _, domain, more = strings.Cut(domain, ".") {
		if to, ok := all["*."+domain]; ok {
			if suffix, wild := strings.CutPrefix(to, "*."); wild {
				return strings.TrimSuffix(host, domain) + suffix
			}
			return to
		}
	}
	return host
}

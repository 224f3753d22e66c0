package toraddr

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"net/netip"
	"strconv"
	"strings"
)

// A Pattern is some addresses and a range of ports. The zero value matches nothing.
type Pattern struct {
	nets   []netip.Prefix
	lo, hi uint16
}

// Matches reports whether the pattern holds an address and its port.
func (p Pattern) Matches(a netip.AddrPort) bool {
	return p.lo <= a.Port() && a.Port() <= p.hi && contains(p.nets, a.Addr())
}

var wildcards = map[string][]netip.Prefix{
	"*":  prefixes("0.0.0.0/0", "::/0"),
	"*4": prefixes("0.0.0.0/0"),
	"*6": prefixes("::/0"),
}

// privateNets are what "private" means in a rule, which is not quite [IsInternal].
var privateNets = prefixes("0.0.0.0/8", "10.0.0.0/8", "127.0.0.0/8", "169.254.0.0/16", "172.16.0.0/12", "192.168.0.0/16",
	"::/8", "fc00::/7", "fe80::/10", "fec0::/10", "ff00::/8")

// ParsePattern reads "address[/mask][:port[-port]]", as tor_addr_parse_mask_ports
// does. The address is IPv4, IPv6 in brackets, or one of "*", "*4" and "*6".
func ParsePattern(text string) (p Pattern, err error) {
	ports := ""
	if i := strings.LastIndexByte(text, ':'); i > strings.LastIndexByte(text, ']') {
		text, ports = text[:i], text[i+1:]
	}
	host, mask, masked := strings.Cut(text, "/")
	if inner, ok := strings.CutPrefix(host, "["); ok && strings.HasSuffix(inner, "]") {
		host = inner[:len(inner)-1]
	} else if strings.Contains(host, ":") {
		return p, errors.New("an IPv6 address needs brackets")
	}
	if p.nets = wildcards[host]; p.nets != nil {
		if masked {
			return Pattern{}, errors.New("a wildcard takes no mask")
		}
		return p.withPorts(ports)
	}
	addr, err := netip.ParseAddr(host)
	if err != nil || addr.Zone() != "" {
		return p, errors.New("bad address")
	}
	length := addr.BitLen()
	if masked {
		if length = maskLength(addr, mask); length < 0 {
			return p, errors.New("bad mask")
		}
	}
	p.nets = []netip.Prefix{netip.PrefixFrom(addr, length)}
	return p.withPorts(ports)
}

// maskLength reads a mask, in bits or dotted. It is negative for a bad one.
func maskLength(addr netip.Addr, mask string) int {
	length, err := strconv.Atoi(mask)
	switch dotted, _ := netip.ParseAddr(mask); {
	case mask == "": // which tor reads as 0
	case dotted.Is4():
		var ok bool
		if length, ok = DottedMask(dotted); !ok {
			return -1
		}
	case err != nil || length < 0 || length > addr.BitLen():
		return -1
	}
	switch {
	case !addr.Is4In6():
		return length
	case length > 32 && length < 96:
		return -1
	}
	return 96 + length%32
}

// DottedMask returns the length of an IPv4 mask such as 255.255.0.0, and whether
// its ones all come first, as tor demands.
func DottedMask(mask netip.Addr) (length int, ok bool) {
	m := binary.BigEndian.Uint32(mask.AsSlice())
	length = bits.OnesCount32(m)
	return length, length == bits.LeadingZeros32(^m)
}

func (p Pattern) withPorts(ports string) (Pattern, error) {
	if ports == "" || ports == "*" {
		p.hi = math.MaxUint16
		return p, nil
	}
	first, last, isRange := strings.Cut(ports, "-")
	if !isRange {
		last = first
	}
	lo, errLo := strconv.ParseUint(first, 10, 16)
	hi, errHi := strconv.ParseUint(last, 10, 16)
	if errLo != nil || errHi != nil || lo > hi || isRange && hi == 0 {
		return Pattern{}, errors.New("bad port range")
	}
	p.lo, p.hi = uint16(lo), uint16(hi)
	return p, nil
}

// A Rule is one item of a list such as ReachableAddresses.
type Rule struct {
	Accept bool
	Pattern
}

// ParseRule reads a pattern, with "accept", "reject", "accept6" or "reject6" before it.
// Without one it accepts. After one, the pattern may also be "private:" and ports.
func ParseRule(item string) (r Rule, err error) {
	words := strings.Fields(strings.ToLower(item))
	if len(words) == 1 {
		words = []string{"accept", words[0]}
	} else if len(words) != 2 {
		return r, errors.New("want accept or reject, and one pattern")
	}
	verb, only6 := strings.CutSuffix(words[0], "6")
	if r.Accept = verb == "accept"; !r.Accept && verb != "reject" {
		return r, errors.New("want accept or reject before the pattern")
	}
	ports, private := strings.CutPrefix(words[1], "private:")
	if private {
		r.Pattern, err = Pattern{nets: privateNets}.withPorts(ports)
	} else {
		r.Pattern, err = ParsePattern(words[1])
	}
	// After accept6 or reject6, tor narrows "*" and ignores whatever else is not IPv6.
	if n := len(r.nets); only6 && n > 0 {
		if r.nets = r.nets[n-1:]; private || r.nets[0].Addr().Is4() {
			r.nets = nil
		}
	}
	return r, err
}

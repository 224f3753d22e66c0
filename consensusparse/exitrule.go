package consensusparse

import (
	"bytes"
	"math"
	"net/netip"
	"slices"

	"github.com/waterfill/waterfill/internal/toraddr"
)

// An ExitRule is one line of a full exit policy. The first that matches
// decides, and what none matches is accepted.
type ExitRule struct {
	Accept           bool
	Prefix           netip.Prefix // "*" is 0.0.0.0/0
	MinPort, MaxPort uint16
}

var everywhere = netip.PrefixFrom(netip.IPv4Unspecified(), 0)

func parseExitRule(accept bool, pattern []byte) (ExitRule, error) {
	host, ports := pattern, []byte("*")
	if i := bytes.LastIndexByte(pattern, ':'); i > bytes.LastIndexByte(pattern, ']') {
		host, ports = pattern[:i], pattern[i+1:]
	}
	prefix, ok := parsePrefix(host)
	r := portRange{1, math.MaxUint16}
	if ok && string(ports) != "*" {
		r, ok = parsePortRange(ports)
	}
	if !ok {
		return ExitRule{}, malformed("exit pattern", pattern)
	}
	return ExitRule{accept, prefix, r.lo, r.hi}, nil
}

func parsePrefix(b []byte) (netip.Prefix, bool) {
	if string(b) == "*" {
		return everywhere, true
	}
	host, mask, masked := cutByte(b, '/')
	addr, ok := parseIPv4(host)
	if n := len(host); n > 2 && host[0] == '[' && host[n-1] == ']' {
		var err error
		addr, err = netip.ParseAddr(string(host[1 : n-1]))
		ok = err == nil && addr.Is6()
	}
	length := addr.BitLen()
	if quad, isQuad := parseIPv4(mask); isQuad {
		n, isMask := toraddr.DottedMask(quad)
		length, ok = n, ok && isMask && addr.Is4()
	} else if masked {
		n, isLength := parseUint(mask, uint64(length))
		length, ok = int(n), ok && isLength
	}
	return netip.PrefixFrom(addr, length), ok
}

// privateNets do not count against a port, since nearly every exit rejects them.
var privateNets = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"), netip.MustParsePrefix("10.0.0.0/8"),
	netip.MustParsePrefix("127.0.0.0/8"), netip.MustParsePrefix("169.254.0.0/16"),
	netip.MustParsePrefix("172.16.0.0/12"), netip.MustParsePrefix("192.168.0.0/16"),
}

// summarize returns the ports that an authority would list as accepted: those
// for which a rule accepts every address before rules for more than two /8
// networks have rejected it.
//
// The ends of the rules cut the ports into segments. Walking all of a rule's
// segments would be quadratic, so rejected addresses are summed in a Fenwick
// tree, and a segment is passed over once an accepting rule has decided it.
func summarize(rules []ExitRule) []portRange {
	const mostRejected = 1 << 25
	rules = append(slices.Clip(rules), ExitRule{true, everywhere, 1, math.MaxUint16})
	var cuts []int // segment i is the ports from cuts[i] to cuts[i+1]-1
	for _, r := range rules {
		cuts = append(cuts, max(int(r.MinPort), 1), int(r.MaxPort)+1)
	}
	slices.Sort(cuts)
	cuts = slices.Compact(cuts)

	rejected := make(fenwick, len(cuts)+1)
	skip := make([]int, len(cuts)) // how far to jump over decided segments
	undecided := func(i int) int {
		for skip[i] != 0 {
			skip[i] += skip[i+skip[i]]
			i += skip[i]
		}
		return i
	}
	var accepted []portRange
	for _, r := range rules {
		from, _ := slices.BinarySearch(cuts, max(int(r.MinPort), 1))
		to, _ := slices.BinarySearch(cuts, int(r.MaxPort)+1)
		switch {
		case !r.Prefix.Addr().Is4():
		case r.Accept && r.Prefix.Bits() == 0:
			for i := undecided(from); i < to; i = undecided(i) {
				if skip[i] = 1; rejected.at(i) <= mostRejected {
					accepted = append(accepted, portRange{uint16(cuts[i]), uint16(cuts[i+1] - 1)})
				}
			}
		case !r.Accept && !slices.Contains(privateNets, r.Prefix):
			n := int64(1) << (32 - r.Prefix.Bits())
			rejected.addFrom(from, n)
			rejected.addFrom(to, -n)
		}
	}
	return mergeRanges(accepted)
}

// A fenwick is an array that can add to all elements from an index on.
type fenwick []int64

func (f fenwick) addFrom(i int, n int64) {
	for i++; i < len(f); i += i & -i {
		f[i] += n
	}
}

func (f fenwick) at(i int) (n int64) {
	for i++; i > 0; i -= i & -i {
		n += f[i]
	}
	return n
}

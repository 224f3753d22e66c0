package consensusparse

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"math"
	"slices"
	"strconv"
)

// A Policy is a summary of an exit policy: the ports that a relay accepts for
// most addresses. The zero value rejects every port. Two policies are == if
// they accept the same ports, however they were written.
type Policy struct {
	// The accepted ranges, rising and with gaps between them: the first and
	// the last port of each, big-endian. A string, to be immutable and comparable.
	ranges string
}

type portRange struct{ lo, hi uint16 }

const rangeSize = 4

// ParsePolicy reads a summary such as "accept 80,443,1000-2000".
func ParsePolicy(s string) (Policy, error) {
	var p policyParser
	return p.parse(skipSpace([]byte(s)))
}

// Allows reports whether the policy accepts port. None accepts port 0.
func (p Policy) Allows(port uint16) bool {
	lo, hi := 0, len(p.ranges)/rangeSize
	for lo < hi {
		mid := int(uint(lo+hi) / 2)
		switch r := p.at(mid); {
		case port < r.lo:
			hi = mid
		case port > r.hi:
			lo = mid + 1
		default:
			return true
		}
	}
	return false
}

func (p Policy) at(i int) portRange {
	s := p.ranges[i*rangeSize:][:rangeSize]
	return portRange{uint16(s[0])<<8 | uint16(s[1]), uint16(s[2])<<8 | uint16(s[3])}
}

// RejectsAll reports whether the policy accepts no port.
func (p Policy) RejectsAll() bool { return p.ranges == "" }

// String returns the summary as an authority writes it: the list of accepted
// or of rejected ports, whichever is shorter.
func (p Policy) String() string {
	accepted := make([]portRange, len(p.ranges)/rangeSize)
	for i := range accepted {
		accepted[i] = p.at(i)
	}
	accept, reject := formatPorts(accepted), formatPorts(appendGaps(nil, accepted))
	if accept == "" || reject != "" && len(reject) < len(accept) {
		return "reject " + reject
	}
	return "accept " + accept
}

// MarshalText implements [encoding.TextMarshaler].
func (p Policy) MarshalText() ([]byte, error) { return []byte(p.String()), nil }

// UnmarshalText implements [encoding.TextUnmarshaler].
func (p *Policy) UnmarshalText(b []byte) (err error) {
	*p, err = ParsePolicy(string(b))
	return err
}

func formatPorts(ranges []portRange) string {
	var b []byte
	for i, r := range ranges {
		if i > 0 {
			b = append(b, ',')
		}
		b = strconv.AppendUint(b, uint64(r.lo), 10)
		if r.hi != r.lo {
			b = strconv.AppendUint(append(b, '-'), uint64(r.hi), 10)
		}
	}
	return string(b)
}

// appendGaps appends the ports that are not in ranges, which are merged.
func appendGaps(dst, ranges []portRange) []portRange {
	next := 1
	for _, r := range ranges {
		if int(r.lo) > next {
			dst = append(dst, portRange{uint16(next), r.lo - 1})
		}
		next = int(r.hi) + 1
	}
	if next <= math.MaxUint16 {
		dst = append(dst, portRange{uint16(next), math.MaxUint16})
	}
	return dst
}

// mergeRanges sorts ranges in place, and joins those that overlap or touch.
func mergeRanges(ranges []portRange) []portRange {
	slices.SortFunc(ranges, func(a, b portRange) int { return cmp.Compare(a.lo, b.lo) })
	merged := ranges[:0]
	for _, r := range ranges {
		if n := len(merged); n > 0 && int(r.lo) <= int(merged[n-1].hi)+1 {
			merged[n-1].hi = max(merged[n-1].hi, r.hi)
		} else {
			merged = append(merged, r)
		}
	}
	return merged
}

// A policyParser keeps its buffers from one policy to the next.
type policyParser struct {
	listed, gaps []portRange
	packed       []byte
	strings      arena
}

func (p *policyParser) parse(args []byte) (Policy, error) {
	verb, rest := cutWord(args)
	if string(verb) != "accept" && string(verb) != "reject" {
		return Policy{}, malformed("policy", args)
	}
	p.listed = p.listed[:0]
	for item := range bytes.SplitSeq(firstWord(rest), []byte(",")) {
		if len(item) == 0 || classes[item[0]]&classDigit == 0 {
			continue // tor keeps these free for extensions
		}
		r, ok := parsePortRange(item)
		if !ok || r.lo == 0 {
			return Policy{}, malformed("port range", item)
		}
		p.listed = append(p.listed, r)
	}
	if len(p.listed) == 0 {
		return Policy{}, malformed("policy", args)
	}
	accepted := mergeRanges(p.listed)
	if string(verb) == "reject" {
		p.gaps = appendGaps(p.gaps[:0], accepted)
		accepted = p.gaps
	}
	return p.pack(accepted), nil
}

func (p *policyParser) pack(merged []portRange) Policy {
	p.packed = p.packed[:0]
	for _, r := range merged {
		p.packed = binary.BigEndian.AppendUint32(p.packed, uint32(r.lo)<<16|uint32(r.hi))
	}
	return Policy{p.strings.string(p.packed)}
}

func parsePortRange(b []byte) (portRange, bool) {
	first, last, isRange := cutByte(b, '-')
	lo, ok := parsePort(first)
	if !isRange {
		return portRange{lo, lo}, ok
	}
	hi, ok2 := parsePort(last)
	return portRange{lo, hi}, ok && ok2 && lo <= hi
}

package torgeoip

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
)

// maxRanges is about twenty times what tor's two files hold together.
const maxRanges = 16 << 20

// Ranges map ranges of addresses to values. Call Add for each, then Sort, then Find.
type Ranges[V comparable] struct {
	v4 table[[4]byte, V]
	v6 table[[16]byte, V]
	// starts has, for each IPv4 /16 and for the end, the first range that does not begin below it.
	starts []int32
}

func (r *Ranges[V]) len() int { return len(r.v4) + len(r.v6) }

// Add takes the first and the last address of a range, both of one family.
func (r *Ranges[V]) Add(low, high netip.Addr, value V) error {
	switch {
	case high.Less(low):
		return fmt.Errorf("the range from %v to %v ends before it starts", low, high)
	case r.len() >= maxRanges:
		return fmt.Errorf("more than %d ranges", maxRanges)
	case low.Is4():
		if len(r.v4) == cap(r.v4) {
			r.v4 = slices.Grow(r.v4, len(r.v4)) // append alone would copy tor's table five times over
		}
		r.v4 = append(r.v4, span[[4]byte, V]{low.As4(), high.As4(), value})
	default:
		r.v6 = append(r.v6, span[[16]byte, V]{low.As16(), high.As16(), value})
	}
	return nil
}

// Sort makes the ranges ready for Find.
func (r *Ranges[V]) Sort() {
	r.v4.sort()
	r.v6.sort()
	r.starts = make([]int32, 1<<16+1)
	for _, s := range r.v4 {
		r.starts[int(binary.BigEndian.Uint16(s.low[:]))+1]++
	}
	for i := 1; i < len(r.starts); i++ {
		r.starts[i] += r.starts[i-1]
	}
}

// Find returns the value of the range that holds addr, or the zero value. A range
// is taken to end where the next begins, if not before.
func (r *Ranges[V]) Find(addr netip.Addr) (value V) {
	switch addr = addr.Unmap(); {
	case addr.Is4() && len(r.v4) > 0:
		a := addr.As4()
		subnet := int(binary.BigEndian.Uint16(a[:]))
		return r.v4[max(0, r.starts[subnet]-1):r.starts[subnet+1]].find(a)
	case addr.Is6():
		return r.v6.find(addr.As16())
	}
	return value
}

// ParseAddr reads an address, or the integer that stands for an IPv4 address.
// It returns the zero Addr for anything else.
func ParseAddr(s string) netip.Addr {
	if strings.IndexByte(s, '.') >= 0 || strings.IndexByte(s, ':') >= 0 {
		addr, _ := netip.ParseAddr(s)
		return addr
	}
	n, err := strconv.ParseUint(s, 10, 32)
	if err != nil {
		return netip.Addr{}
	}
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], uint32(n))
	return netip.AddrFrom4(b)
}

// Addresses are kept as bare bytes: a table of netip.Addr would be five times
// the size, and full of pointers for the collector to scan.
type address interface{ [4]byte | [16]byte }

type span[A address, V comparable] struct {
	low, high A
	value     V
}

type table[A address, V comparable] []span[A, V]

func compare[A address](a, b A) int {
	for i := range len(a) {
		if a[i] != b[i] {
			return int(a[i]) - int(b[i])
		}
	}
	return 0
}

func (t table[A, V]) sort() {
	slices.SortFunc(t, func(a, b span[A, V]) int { return compare(a.low, b.low) })
}

func (t table[A, V]) find(addr A) (value V) {
	i, exact := slices.BinarySearchFunc(t, addr, func(s span[A, V], addr A) int { return compare(s.low, addr) })
	if !exact {
		i--
	}
	if i < 0 || compare(addr, t[i].high) > 0 {
		return value
	}
	return t[i].value
}

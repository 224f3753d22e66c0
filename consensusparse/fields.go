package consensusparse

import (
	"bytes"
	"encoding/hex"
	"math"
	"net/netip"
	"strings"
)

// The functions here read single arguments. They work on bytes, because the
// standard library's take strings, which would cost an allocation each.

type class uint8

const (
	classDigit class = 1 << iota
	classAlnum
	classBase64
)

var classes = func() (t [256]class) {
	for c := range t {
		switch {
		case '0' <= c && c <= '9':
			t[c] = classDigit | classAlnum | classBase64
		case 'a' <= c && c <= 'z', 'A' <= c && c <= 'Z':
			t[c] = classAlnum | classBase64
		case c == '+', c == '/', c == '=':
			t[c] = classBase64
		}
	}
	return t
}()

func all(b []byte, want class) bool {
	for _, c := range b {
		want &= classes[c]
	}
	return want != 0
}

func hasPrefix(b []byte, prefix string) bool {
	return len(b) >= len(prefix) && string(b[:len(prefix)]) == prefix
}

func isSpace(c byte) bool { return c == ' ' || c == '\t' }

func skipSpace(b []byte) []byte {
	for len(b) > 0 && isSpace(b[0]) {
		b = b[1:]
	}
	return b
}

func trimSpace(b []byte) []byte { return bytes.Trim(b, " \t") }

// cutWord splits off the first argument of b, and the space after it.
func cutWord(b []byte) (word, rest []byte) {
	for i, c := range b {
		if c <= ' ' && isSpace(c) {
			return b[:i], skipSpace(b[i+1:])
		}
	}
	return b, nil
}

// cutSized is cutWord for an argument that should be n bytes long, and is
// faster. The word may hold a space, so the caller must check all of it.
func cutSized(b []byte, n int) (word, rest []byte) {
	if len(b) > n && b[n] == ' ' {
		return b[:n], skipSpace(b[n+1:])
	} else if len(b) == n {
		return b, nil
	}
	return cutWord(b)
}

func firstWord(b []byte) []byte {
	word, _ := cutWord(b)
	return word
}

// words iterates over the arguments in b.
func words(b []byte) func(yield func([]byte) bool) {
	return func(yield func([]byte) bool) {
		for rest := b; len(rest) > 0; {
			var word []byte
			if word, rest = cutWord(rest); !yield(word) {
				return
			}
		}
	}
}

func cutByte(b []byte, sep byte) (before, after []byte, found bool) {
	if i := bytes.IndexByte(b, sep); i >= 0 {
		return b[:i], b[i+1:], true
	}
	return b, nil, false
}

// parseUint reads a decimal number of at most limit, which is below 2^60.
func parseUint(b []byte, limit uint64) (uint64, bool) {
	var n uint64
	for _, c := range b {
		if n = n*10 + uint64(c-'0'); c-'0' > 9 || n > limit {
			return 0, false
		}
	}
	return n, len(b) > 0
}

func parseInt32(b []byte) (int32, bool) {
	if len(b) > 0 && b[0] == '-' {
		n, ok := parseUint(b[1:], -math.MinInt32)
		return int32(-int64(n)), ok
	}
	n, ok := parseUint(b, math.MaxInt32)
	return int32(n), ok
}

func parsePort(b []byte) (uint16, bool) {
	n, ok := parseUint(b, math.MaxUint16)
	return uint16(n), ok
}

// endWord returns what follows the argument b[:n], if that is a whole one.
func endWord(b []byte, n int) (rest []byte, ok bool) {
	if n == len(b) {
		return nil, true
	}
	return skipSpace(b[n+1:]), isSpace(b[n])
}

// cutPort is parsePort for the first argument of b, in one pass.
func cutPort(b []byte) (port uint16, rest []byte, ok bool) {
	n, i := 0, 0
	for ; i < len(b) && b[i]-'0' <= 9 && n <= math.MaxUint16; i++ {
		n = n*10 + int(b[i]-'0')
	}
	rest, ok = endWord(b, i)
	return uint16(n), rest, ok && i > 0 && n <= math.MaxUint16
}

const maxNickname = 19

func isNickname(b []byte) bool { return len(b) >= 1 && len(b) <= maxNickname && all(b, classAlnum) }

func cutNickname(b []byte) (name, rest []byte, ok bool) {
	n := 0
	for n < len(b) && classes[b[n]]&classAlnum != 0 {
		n++
	}
	rest, ok = endWord(b, n)
	return b[:n], rest, ok && n >= 1 && n <= maxNickname
}

func parseIPv4(b []byte) (netip.Addr, bool) {
	addr, _, ok := cutIPv4(b)
	return addr, ok && len(firstWord(b)) == len(b)
}

// cutIPv4 reads a dotted quad. Like tor, it refuses leading zeros.
func cutIPv4(b []byte) (_ netip.Addr, rest []byte, ok bool) {
	var addr [4]byte
	i := 0
	for part := range addr {
		if part > 0 {
			if i == len(b) || b[i] != '.' {
				return netip.Addr{}, nil, false
			}
			i++
		}
		n, start := 0, i
		for ; i < len(b) && b[i]-'0' <= 9 && i-start < 3; i++ {
			n = n*10 + int(b[i]-'0')
		}
		if i == start || n > 255 || b[start] == '0' && i > start+1 {
			return netip.Addr{}, nil, false
		}
		addr[part] = byte(n)
	}
	rest, ok = endWord(b, i)
	return netip.AddrFrom4(addr), rest, ok
}

// parseIPv6Port reads "[address]:port". Anything else gives the zero value,
// as tor passes over the addresses that it cannot use.
func parseIPv6Port(b []byte, scratch *arena) netip.AddrPort {
	if !hasPrefix(b, "[") {
		return netip.AddrPort{}
	}
	ap, err := netip.ParseAddrPort(scratch.string(b))
	if err != nil || ap.Addr().Zone() != "" {
		return netip.AddrPort{}
	}
	return ap
}

// base64Values has the value of each base64 digit, and -1 for other bytes.
var base64Values = func() (t [256]int8) {
	for c := range t {
		t[c] = int8(strings.IndexByte("ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/", byte(c)))
	}
	return t
}()

// decodeBase64 fills dst, of 20 or 32 bytes, from b with or without padding.
// At these lengths it is much faster than package base64.
func decodeBase64(dst, b []byte) bool {
	if len(b) > 0 && b[len(b)-1] == '=' {
		b = b[:len(b)-1]
	}
	if len(b) != len(dst)/3*4+3 {
		return false
	}
	value := func(c byte) int32 { return int32(base64Values[c]) }
	var bad int32 // negative after any byte that is not a digit
	for ; len(b) >= 4 && len(dst) >= 3; b, dst = b[4:], dst[3:] {
		v := value(b[0])<<18 | value(b[1])<<12 | value(b[2])<<6 | value(b[3])
		dst[0], dst[1], dst[2] = byte(v>>16), byte(v>>8), byte(v)
		bad |= v
	}
	v := value(b[0])<<12 | value(b[1])<<6 | value(b[2])
	dst[0], dst[1] = byte(v>>10), byte(v>>2)
	return bad|v >= 0
}

func decodeHex(f *Fingerprint, b []byte) bool {
	if len(b) != 2*len(f) {
		return false
	}
	_, err := hex.Decode(f[:], b)
	return err == nil
}

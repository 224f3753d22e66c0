package consensusparse

import (
	"bytes"
	"encoding/base64"
	"math/rand/v2"
	"net/netip"
	"strconv"
	"strings"
	"testing"
	"time"
)

// The readers of single arguments must agree with the standard library, on
// good values and on those with a byte changed, added or removed.
func TestFieldsAgreeWithTheStandardLibrary(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	damage := func(s string) string {
		const alphabet = "0123456789Az.-:/_\x00\xff"
		i, c := rng.IntN(len(s)), alphabet[rng.IntN(len(alphabet)):][:1]
		return []string{s, s[:i] + c + s[i+1:], s[:i] + c + s[i:], s[:i] + s[i+1:]}[rng.IntN(4)]
	}
	for range 20_000 {
		raw := make([]byte, []int{20, 32}[rng.IntN(2)])
		for i := range raw {
			raw[i] = byte(rng.Uint32())
		}

		s := damage(base64.RawStdEncoding.EncodeToString(raw))
		got := make([]byte, len(raw))
		want, err := base64.RawStdEncoding.DecodeString(s)
		if ok := decodeBase64(got, []byte(s)); ok != (err == nil && len(want) == len(got)) || ok && !bytes.Equal(got, want) {
			t.Fatalf("decodeBase64(%q) = %x, %v", s, got, ok)
		}

		s = damage(netip.AddrFrom4([4]byte(raw)).String())
		wantAddr, err := netip.ParseAddr(s)
		if addr, ok := parseIPv4([]byte(s)); ok != (err == nil) || ok && addr != wantAddr {
			t.Fatalf("parseIPv4(%q) = %v, %v", s, addr, ok)
		}

		s = damage(strconv.Itoa(int(int32(rng.Uint32()))))
		wantInt, err := strconv.ParseInt(s, 10, 32)
		if n, ok := parseInt32([]byte(s)); ok != (err == nil) || ok && int64(n) != wantInt {
			t.Fatalf("parseInt32(%q) = %v, %v", s, n, ok)
		}

		s = damage(time.Unix(rng.Int64N(1<<32), 0).UTC().Format(time.DateTime))
		wantTime, err := time.Parse(time.DateTime, s)
		if strings.HasSuffix(s, ":60") {
			continue // tor allows a leap second
		}
		wantOK := err == nil && len(s) == len(time.DateTime) && wantTime.Year() >= 1970
		if at, err := parseTime([]byte(s)); wantOK != (err == nil) || wantOK && !at.Equal(wantTime) {
			t.Fatalf("parseTime(%q) = %v, %v", s, at, err)
		}
	}
}

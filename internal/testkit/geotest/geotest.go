// Package geotest writes small country and AS databases for tests. Each
// function takes prefixes such as "11.0.0.0/16", which must not overlap, and
// returns the path of a temporary file.
package geotest

import (
	"encoding/binary"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
)

// Countries writes a file in tor's geoip format.
func Countries(tb testing.TB, codes map[string]string) string {
	tb.Helper()
	var text []byte
	for _, key := range slices.Sorted(maps.Keys(codes)) {
		prefix := netip.MustParsePrefix(key).Masked()
		low, high := prefix.Addr().AsSlice(), prefix.Addr().AsSlice()
		for bit := prefix.Bits(); bit < 8*len(high); bit++ {
			high[bit/8] |= 0x80 >> (bit % 8)
		}
		if prefix.Addr().Is4() {
			text = fmt.Appendf(text, "%d,%d,%s\n", binary.BigEndian.Uint32(low), binary.BigEndian.Uint32(high), codes[key])
		} else {
			text = fmt.Appendf(text, "%s,%s,%s\n", prefix.Addr(), netip.AddrFrom16([16]byte(high)), codes[key])
		}
	}
	return write(tb, "geoip", text)
}

// MaxMindCountries writes a database like GeoLite2-Country.
func MaxMindCountries(tb testing.TB, codes map[string]string) string {
	tb.Helper()
	records := map[string]value{}
	for prefix, code := range codes {
		records[prefix] = object(str("country"), object(str("iso_code"), str(code)))
	}
	return write(tb, "country.mmdb", database("Test-Country", records))
}

// ASes writes a database like GeoLite2-ASN, in which AS 7 is named "Network 7".
func ASes(tb testing.TB, numbers map[string]uint32) string {
	tb.Helper()
	records := map[string]value{}
	for prefix, n := range numbers {
		records[prefix] = object(
			str("autonomous_system_number"), number(n),
			str("autonomous_system_organization"), str(fmt.Sprint("Network ", n)))
	}
	return write(tb, "asn.mmdb", database("Test-ASN", records))
}

func write(tb testing.TB, name string, data []byte) string {
	tb.Helper()
	path := filepath.Join(tb.TempDir(), name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// A value is a field in MaxMind's encoding: three bits of type, five of size,
// and the payload.
type value []byte

func str(s string) value {
	if len(s) < 29 {
		return append(value{2<<5 | byte(len(s))}, s...)
	}
	return append(value{2<<5 | 29, byte(len(s) - 29)}, s...)
}

func short(n byte) value    { return value{5<<5 | 1, n} }
func number(n uint32) value { return binary.BigEndian.AppendUint32(value{6<<5 | 4}, n) }

func object(keysAndValues ...value) value {
	return append(value{7<<5 | byte(len(keysAndValues)/2)}, slices.Concat(keysAndValues...)...)
}

// database lays out a binary trie over IPv6 addresses, with IPv4 under ::/96.
func database(kind string, records map[string]value) []byte {
	// A link is 0 for nothing, a node's index, or -1 less the offset of a record.
	nodes := [][2]int{{}}
	var data []byte
	for _, key := range slices.Sorted(maps.Keys(records)) {
		prefix := netip.MustParsePrefix(key)
		pad := 128 - prefix.Addr().BitLen()
		addr := append(make([]byte, pad/8), prefix.Addr().AsSlice()...)
		side := func(bit int) byte { return addr[bit/8] >> (7 - bit%8) & 1 }
		node, last := 0, pad+prefix.Bits()-1
		for bit := range last {
			if nodes[node][side(bit)] == 0 {
				nodes = append(nodes, [2]int{})
				nodes[node][side(bit)] = len(nodes) - 1
			}
			node = nodes[node][side(bit)]
		}
		nodes[node][side(last)] = -1 - len(data)
		data = append(data, records[key]...)
	}
	const separator = 16
	var trie []byte
	for _, node := range nodes {
		for _, link := range node {
			if link == 0 {
				link = len(nodes)
			} else if link < 0 {
				link = len(nodes) + separator - 1 - link
			}
			trie = binary.BigEndian.AppendUint32(trie, uint32(link))
		}
	}
	return slices.Concat(trie, make([]byte, separator), data, []byte("\xab\xcd\xefMaxMind.com"), object(
		str("binary_format_major_version"), short(2),
		str("database_type"), str(kind),
		str("ip_version"), short(6),
		str("node_count"), number(uint32(len(nodes))),
		str("record_size"), short(32)))
}

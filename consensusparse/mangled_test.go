package consensusparse_test

import (
	"bytes"
	"encoding/binary"
	"errors"
	"reflect"
	"strings"
	"testing"
	"unicode/utf16"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
)

func crlf(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }

func getinfo(s string) string { return crlf("250+some/key=\n" + s + ".\n250 OK\n") }

func toUTF16(s string, order binary.AppendByteOrder) string {
	var b []byte
	for _, u := range utf16.Encode([]rune(s)) {
		b = order.AppendUint16(b, u)
	}
	return string(b)
}

// manglings are the ways in which documents reach us.
var manglings = map[string]func(string) string{
	"annotation":       func(s string) string { return "@type something 1.0\n" + s },
	"CRLF":             crlf,
	"annotated CRLF":   func(s string) string { return "@type something 1.0\n" + crlf(s) },
	"BOM":              func(s string) string { return "\uFEFF" + s },
	"no final newline": func(s string) string { return strings.TrimSuffix(s, "\n") },
	"no final CRLF":    func(s string) string { return strings.TrimSuffix(crlf(s), "\r\n") },
	"blank lines":      func(s string) string { return "\n" + s + "\n \t\n" },
	"PowerShell":       func(s string) string { return toUTF16("\uFEFF"+crlf(s), binary.LittleEndian) },
	"UTF-16BE":         func(s string) string { return toUTF16("\uFEFF"+s, binary.BigEndian) },
	"UTF-16, no BOM":   func(s string) string { return toUTF16(s, binary.LittleEndian) },
	"GETINFO":          getinfo,
	"GETINFO as text":  func(s string) string { return crlf(getinfo(s)) },
	"whole session": func(s string) string {
		return toUTF16("\uFEFF250 OK\r\n"+getinfo(s)+"250 closing connection\r\n", binary.LittleEndian)
	},
}

// testManglings compares whole results, and so also the digests that
// signatures are checked against.
func testManglings(t *testing.T, consensus, microdescs, servers, certs []byte) {
	c := parse(t, consensus)
	m := parseAll(t, cp.ParseMicrodescriptors, microdescs)
	s := parseAll(t, cp.ParseServerDescriptors, servers)
	k := parseAll(t, cp.ParseCertificates, certs)
	for name, mangle := range manglings {
		t.Run(name, func(t *testing.T) {
			if !reflect.DeepEqual(parse(t, mangle(string(consensus))), c) {
				t.Error("the consensus differs")
			}
			if !reflect.DeepEqual(parseAll(t, cp.ParseMicrodescriptors, []byte(mangle(string(microdescs)))), m) {
				t.Error("the microdescriptors differ")
			}
			if !reflect.DeepEqual(parseAll(t, cp.ParseServerDescriptors, []byte(mangle(string(servers)))), s) {
				t.Error("the server descriptors differ")
			}
			if !reflect.DeepEqual(parseAll(t, cp.ParseCertificates, []byte(mangle(string(certs)))), k) {
				t.Error("the certificates differ")
			}
		})
	}
}

func TestMangledFiles(t *testing.T) {
	n := docgen.Random(4, 30)
	n.Authorities = docgen.Authorities(1)
	servers := bytes.ReplaceAll(n.ServerDescriptors(), []byte("\npublished "), []byte("\ncontact Zoë 🧅\r\npublished "))
	testManglings(t, n.Consensus(), n.Microdescriptors(), servers, n.Certificates())
}

func TestMangledRealFiles(t *testing.T) {
	if race.Enabled {
		t.Skip("slow, and nothing in it is concurrent")
	}
	// UTF-16 cannot carry the few contact lines that are not UTF-8.
	servers := bytes.ToValidUTF8(readReal(t, "server-descriptors-2014-12-08"), nil)
	testManglings(t, readReal(t, "2026-06-27-04", "cached-microdesc-consensus"),
		readReal(t, "2026-06-27-04", "cached-microdescs.new"), servers, readReal(t, "2026-06-27-04", "cached-certs"))
}

func TestLineNumbersSurviveMangling(t *testing.T) {
	text := "250 OK\r\n" + getinfo(edit(t, sample, "r beta", "r be_ta"))
	_, err := cp.ParseConsensus([]byte(toUTF16("\uFEFF"+text, binary.LittleEndian)))
	wantFault(t, err, text, "be_ta", "nickname")
}

func TestBrokenWrappers(t *testing.T) {
	microdescs := string(docgen.Random(1, 8).Microdescriptors())
	wide := toUTF16("\uFEFF"+microdescs, binary.LittleEndian)
	for _, text := range []string{"250+md/all=\n" + microdescs, wide[:len(wide)-1]} {
		if ds, _, err := cp.ParseMicrodescriptors([]byte(text)); !errors.Is(err, cp.ErrTruncated) || ds != nil {
			t.Errorf("got %d descriptors and %v, want ErrTruncated", len(ds), err)
		}
	}
	if _, _, err := cp.ParseMicrodescriptors([]byte(strings.ReplaceAll(microdescs, "\n", "\r"))); err == nil || !strings.Contains(err.Error(), "CR") {
		t.Errorf("with bare carriage returns: got %v", err)
	}
	const refusal = "250 OK\r\n551 Could not open cached consensus.\r\n"
	_, err := cp.ParseConsensus([]byte(refusal))
	wantFault(t, err, refusal, "551", "Could not open")
}

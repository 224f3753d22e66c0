package consensusparse_test

import (
	"errors"
	"os"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func parse[T string | []byte](tb testing.TB, text T) *cp.Consensus {
	tb.Helper()
	c, err := cp.ParseConsensus([]byte(text))
	if err != nil {
		tb.Fatal(err)
	}
	return c
}

// parseAll fails the test if any document is skipped.
func parseAll[T *cp.Descriptor | *cp.Certificate](tb testing.TB, f func([]byte) ([]T, []*cp.ParseError, error), text []byte) []T {
	tb.Helper()
	docs, skipped, err := f(text)
	if err != nil || len(skipped) > 0 {
		tb.Fatalf("error %v, skipped %v", err, skipped)
	}
	return docs
}

func load(tb testing.TB, name string) *cp.Directory {
	tb.Helper()
	d, err := cp.Load(name)
	if err != nil {
		tb.Fatal(err)
	}
	return d
}

func policy(tb testing.TB, s string) cp.Policy {
	tb.Helper()
	p, err := cp.ParsePolicy(s)
	if err != nil {
		tb.Fatal(err)
	}
	return p
}

func readReal(tb testing.TB, elem ...string) []byte {
	tb.Helper()
	b, err := os.ReadFile(tordata.Path(tb, elem...))
	if err != nil {
		tb.Fatal(err)
	}
	return b
}

// edit replaces the first occurrence of old, which must exist.
func edit(tb testing.TB, text, old, replacement string) string {
	tb.Helper()
	if !strings.Contains(text, old) {
		tb.Fatalf("the document has no %q", old)
	}
	return strings.Replace(text, old, replacement, 1)
}

// wantFault checks that err names the cause, and the line of text that holds at.
func wantFault(tb testing.TB, err error, text, at, cause string) {
	tb.Helper()
	pe, ok := errors.AsType[*cp.ParseError](err)
	if !ok {
		tb.Fatalf("got %v, want a ParseError about %q", err, cause)
	}
	lines := strings.Split(text, "\n")
	if pe.Line < 1 || pe.Line > len(lines) || !strings.Contains(lines[pe.Line-1], at) {
		tb.Errorf("%v: want the line that holds %q", err, at)
	}
	if !strings.Contains(err.Error(), cause) {
		tb.Errorf("%v: want it to say %q", err, cause)
	}
}

// upTo returns the text before the first marker, and from returns the rest.
func upTo(text, marker string) string {
	before, _, _ := strings.Cut(text, marker)
	return before
}

func from(text, marker string) string { return text[len(upTo(text, marker)):] }

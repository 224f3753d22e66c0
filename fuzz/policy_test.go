package fuzz

import (
	"regexp"
	"strconv"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
)

// FuzzPolicy checks a summary against a twin that keeps the list as written,
// and that it survives a round trip through String.
func FuzzPolicy(f *testing.F) {
	for _, seed := range []string{
		"accept 80,443", "reject 1-65535", "accept 1-65535", "reject 25,119,135-139", "accept 9-20,1-10,21,65535 surplus",
		"reject 1-100,5-6", "accept 0", "accept 2-1", "reject 65536", "accept 1,,x,2", "accept", "permit 1",
	} {
		f.Add(seed, uint16(80))
	}
	f.Fuzz(func(t *testing.T, text string, port uint16) {
		got, err := cp.ParsePolicy(text)
		if err == nil {
			if again, err := cp.ParsePolicy(got.String()); err != nil || again != got {
				t.Fatalf("%q does not read back: %v, %v", got, again, err)
			}
		}
		if strings.ContainsFunc(text, func(r rune) bool { return r < ' ' && r != '\t' }) {
			return
		}
		accept, spans, ok := slowPolicy(text)
		if ok != (err == nil) {
			t.Fatalf("the twin says valid=%v, the parser %v", ok, err)
		}
		allowsAny := false
		for _, p := range edges(spans, int(port)) {
			listed := false
			for _, s := range spans {
				listed = listed || s.holds(p)
			}
			want := ok && p != 0 && listed == accept
			if allowsAny = allowsAny || want; got.Allows(uint16(p)) != want {
				t.Fatalf("Allows(%d) = %v", p, !want)
			}
		}
		if got.RejectsAll() == allowsAny {
			t.Fatalf("RejectsAll() = %v", allowsAny)
		}
	})
}

type span struct{ low, high int }

func (s span) holds(port int) bool { return s.low <= port && port <= s.high }

// edges returns every port at which a verdict could change, and one more.
func edges(spans []span, port int) []int {
	ports := []int{port, 0, 1, 65535}
	for _, s := range spans {
		ports = append(ports, max(s.low-1, 0), s.low, s.high, min(s.high+1, 65535))
	}
	return ports
}

var portRange = regexp.MustCompile(`^(\d+)(?:-(\d+))?$`)

func slowSpan(item string) (span, bool) {
	match := portRange.FindStringSubmatch(item)
	if match == nil {
		return span{}, false
	}
	if match[2] == "" {
		match[2] = match[1]
	}
	low, errLow := strconv.ParseUint(match[1], 10, 16)
	high, errHigh := strconv.ParseUint(match[2], 10, 16)
	return span{int(low), int(high)}, errLow == nil && errHigh == nil && low <= high
}

func slowPolicy(text string) (accept bool, spans []span, ok bool) {
	words := fields(text)
	if len(words) < 2 || words[0] != "accept" && words[0] != "reject" {
		return false, nil, false
	}
	for item := range strings.SplitSeq(words[1], ",") {
		if item == "" || item[0] < '0' || item[0] > '9' {
			continue // left free for extensions
		}
		s, ok := slowSpan(item)
		if !ok || s.low == 0 {
			return false, nil, false
		}
		spans = append(spans, s)
	}
	return words[0] == "accept", spans, len(spans) > 0
}

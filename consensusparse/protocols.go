package consensusparse

import (
	"strconv"
	"strings"
)

// Protocols is a list of subprotocol versions, such as "Link=1-5 Relay=1,3".
// It is empty if the line is absent.
type Protocols string

// Supports reports whether the list holds a version of a subprotocol.
func (p Protocols) Supports(name string, version int) bool {
	for item := range strings.FieldsSeq(string(p)) {
		n, versions, _ := strings.Cut(item, "=")
		if n != name {
			continue
		}
		for r := range strings.SplitSeq(versions, ",") {
			if lo, hi, ok := parseVersionRange(r); ok && lo <= int64(version) && int64(version) <= hi {
				return true
			}
		}
	}
	return false
}

func parseVersionRange(s string) (lo, hi int64, ok bool) {
	if s == "" {
		return 0, 0, false
	}
	first, last, isRange := strings.Cut(s, "-")
	if !isRange {
		last = first
	}
	a, errA := strconv.ParseUint(first, 10, 32)
	b, errB := strconv.ParseUint(last, 10, 32)
	return int64(a), int64(b), errA == nil && errB == nil && a <= b
}

func parseProtocols(args []byte, strs *arena) (Protocols, error) {
	s := strs.string(trimSpace(args))
	for item := range strings.FieldsSeq(s) {
		_, versions, _ := strings.Cut(item, "=")
		if versions == "" {
			continue
		}
		for r := range strings.SplitSeq(versions, ",") {
			if _, _, ok := parseVersionRange(r); !ok {
				return "", malformed("protocol versions", []byte(item))
			}
		}
	}
	return Protocols(s), nil
}

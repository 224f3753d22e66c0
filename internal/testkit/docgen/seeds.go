package docgen

import (
	"bytes"
	"slices"
	"unicode/utf16"
)

// Small has one of everything, since a fuzzer is fastest on short inputs.
func Small() Network {
	family := []string{Member(0), Member(3) + "~relay3", "RELAY4"}
	n := Network{
		Params: "UseWaterfilling=1 bwweightscale=10000 use-family-ids=1 use-family-lists=1 UseGuardFraction=1",
		Relays: []Relay{
			{Flags: Guard, Bandwidth: 9000, Family: family, Lines: []string{"wfbw Wgg=2000 Wmg=8000"}},
			{Flags: Guard, Bandwidth: 2000, W: "GuardFraction=40 wgg=9000", IPv6: "2001:db8::1"},
			{Flags: Middle, Bandwidth: 20, W: "Unmeasured=1", FamilyIDs: []string{FamilyID("a")}},
			{Flags: Exit, Bandwidth: 700, Policy: "accept 22,80,443-445", PolicyIPv6: "accept 443", Family: family},
			{Flags: GuardExit, Bandwidth: 1500, Policy: "reject 25", IPv6: "2001:db8::2", Family: family},
			{Flags: Exit + " BadExit", Bandwidth: 300, Addr: "11.1.0.9"},
			{Flags: "Running Valid", Bandwidth: -1, Policy: "accept 25", FamilyIDs: []string{FamilyID("a")}, Version: "Tor 0.2.4.7-alpha"},
		},
	}
	for i := range n.Relays {
		n.Relays[i].Protocols = "Link=1-5 Relay=1-2,4"
	}
	return n
}

// Disguises returns the forms in which people might have a plain text.
func Disguises(text []byte) map[string][]byte {
	crlf := func(b []byte) []byte { return bytes.ReplaceAll(b, []byte("\n"), []byte("\r\n")) }
	annotated := slices.Concat([]byte("@type test 1.0\n"), text)
	stuffed := bytes.ReplaceAll(annotated, []byte("\n."), []byte("\n.."))
	forms := map[string][]byte{
		"an annotation":     annotated,
		"CRLF":              crlf(annotated),
		"a byte-order mark": slices.Concat([]byte("\ufeff"), annotated),
		"no final newline":  bytes.TrimSuffix(annotated, []byte("\n")),
		"a GETINFO reply":   crlf(slices.Concat([]byte("250+key=\n"), stuffed, []byte(".\n250 OK\n"))),
	}
	if runes := []rune(string(annotated)); string(runes) == string(annotated) {
		wide := []byte{0xff, 0xfe}
		for _, unit := range utf16.Encode(runes) {
			wide = append(wide, byte(unit), byte(unit>>8))
		}
		forms["UTF-16"] = wide
	}
	return forms
}

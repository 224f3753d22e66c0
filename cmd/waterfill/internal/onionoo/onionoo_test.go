package onionoo

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// read takes the relays of a document, with A, B and C for the first three fingerprints.
func read(version, relays string) (*Details, error) {
	for i, name := range []string{"<A>", "<B>", "<C>"} {
		relays = strings.ReplaceAll(relays, name, docgen.Member(i)[1:])
	}
	return Read(strings.NewReader(fmt.Sprintf(`{"version":%q,"relays_published":"2026-01-01 00:00:00","relays":[%s],"bridges":[{"a":[1]}]}`, version, relays)))
}

func bare(t *testing.T, n docgen.Network) *cp.Directory {
	t.Helper()
	c, err := cp.ParseConsensus(n.Consensus())
	if err != nil {
		t.Fatal(err)
	}
	return &cp.Directory{Consensus: c}
}

func TestOldAndNewSpellings(t *testing.T) {
	for version, relays := range map[string]string{
		"8.0": `{"fingerprint":"<A>","as":"AS7","as_name":"Seven","country":"de","effective_family":["<A>","<B>"],"exit_policy_summary":{"accept":["80","443-445"]},
				"exit_policy_v6_summary":{"reject":["25"]},"alleged_family":["<C>"]},
			{"fingerprint":"<B>","effective_family":["<A>","<B>"],"exit_policy_summary":{"reject":["1-65535"]}},{"fingerprint":"<C>","country":"fr"}`,
		"4.0": `{"fingerprint":"<A>","as_number":"AS7","as_name":"Seven","country":"de","effective_family":["$<B>"],"exit_policy_summary":{"accept":["80","443-445"]},
				"exit_policy_v6_summary":{"reject":["25"]}},
			{"fingerprint":"<B>","effective_family":["$<A>"],"exit_policy_summary":{"reject":["1-65535"]}},{"fingerprint":"<C>","country":"fr","effective_family":null}`,
	} {
		d, err := read(version, relays)
		if err != nil {
			t.Fatal(err)
		}
		if a := docgen.ID(0); d.AS(a) != "AS7" || d.ASName("AS7") != "Seven" || d.Country(a) != "de" || d.Country(docgen.ID(2)) != "fr" ||
			d.AS(docgen.ID(9)) != "" || !d.Published.Equal(docgen.Epoch) || len(d.Warnings) > 0 {
			t.Errorf("%s: got %+v", version, d)
		}
		dir := bare(t, docgen.Network{Relays: make([]docgen.Relay, 4)})
		got := d.Describe(dir).Descriptors
		if got[2] != nil || got[3] != nil || dir.Descriptors != nil {
			t.Fatalf("%s: a descriptor was made of nothing, or the input was modified", version)
		}
		a, b := got[0], got[1]
		if a.Policy.String() != "accept 80,443-445" || a.PolicyIPv6.String() != "reject 25" || !b.Policy.RejectsAll() || !b.PolicyIPv6.RejectsAll() {
			t.Errorf("%s: got %+v and %+v", version, a, b)
		}
		if want := []cp.FamilyMember{{Identity: docgen.ID(0)}, {Identity: docgen.ID(1)}}; !slices.Equal(a.Family, want) || &a.Family[0] != &b.Family[0] {
			t.Errorf("%s: the families are %v and %v; want one slice of both", version, a.Family, b.Family)
		}
	}
}

func TestTheInputComesFirst(t *testing.T) {
	d, err := read("8.0", `{"fingerprint":"<A>","exit_policy_summary":{"accept":["1"]}},{"fingerprint":"<B>","exit_policy_summary":{"accept":["1"]}},
		{"fingerprint":"<C>","effective_family":["<C>"]}`)
	if err != nil {
		t.Fatal(err)
	}
	network := docgen.Network{Relays: []docgen.Relay{{}, {Policy: "accept 22"}, {Flags: docgen.Exit, Policy: "accept 80"}}}
	for ns, want := range map[bool]string{true: "accept 22, accept 80", false: "accept 1, accept 1-65535"} {
		network.NS = ns
		dir, own := bare(t, network), new(cp.Descriptor)
		dir.Descriptors = []*cp.Descriptor{own, nil, nil}
		got := d.Describe(dir).Descriptors
		if policies := fmt.Sprint(got[1].Policy, ", ", got[2].Policy); got[0] != own || policies != want || dir.Descriptors[1] != nil {
			t.Errorf("ns %v: got %s, want %s", ns, policies, want)
		}
	}
	if said := strings.Join(d.Warnings, "\n"); !strings.Contains(said, `1 of its 3 relays lack "exit_policy_summary"`) || !strings.Contains(said, `field "as"`) {
		t.Errorf("warnings: %s", said)
	}
}

func TestALaterVersionIsOwnedUpTo(t *testing.T) {
	d, err := Read(bytes.NewReader(bytes.Replace(docgen.Random(1, 9).Onionoo(), []byte(`"8.0"`), []byte(`"10.1"`), 1)))
	if err != nil || len(d.Warnings) != 1 || !strings.Contains(d.Warnings[0], "version 10") {
		t.Errorf("got %+v, %v", d, err)
	}
}

func TestBadRelays(t *testing.T) {
	for relays, want := range map[string]string{
		``:                                                  "lists no relay",
		`{"n":"summary","f":"<A>"}`:                         `relay 1: it has no fingerprint, so this is not an Onionoo "details" document`,
		`{"fingerprint":"<A>","uptime":{}}`:                 "no relay has a family",
		`{"fingerprint":"<A>"},7`:                           "relay 2: it must not be a JSON number",
		`{"fingerprint":"<A>","as":7}`:                      "as must not be a JSON number",
		`{"fingerprint":"AB"}`:                              "not a fingerprint",
		`{"fingerprint":"<A>","as":"=1+1"}`:                 "not an AS number",
		`{"fingerprint":"<A>","country":"d,"}`:              "country code",
		`{"fingerprint":"<A>"},{"fingerprint":"<A>"}`:       "listed twice",
		`{"fingerprint":"<A>","effective_family":"<B>"}`:    "not a list of fingerprints",
		`{"fingerprint":"<A>","effective_family":["nick"]}`: `effective_family: "nick" is not a fingerprint`,
		`{"fingerprint":"<A>","exit_policy_summary":{}}`:    `either "accept" or "reject"`,
		`{"fingerprint":"<A>","exit_policy_summary":{"accept":["1"],"reject":["2"]}}`: `either "accept" or "reject"`,
		`{"fingerprint":"<A>","exit_policy_summary":{"reject":["25","smtp"]}}`:        `"smtp" is not a port`,
		`{"fingerprint":"<A>","exit_policy_v6_summary":{"accept":["70000"]}}`:         "exit_policy_v6_summary: ",
		`{"fingerprint":"<A>",}`: "bad JSON",
	} {
		if _, err := read("8.0", relays); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", relays, err, want)
		}
	}
}

func TestBadDocuments(t *testing.T) {
	whole := string(docgen.Random(1, 3).Onionoo())
	bad := map[string]string{
		"":                           "empty",
		"network-status-version 3\n": "no JSON object",
		"[]":                         "no JSON object",
		`{"relays":{}}`:              "not a list",
		`{"relays":[]}`:              "lacks relays_published",
		`{"relays_published":"now"}`: "relays_published is",
		whole + whole:                "more text follows",
		whole + "x":                  "more text follows",
	}
	for end := 1; end < len(whole)-1; end++ {
		bad[whole[:end]] = "cut off"
	}
	for text, want := range bad {
		if _, err := Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

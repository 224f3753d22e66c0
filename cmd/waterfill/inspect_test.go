package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

func TestInspectVerifiesARealConsensus(t *testing.T) {
	got := waterfill(t, "", "inspect", tordata.Path(t, "2026-06-27-04"), "--verify", "--json")
	type summary struct {
		ValidAfter        string `json:"valid_after"`
		Relays, Described int
		Good              int `json:"good_signatures"`
	}
	var result summary
	if err := json.Unmarshal([]byte(got.stdout), &result); err != nil || got.status != 0 || result != (summary{"2026-06-27T04:00:00Z", 9609, 51, 9}) {
		t.Errorf("got %+v, %v from %+v", result, err, got)
	}
}

func TestInspectVerifiesAnOldConsensusByItsOwnAuthorities(t *testing.T) {
	dir := tordata.Path(t, "2013-01-19-00")
	got := waterfill(t, "", "inspect", dir, "--verify", "--json")
	var result struct{ Signatures []struct{ Identity string } }
	if err := json.Unmarshal([]byte(got.stdout), &result); err != nil || got.status != 1 {
		t.Fatalf("today's authorities gave %+v, %v", got, err)
	}
	var set []string
	for _, s := range result.Signatures {
		set = append(set, s.Identity)
	}
	if got := waterfill(t, "", "inspect", dir, "--verify", "--authorities", strings.Join(set, ",")); got.status != 0 || !strings.Contains(got.stdout, "9 good") {
		t.Errorf("its own authorities gave %+v", got)
	}
}

func TestAuthorityFiles(t *testing.T) {
	a, b, relay := strings.Repeat("A1", 20), strings.Repeat("B2", 20), strings.Repeat("C3", 20)
	expand := strings.NewReplacer("<a>", a, "<b>", b, "<relay>", relay).Replace
	for text, want := range map[string]string{
		"<a>\n<b>":                             "<a> <b> ",
		"# ours\r\none <a>\r\n\r\n<b> two # x": "<a> <b> ",
		"SocksPort 0\nDirAuthority one orport=1 v3ident=<a> 127.0.0.1:2 <relay>\nalternatedirauthority \"two V3Ident=<b> 127.0.0.1:3 <relay>\"": "<a> <b> ",
		"DirAuthority one \\\n# a comment\n  v3ident=<a> 127.0.0.1:2 <relay>\nDirAuthority b bridge 127.0.0.1:4 <relay>":                        "<a> ",

		"":                           "names no authority",
		"SocksPort 0":                "line 1",
		"<a>\nB2B2":                  "line 2",
		"<a> <b>":                    "line 1",
		"\nDirAuthority v3ident=xyz": "line 2",
	} {
		set, err := parseAuthorityFile(expand(text))
		got := ""
		for _, authority := range set {
			got += fmt.Sprint(authority.Identity, " ")
		}
		if got != expand(want) && (err == nil || !strings.Contains(err.Error(), want)) {
			t.Errorf("%q: got %q and the error %v, want %q", text, got, err, want)
		}
	}
}

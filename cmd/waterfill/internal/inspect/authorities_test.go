package inspect

import (
	"fmt"
	"strings"
	"testing"
)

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

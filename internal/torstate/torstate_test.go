package torstate

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
)

var (
	hexA, hexB, hexC = strings.Repeat("A", 40), strings.Repeat("B", 40), strings.Repeat("C", 40)
	idC, _           = consensusparse.ParseFingerprint(hexC)
	noon             = time.Date(2026, 3, 1, 12, 0, 0, 0, time.UTC)
)

func parse(t *testing.T, text string) *File {
	t.Helper()
	f, err := Parse([]byte(text))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

func drawn(nickname, scheme string) guardsample.Guard {
	return guardsample.Guard{Identity: idC, Nickname: nickname, Scheme: guardsample.Scheme{Name: scheme}, Dates: guardsample.Dates{SampledOn: guardsample.At(noon)}}
}

func TestRecord(t *testing.T) {
	guard := "Guard in=default rsa_id=" + hexA + " waterfill=wf\r\n"
	f := parse(t, guard+"Dormant 0")
	want := Record{guardsample.Scheme{Name: "wf-capped", Params: "family-cap=0.02,x_y__"}, map[guardsample.Context]int{guardsample.Restricted: 20}}
	for range 2 {
		f.SetRecord(Record{guardsample.Scheme{Name: "wf-capped", Params: "family-cap=0.02,x y\n#"}, want.Sizes})
	}
	text := string(f.Bytes())
	if text != guard+"Waterfill scheme=wf-capped params=family-cap=0.02,x_y__ restricted=20\r\nDormant 0" || !reflect.DeepEqual(parse(t, text).Record(), want) {
		t.Errorf("%q reads as %+v", text, parse(t, text).Record())
	}
}

func TestEditsKeepEverythingElse(t *testing.T) {
	a := "Guard in=default rsa_id=" + hexA + " nickname=a sampled_on=2026-01-01T00:00:00 sampled_idx=4 listed=1 confirmed_on=2026-01-02T00:00:00 confirmed_idx=0 pb_use_attempts=3.000000 later=field"
	b := "  guard\tin=default  rsa_id=" + hexB + " sampled_idx=1 listed=0 # a remark"
	bridge := "Guard in=bridges rsa_id=" + hexB + " bridge_addr=192.0.2.1:443"
	c := "Guard in=default rsa_id=" + hexC + " nickname=c sampled_on=2026-03-01T12:00:00 sampled_idx=5 listed=1 waterfill=wf"
	for _, end := range []string{"\n", "\r\n"} {
		join := func(lines ...string) string { return strings.Join(lines, end) }
		f := parse(t, join("# Guard of old", "", a, "Dormant 0", b, bridge, "TorVersion Tor 0.4.9"))
		guards := f.Guards(guardsample.Default)
		if len(guards) != 2 || guards[0].Identity.String() != hexB || !guards[1].Confirmed || guards[1].Ours() {
			t.Fatalf("read %+v", guards)
		}
		f.SetGuards(guardsample.Default, []guardsample.Guard{guards[1], drawn("c", "wf"), guards[0]})
		moved := "Guard in=default rsa_id=" + hexB + " sampled_idx=6 listed=0"
		if got, want := string(f.Bytes()), join("# Guard of old", "", a, c, moved, "Dormant 0", bridge, "TorVersion Tor 0.4.9"); got != want {
			t.Errorf("got\n%q, want\n%q", got, want)
		}
	}
}

func TestOlderTors(t *testing.T) {
	// Before 0.3.0 guards had other keywords, and before 0.4.4 no sampled_idx.
	old := "EntryGuard a " + hexA + " DirCache\nEntryGuardAddedBy " + hexA + " 0.2.9.16 2018-01-01 00:00:00"
	f := parse(t, old)
	f.SetGuards(guardsample.Default, []guardsample.Guard{drawn("", "wf")})
	if got := string(f.Bytes()); !strings.HasPrefix(got, old+"\nGuard in=default rsa_id="+hexC+" sampled_on=") {
		t.Errorf("got %q", got)
	}
	guards := parse(t, "Guard in=default rsa_id="+hexA+"\nGuard in=default rsa_id="+hexB+" confirmed_idx=1\nGuard in=default rsa_id="+hexC+" confirmed_idx=0\n").Guards(guardsample.Default)
	if got := guards[0].Identity.String() + guards[1].Identity.String(); got != hexC+hexB {
		t.Errorf("the order begins %s", got)
	}
}

func TestNamesStayWords(t *testing.T) {
	f := new(File)
	f.SetGuards(guardsample.Default, []guardsample.Guard{drawn("x confirmed_idx=0", "a b\nGuard #\\")})
	guards := parse(t, string(f.Bytes())).Guards(guardsample.Default)
	if len(guards) != 1 || guards[0].Confirmed || guards[0].Nickname != "" || guards[0].Scheme.Name != "a_b_Guard___" {
		t.Errorf("%q reads as %+v", f.Bytes(), guards)
	}
}

func TestRefusals(t *testing.T) {
	for text, want := range map[string]string{
		"Dormant 0\n\x00\x00":                                         "line 2: it has a NUL",
		"Dormant 0 \\\nGuard in=default rsa_id=" + hexA:               "line 1: it is continued",
		"Guard rsa_id=" + hexA:                                        "no sample",
		"Guard in=legacy rsa_id=" + hexA:                              "no sample",
		"Guard in=default rsa_id=" + hexA[:30]:                        "no fingerprint",
		"Guard in=default rsa_id=$" + hexA:                            "no fingerprint",
		`Guard "in=default rsa_id=` + hexA + `"`:                      "quoted",
		"Guard in=default rsa_id=" + hexA + " sampled_idx=2147483647": "no place",
		strings.Repeat("\n", MaxSize+1):                               "larger",
	} {
		if _, err := Parse([]byte(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.60q: got %v, want %q", text, err, want)
		}
	}
}

package control

import (
	"reflect"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
)

func TestQuoteRoundTrip(t *testing.T) {
	var all []byte
	for c := range 256 {
		all = append(all, byte(c), '7')
	}
	quoted := Quote(string(all))
	got, rest, err := Unquote(quoted + " tail")
	if got != string(all) || rest != " tail" || err != nil || strings.ContainsAny(quoted, "\r\n\x00") {
		t.Errorf("%s came back as %q, %q, %v", quoted, got, rest, err)
	}
}

func TestParseCircuit(t *testing.T) {
	hop := "$" + strings.Repeat("00", 19)
	for text, want := range map[string]Circuit{
		"7 FAILED PURPOSE=GENERAL REASON=DESTROYED REMOTE_REASON=FINISHED": {
			ID: 7, Status: Failed, Purpose: "GENERAL", Reason: "DESTROYED", RemoteReason: "FINISHED"},
		"8 NOVEL " + hop + "01~a," + hop + "02=b," + hop + `03 BUILD_FLAGS=A,B word NOVEL="x REASON=y"`: {
			ID: 8, Status: "NOVEL", Path: []consensusparse.Fingerprint{{19: 1}, {19: 2}, {19: 3}}, BuildFlags: []string{"A", "B"}},
	} {
		if got, err := ParseCircuit(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	for _, text := range []string{"", "7", "x BUILT", "7 BUILT $12~a", `7 BUILT A="`} {
		if _, err := ParseCircuit(text); err == nil {
			t.Errorf("accepted %q", text)
		}
	}
}

func TestParseStream(t *testing.T) {
	for text, want := range map[string]Stream{
		"1 NEW 0 [::1]:80":         {ID: 1, Status: New, Host: "::1", Port: 80},
		"1 REMAP 2 ::1:80 NOVEL=1": {ID: 1, Status: Remap, Circuit: 2, Host: "::1", Port: 80},
		`3 NEW 0 a:1 SOCKS_USERNAME="u NYM_EPOCH=9\r\n\"" NYM_EPOCH=2 SESSION_GROUP=-4 ISO_FIELDS=A,B`: {
			ID: 3, Status: New, Host: "a", Port: 1, Username: "u NYM_EPOCH=9\r\n\"", NymEpoch: "2", SessionGroup: "-4", IsoFields: []string{"A", "B"}},
	} {
		if got, err := ParseStream(text); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", text, got, err)
		}
	}
	got, err := ParseStream("5 CONTROLLER_WAIT 0 secret name:80")
	if err == nil || strings.Contains(err.Error(), "secret") || got.ID != 5 || got.Status != ControllerWait {
		t.Errorf("a garbled target gave %+v, %v", got, err)
	}
}

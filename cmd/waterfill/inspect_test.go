package main

import (
	"encoding/json"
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

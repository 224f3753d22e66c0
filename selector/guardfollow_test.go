package selector

import (
	"slices"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
)

func TestFollow(t *testing.T) {
	r := newGuardRig(t, 400)
	follow := func(names ...string) (primary []string) {
		var ids []consensusparse.Fingerprint
		for _, name := range names {
			ids = append(ids, r.relay(name).Identity)
		}
		r.guards.Follow(r.table, r.now, ids)
		for _, g := range r.guards.Primary(r.table, r.now) {
			primary = append(primary, g.Nickname)
		}
		return primary
	}
	want := func(got []string, names ...string) {
		t.Helper()
		if !slices.Equal(got, names) {
			t.Errorf("the primary guards are %v, want %v", got, names)
		}
	}
	r.rules.ExcludeNodes = r.nodes("g9")
	r.publish()
	want(follow("g9", "middle0", "g1", "g1", "g2", "g3", "g4"), "g1", "g2", "g3")
	path, err := r.table.Select(Request{Target: Target{Port: 443}, Guards: r.guards, Now: r.now})
	r.check(err)
	path.Built(r.now)

	// The other client has dropped g1, which we have used.
	want(follow("g2", "g3", "g4", "g5"), "g2", "g3", "g1")
	r.wait(61 * guardTestDay)
	want(follow("g6", "g7", "g8"), "g2", "g3", "g1") // the consensus is stale
	r.publish()
	want(follow("g2", "g3", "g4", "g5"), "g2", "g3", "g4")
}

package fuzz

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardstate"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// FuzzGuardState checks that whatever is read can be written back without
// loss, that no sample holds a guard twice, and that no part of a file passes
// for the whole.
func FuzzGuardState(f *testing.F) {
	when := docgen.Epoch
	for _, samples := range [][]guardstate.Sample{
		{},
		{{Name: "default", Guards: []guardstate.Guard{{Identity: docgen.ID(1), SampledOn: when}}}},
		{{Name: "default", InUse: true, Guards: []guardstate.Guard{
			{Identity: docgen.ID(1), Nickname: "a", SampledOn: when, ConfirmedOn: when, ConfirmedOrder: 1, Primary: true},
			{Identity: docgen.ID(2), SampledOn: when, UnlistedSince: when},
		}}, {Name: "bridges", Guards: []guardstate.Guard{}}},
	} {
		seed, err := (&guardstate.State{Version: guardstate.Version, Samples: samples}).Marshal()
		if err == nil {
			_, err = guardstate.Parse(seed)
		}
		if err != nil {
			f.Fatal(err)
		}
		f.Add(seed)
		f.Add(bytes.ReplaceAll(seed, []byte(":00Z"), []byte(":00.5+01:00")))
	}
	f.Add([]byte(`{"version": 2}`))
	f.Fuzz(func(t *testing.T, data []byte) {
		state, err := guardstate.Parse(data)
		if err != nil {
			return
		}
		for _, sample := range state.Samples {
			seen := map[consensusparse.Fingerprint]bool{}
			for _, g := range sample.Guards {
				if seen[g.Identity] || !guardstate.ValidNickname(g.Nickname) {
					t.Fatalf("accepted the guard %+v", g)
				}
				seen[g.Identity] = true
			}
		}
		written, err := state.Marshal()
		if err != nil {
			t.Fatal(err)
		}
		if again, err := guardstate.Parse(written); err != nil || !reflect.DeepEqual(again, state) {
			t.Fatalf("%+v reads back as %+v, %v", state, again, err)
		}
		if _, err := guardstate.Parse(written[:len(data)%len(bytes.TrimSpace(written))]); err == nil {
			t.Fatal("a cut-off file parses")
		}
	})
}

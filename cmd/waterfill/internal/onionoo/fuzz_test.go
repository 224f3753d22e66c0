package onionoo_test

import (
	"bytes"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
)

// FuzzOnionoo checks that whatever is read gives a network whose family
// relation is symmetric, and that no part of a document passes for the whole.
func FuzzOnionoo(f *testing.F) {
	network := docgen.Small()
	c, err := consensusparse.ParseConsensus(network.Consensus())
	if err != nil {
		f.Fatal(err)
	}
	f.Add(network.Onionoo())
	f.Add(bytes.ReplaceAll(network.Onionoo(), []byte(`"as"`), []byte(`"as_number"`)))
	f.Fuzz(func(t *testing.T, data []byte) {
		details, err := onionoo.Read(bytes.NewReader(data))
		if err != nil {
			return
		}
		n, err := selector.NewNetwork(details.Describe(&consensusparse.Directory{Consensus: c}), selector.Rules{AssumeDescriptors: true})
		if err != nil {
			t.Fatal(err)
		}
		relays := n.Relays()
		for i := range relays {
			for _, other := range n.Related(&relays[i]) {
				if !n.Conflict(&relays[other], &relays[i]) {
					t.Fatalf("%v is related to %v, but not the other way", &relays[i], &relays[other])
				}
			}
		}
		if _, err := onionoo.Read(bytes.NewReader(data[:bytes.LastIndexByte(data, '}')])); err == nil {
			t.Fatal("a document that is cut off was read")
		}
	})
}

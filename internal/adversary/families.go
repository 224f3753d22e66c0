package adversary

import (
	"cmp"
	"slices"

	"github.com/waterfill/waterfill/selector"
)

// LargestFamilies marks, by Relay.Index, the relays of the count families with the most
// bandwidth. A relay without ties is a family of one, and is passed over if skip marks it.
func LargestFamilies(n *selector.Network, count int, skip []bool) []bool {
	relays, labels := n.Relays(), n.Families()
	bandwidths := make([]uint64, len(relays)) // by label, which is the index of a member
	var ranked []int
	for i, label := range labels {
		bandwidths[label] += uint64(relays[i].Bandwidth)
		if i == label && (skip == nil || !skip[i]) {
			ranked = append(ranked, label)
		}
	}
	slices.SortStableFunc(ranked, func(a, b int) int { return cmp.Compare(bandwidths[b], bandwidths[a]) })
	marks := make([]bool, len(relays))
	for _, label := range ranked[:min(count, len(ranked))] {
		marks[label] = true
	}
	for i, label := range labels {
		marks[i] = marks[label]
	}
	return marks
}

// Hide returns an archived network in which the marked relays declare no family. Others
// may still name them, but a tie takes both sides (path-spec, "Determining family membership").
func Hide(n *selector.Network, marks []bool) (*selector.Network, error) {
	dir := directoryOf(n)
	for i, d := range dir.Descriptors {
		if marks[i] && d != nil {
			bare := *d
			bare.Family, bare.FamilyIDs = nil, nil
			dir.Descriptors[i] = &bare
		}
	}
	return offline(dir, !n.DistinctSubnets())
}

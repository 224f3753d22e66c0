package selector

import (
	"errors"
	"fmt"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector/internal/footer"
)

// ErrFewDescriptors means that so many descriptors are missing that whoever
// supplied the rest could be choosing the paths. See [Network.Coverage].
var ErrFewDescriptors = errors.New("too few relay descriptors")

// Coverage returns the share of paths whose three relays all have descriptors,
// and the share that a client needs before it builds any: by default 0.6. As in
// tor, paths count by classic weights, and only those that the rules allow.
func (n *Network) Coverage() (have, need float64) { return n.coverage() }

// checkCoverage is the test that a live client must pass.
func (n *Network) checkCoverage() error {
	have, need := n.Coverage()
	if have >= need || n.rules.AssumeDescriptors {
		return nil
	}
	return fmt.Errorf("%w: they cover %d%% of paths, and %.0f%% are needed%s", ErrFewDescriptors, int(100*have), 100*need, n.hintIfBare())
}

// minFamiliesKnown is the share of the guards' bandwidth whose descriptors a
// scheme that uses families needs. A guard without one escapes its family's limit.
const minFamiliesKnown = 0.95

// CheckFamilies returns an error that wraps [ErrFewDescriptors] if the weights
// depend on families, and too few are known to draw guards that will last for
// months. A live client's [Guards] draw no new guard meanwhile.
func (t *Table) CheckFamilies() error { return t.familiesLacking() }

func (t *Table) measureFamilies() error {
	if !t.weights.UsesFamilies {
		return nil
	}
	var described, all float64
	for i := range t.net.Relays() {
		if r := &t.net.nodes[i]; r.Flags.Has(consensusparse.Guard) {
			weight := max(float64(r.Bandwidth), 1)
			if all += weight; r.Descriptor != nil {
				described += weight
			}
		}
	}
	if described >= minFamiliesKnown*all {
		return nil
	}
	return fmt.Errorf("%w: %s needs families, and they are known for %d%% of the guards' bandwidth, not %.0f%%",
		ErrFewDescriptors, t.weights.Name, int(100*described/all), 100*minFamiliesKnown)
}

// awaitFamilies is CheckFamilies where descriptors are still to come, and guards go by weight.
func (t *Table) awaitFamilies() error {
	if t.net.rules.AssumeDescriptors || t.net.rules.UseBridges {
		return nil
	}
	return t.CheckFamilies()
}

// hintIfBare returns a suffix for an error, if no relay has the descriptor that it needs.
func (n *Network) hintIfBare() string {
	if n.rules.AssumeDescriptors || n.numListed() == 0 || slices.ContainsFunc(n.Relays(), func(r Relay) bool { return r.Descriptor != nil }) {
		return ""
	}
	return "; to study a consensus without its descriptors, set Rules.AssumeDescriptors"
}

func (n *Network) measureCoverage() (have, need float64) {
	need = float64(n.consensus.Params.Get("min_paths_for_circs_pct", 60, 25, 95)) / 100
	if n.rules.PathsNeeded > 0 {
		need = min(max(n.rules.PathsNeeded, 0.25), 0.95)
	}
	have = n.describedShare(Middle, 0) * n.describedShare(Exit, consensusparse.Exit)
	if n.rules.UseBridges {
		return have, need // a bridge supplies its own descriptor
	}
	return have * n.describedShare(Guard, 0), need
}

// describedShare weighs the relays that a position allows, or would with their
// descriptors. It takes those with the flags, if there are any. A scheme's weights
// would not do here, since they may depend on which descriptors are at hand.
func (n *Network) describedShare(pos Position, flags consensusparse.Flags) float64 {
	factors, _ := footer.Positions[pos].Factors(&n.consensus.Weights, n.Scale())
	type tally struct{ count, weight float64 }
	var all, described tally
	for i := range n.Relays() {
		r := &n.nodes[i]
		if r.barred[pos] != passes && r.barred[pos] != ruleNoDescriptor || !r.Flags.Has(flags) {
			continue
		}
		weight := float64(r.Bandwidth) * factors[r.Pool]
		if all = (tally{all.count + 1, all.weight + weight}); r.Descriptor != nil {
			described = tally{described.count + 1, described.weight + weight}
		}
	}
	switch {
	case all.weight > 0:
		return described.weight / all.weight
	case all.count > 0:
		return described.count / all.count
	case flags != 0:
		return n.describedShare(pos, 0)
	}
	return 1 // no descriptor would help, and a draw says why
}

package circuit

import (
	"errors"
	"fmt"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// limits are the options that can rule out every path, each with the way to lift
// it. Of two that do so only together, the later is blamed.
var limits = []struct {
	option string
	lift   func(*selector.Rules)
}{
	{"EnforceDistinctSubnets", func(r *selector.Rules) { r.AllowSameSubnet = true }},
	{"NodeFamily", func(r *selector.Rules) { r.NodeFamilies = nil }},
	{"ReachableAddresses", func(r *selector.Rules) { r.Reachable = nil }},
	{"MiddleNodes", func(r *selector.Rules) { r.MiddleNodes = selector.NodeSet{} }},
	{"EntryNodes", func(r *selector.Rules) { r.EntryNodes = selector.NodeSet{} }},
	{"ExitNodes", func(r *selector.Rules) { r.ExitNodes = selector.NodeSet{} }},
	{"ExcludeExitNodes", func(r *selector.Rules) { r.ExcludeExitNodes = selector.NodeSet{} }},
	{"ExcludeNodes", func(r *selector.Rules) { r.ExcludeNodes = selector.NodeSet{} }},
}

// findDeadEnd returns nil unless a network, made of dir and rules, has no path to
// any port. The error is an [*OptionError] if it would have one without some options.
func findDeadEnd(network *selector.Network, dir *consensusparse.Directory, rules selector.Rules) error {
	if anyPath(network) == nil {
		return nil
	}
	rules.AssumeDescriptors = true // those that are missing may yet come
	without := func(lifted []bool) error {
		r := rules
		for i, l := range limits {
			if lifted[i] {
				l.lift(&r)
			}
		}
		n, err := selector.NewNetwork(dir, r)
		if err != nil {
			return err
		}
		return anyPath(n)
	}
	lifted := make([]bool, len(limits))
	cause := without(lifted)
	if cause == nil {
		return nil
	}
	for i := range lifted {
		lifted[i] = true
	}
	if without(lifted) != nil {
		return cause
	}
	var culprits []string
	for i, l := range limits {
		if lifted[i] = false; without(lifted) != nil {
			lifted[i], culprits = true, append(culprits, l.option)
		}
	}
	if len(culprits) > 1 {
		return &OptionError{culprits[0], fmt.Errorf("it leaves no path, nor does %s: %w", strings.Join(culprits[1:], " or "), cause)}
	}
	return &OptionError{culprits[0], fmt.Errorf("it leaves no path: %w", cause)}
}

// anyPath asks for the least that a stream can: an exit that allows some port.
func anyPath(n *selector.Network) error {
	table, err := selector.NewTable(n, selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		weights := make([]selector.Weight, len(n.Relays()))
		for i := range weights {
			weights[i] = selector.Weight{1, 1, 1}
		}
		return selector.Weights{Relays: weights}, nil
	}))
	if err == nil {
		_, err = table.Select(selector.Request{Target: selector.Target{Kind: selector.TargetResolve}})
	}
	if noRelay, ok := errors.AsType[*selector.NoRelayError](err); ok {
		return noPathError{noRelay}
	}
	return err
}

// A noPathError is a NoRelayError whose target was nobody's request.
type noPathError struct{ *selector.NoRelayError }

func (e noPathError) Unwrap() error { return e.NoRelayError }

func (e noPathError) Error() string {
	return strings.Replace(e.NoRelayError.Error(), " for "+e.Target.String(), "", 1)
}

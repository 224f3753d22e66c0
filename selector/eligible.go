package selector

import (
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
)

// Consensus methods that changed what a client may assume.
const (
	// From here on only Running and Valid relays are listed, and tor reads neither flag.
	methodOnlyValid = 24
	// From here on entries list their protocols, guards need V2Dir, and all hops speak ntor.
	methodProtocols = 25
)

// Eligible reports whether r may serve in a position of a path to target,
// leaving weights and conflicts aside. Only where no relay is eligible does a
// draw settle for a middle or an exit that lacks Fast or Stable, as tor does.
func (n *Network) Eligible(r *Relay, pos Position, target Target) bool {
	r = n.current(r, pos)
	return r != nil && n.reject(r, pos, target, n.demand(pos, target)) == passes
}

func (n *Network) needsStable(target Target) bool {
	return target.Kind != TargetResolve && n.stable.has(target.Port)
}

// demand returns the flags that a position asks for but can do without.
func (n *Network) demand(pos Position, target Target) consensusparse.Flags {
	switch {
	case pos == Guard, pos == Middle && !n.rules.MiddleNodes.IsZero():
		return 0
	case n.needsStable(target):
		return consensusparse.Fast | consensusparse.Stable
	}
	return consensusparse.Fast
}

// reject returns the first rule that keeps r out of a position.
func (n *Network) reject(r *Relay, pos Position, target Target, demand consensusparse.Flags) rule {
	lacks := demand &^ r.Flags
	switch {
	case pos == Exit && r.usable && !n.allows(r, target):
		return rulePolicy
	case r.barred[pos] != passes:
		return r.barred[pos]
	case lacks.Has(consensusparse.Fast):
		return ruleNotFast
	case lacks.Has(consensusparse.Stable):
		return ruleNotStable
	}
	return passes
}

// allows reports whether r's exit policy lets a stream out.
func (n *Network) allows(r *Relay, target Target) bool {
	if target.Port == 0 && target.Kind != TargetResolve {
		return false
	}
	if d := r.Descriptor; d != nil {
		switch target.Kind {
		case TargetResolve:
			return !d.Policy.RejectsAll() || !d.PolicyIPv6.RejectsAll()
		case TargetIPv6:
			return d.PolicyIPv6.Allows(target.Port)
		}
		return d.Policy.Allows(target.Port)
	}
	// An ns consensus has IPv4 policies only; they are the best guess at IPv6 too.
	switch {
	case !n.rules.AssumeDescriptors:
		return false
	case !r.HasPolicy:
		return r.Flags.Has(consensusparse.Exit)
	case target.Kind == TargetResolve:
		return !r.Policy.RejectsAll()
	}
	return r.Policy.Allows(target.Port)
}

// classify settles everything about r that does not depend on the target.
func (n *Network) classify(r *Relay, ages ageCache) {
	rules := &n.rules
	in := func(s *NodeSet) bool { return n.lists(s, r) }
	outside := func(s *NodeSet) bool { return !s.IsZero() && !in(s) }
	bridge := n.isBridge(r)
	flags := r.Flags
	if n.consensus.Method >= methodOnlyValid {
		flags |= consensusparse.Running | consensusparse.Valid
	}

	unusable := n.unusable(r, ages)
	excluded := ruleExcluded.when(in(&rules.ExcludeNodes))
	down := ruleNotRunning.when(!flags.Has(consensusparse.Running))
	invalid := ruleNotValid.when(!flags.Has(consensusparse.Valid))

	notGuard := ruleNotGuard.when(!bridge && !guardsample.IsPossibleGuard(n.consensus, r.Flags))
	notEntry := firstRule(
		ruleNotBridge.when(rules.UseBridges != bridge),
		excluded,
		ruleNotEntryNodes.when(outside(&rules.EntryNodes)),
		ruleFirewalled.when(rules.Reachable != nil && !rules.Reachable(r)),
	)
	r.usable, r.listedGuard, r.entryAllowed = unusable == passes, notGuard == passes, notEntry == passes

	// Being unusable comes last, so that Permits can tell when nothing else is wrong.
	r.barred[Guard] = firstRule(notGuard, notEntry, unusable)
	// Clients once took a relay without the Valid flag as a middle, and only so.
	r.barred[Middle] = firstRule(ruleUnlisted.when(bridge), down, excluded,
		ruleNotMiddleNodes.when(outside(&rules.MiddleNodes)), unusable)
	r.barred[Exit] = firstRule(ruleUnlisted.when(bridge), down, invalid,
		ruleBadExit.when(flags.Has(consensusparse.BadExit)),
		excluded, ruleExcluded.when(in(&rules.ExcludeExitNodes)),
		ruleNotExitNodes.when(outside(&rules.ExitNodes)), unusable)

	if r.barred[Exit] == passes && n.allows(r, Target{Kind: TargetResolve}) {
		n.exits = append(n.exits, int32(r.Index))
	}
}

// unusable returns the reason why no circuit can be extended to r, if any.
func (n *Network) unusable(r *Relay, ages ageCache) rule {
	switch offline := n.rules.AssumeDescriptors; {
	case r.Descriptor == nil && !offline:
		return ruleNoDescriptor
	case offline && n.consensus.Method < methodProtocols:
		return passes // the clients of that time still spoke TAP
	case r.Descriptor != nil && !r.Descriptor.HasNtorKey:
		return ruleNoNtorKey
	}
	return ruleTooOld.when(ages.tooOld(r))
}

// An ageCache remembers which protocol lists lack EXTEND2. Thousands of relays share a few.
type ageCache map[consensusparse.Protocols]bool

func (c ageCache) tooOld(r *Relay) bool {
	if r.Protocols == "" {
		return predatesExtend2(r.Version)
	}
	old, known := c[r.Protocols]
	if !known {
		old = !r.Protocols.Supports("Relay", 2)
		c[r.Protocols] = old
	}
	return old
}

// predatesExtend2 reports whether a version is known to be older than Tor 0.2.4.8.
func predatesExtend2(version string) bool {
	number, ok := strings.CutPrefix(version, "Tor ")
	if !ok {
		return false
	}
	if end := strings.IndexAny(number, "- "); end >= 0 {
		number = number[:end]
	}
	parts := make([]int, 0, 4)
	for field := range strings.SplitSeq(number, ".") {
		part, err := strconv.Atoi(field)
		if err != nil {
			return false
		}
		parts = append(parts, part)
	}
	return len(parts) >= 3 && slices.Compare(parts, []int{0, 2, 4, 8}) < 0
}

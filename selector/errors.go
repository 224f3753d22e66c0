package selector

import (
	"cmp"
	"fmt"
	"strconv"
	"strings"
)

// A rule is a reason to keep a relay out of a position.
type rule uint8

const (
	passes rule = iota
	rulePolicy
	ruleNotGuard
	ruleNotBridge
	ruleUnlisted
	ruleNoDescriptor
	ruleNoNtorKey
	ruleTooOld
	ruleNotRunning
	ruleNotValid
	ruleBadExit
	ruleExcluded
	ruleNotEntryNodes
	ruleNotMiddleNodes
	ruleNotExitNodes
	ruleFirewalled
	ruleNotFast
	ruleNotStable
	ruleAvoided
	ruleConflict
	ruleDown
	ruleDeferred
	ruleNotPrimary
	ruleNotPicked
	numRules
)

// ruleText completes "12 ...".
var ruleText = [numRules]string{
	rulePolicy:         "refuse the port",
	ruleNotGuard:       "lack a guard's flags",
	ruleNotBridge:      "not a bridge",
	ruleUnlisted:       "not listed",
	ruleNoDescriptor:   "without a descriptor",
	ruleNoNtorKey:      "without an ntor key",
	ruleTooOld:         "too old",
	ruleNotRunning:     "not Running",
	ruleNotValid:       "not Valid",
	ruleBadExit:        "BadExit",
	ruleExcluded:       "excluded",
	ruleNotEntryNodes:  "not in EntryNodes",
	ruleNotMiddleNodes: "not in MiddleNodes",
	ruleNotExitNodes:   "not in ExitNodes",
	ruleFirewalled:     "not in ReachableAddresses",
	ruleNotFast:        "not Fast",
	ruleNotStable:      "not Stable",
	ruleAvoided:        "already tried",
	ruleConflict:       "in conflict with another hop",
	ruleDown:           "unreachable",
	ruleDeferred:       "not to be tried yet",
	ruleNotPrimary:     "held in reserve",
	ruleNotPicked:      "not among the client's guards",
}

// when returns r if it is broken, and passes otherwise.
func (r rule) when(broken bool) rule {
	if broken {
		return r
	}
	return passes
}

// firstRule returns the first of its arguments that is broken.
func firstRule(rules ...rule) rule { return cmp.Or(rules...) }

// A NoRelayError says that no relay could fill a position. Its message counts
// the relays that each rule rejected, each under the first rule it broke.
type NoRelayError struct {
	Position Position
	Target   Target

	rejected [numRules]int
	pending  bool
	hint     string
}

// Is reports whether the error also counts as [ErrGuardsPending].
func (e *NoRelayError) Is(target error) bool { return e.pending && target == ErrGuardsPending }

func (e *NoRelayError) Error() string {
	var counts []string
	for r, count := range e.rejected {
		if count == 0 || rule(r) == passes {
			continue
		}
		text := ruleText[r]
		if rule(r) == rulePolicy && e.Target.Kind == TargetResolve {
			text = "refuse every port"
		}
		counts = append(counts, thousands(count)+" "+text)
	}
	if len(counts) == 0 {
		counts = []string{"there are no candidates at all"}
	}
	return fmt.Sprintf("no %v for %v: %s%s", e.Position, e.Target, strings.Join(counts, ", "), e.hint)
}

func thousands(n int) string {
	if n < 1000 {
		return strconv.Itoa(n)
	}
	return fmt.Sprintf("%s,%03d", thousands(n/1000), n%1000)
}

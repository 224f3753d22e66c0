package selector_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A twin is the selector written the plain way, from the documents alone: as C
// tor does, it filters and scans all relays for each hop. It knows tor's
// default rules and today's consensus methods. Relays are indexes.
type twin struct {
	dir     *consensusparse.Directory
	weights []selector.Weight
}

func (t twin) conflict(i, j int) bool {
	a, b := &t.dir.Consensus.Relays[i], &t.dir.Consensus.Relays[j]
	if i == j || sameStart(a.Addr, b.Addr, 2) || sameStart(a.IPv6, b.IPv6, 4) {
		return true
	}
	return t.family(i, j)
}

func sameStart(a, b netip.AddrPort, bytes int) bool {
	if !a.IsValid() || !b.IsValid() {
		return false
	}
	prefix, _ := a.Addr().Prefix(8 * bytes)
	return prefix.Contains(b.Addr())
}

func (t twin) family(i, j int) bool {
	a, b := t.dir.Descriptors[i], t.dir.Descriptors[j]
	if a == nil || b == nil {
		return false
	}
	for _, id := range a.FamilyIDs {
		if slices.Contains(b.FamilyIDs, id) {
			return true
		}
	}
	return t.names(a, j) && t.names(b, i)
}

func (t twin) names(d *consensusparse.Descriptor, i int) bool {
	r := &t.dir.Consensus.Relays[i]
	for _, m := range d.Family {
		if m.Identity == r.Identity || m.Identity == (consensusparse.Fingerprint{}) && strings.EqualFold(m.Nickname, r.Nickname) {
			return true
		}
	}
	return false
}

func twinLongLived(target selector.Target) bool {
	return target.Kind != selector.TargetResolve &&
		slices.Contains([]uint16{21, 22, 706, 1863, 5050, 5190, 5222, 5223, 6523, 6667, 6697, 8300}, target.Port)
}

func (t twin) allows(i int, target selector.Target) bool {
	switch d := t.dir.Descriptors[i]; {
	case d == nil:
		return false
	case target.Kind == selector.TargetResolve:
		return !d.Policy.RejectsAll() || !d.PolicyIPv6.RejectsAll()
	case target.Kind == selector.TargetIPv6:
		return d.PolicyIPv6.Allows(target.Port)
	default:
		return d.Policy.Allows(target.Port)
	}
}

// fits reports whether relay i may follow the chosen hops, given flags that it must have.
func (t twin) fits(i int, pos selector.Position, target selector.Target, need consensusparse.Flags, chosen []int) bool {
	r, d := &t.dir.Consensus.Relays[i], t.dir.Descriptors[i]
	if !r.Flags.Has(need) || d == nil || !d.HasNtorKey {
		return false
	}
	if pos == selector.Exit && (r.Flags.Has(consensusparse.BadExit) || !t.allows(i, target)) {
		return false
	}
	for _, hop := range chosen {
		if t.conflict(i, hop) {
			return false
		}
	}
	return true
}

func twinNeeds(pos selector.Position, target selector.Target) consensusparse.Flags {
	switch {
	case pos == selector.Guard:
		return consensusparse.Guard | consensusparse.Fast | consensusparse.Stable | consensusparse.V2Dir
	case twinLongLived(target):
		return consensusparse.Fast | consensusparse.Stable
	}
	return consensusparse.Fast
}

// odds returns the candidates for a hop and the probability of each.
func (t twin) odds(pos selector.Position, target selector.Target, chosen ...int) (candidates []int, odds []float64) {
	gather := func(need consensusparse.Flags) {
		for i := range t.dir.Consensus.Relays {
			if t.fits(i, pos, target, need, chosen) {
				candidates = append(candidates, i)
			}
		}
	}
	gather(twinNeeds(pos, target))
	if len(candidates) == 0 && pos != selector.Guard {
		hopeless := pos == selector.Exit && twinLongLived(target)
		for i, r := range t.dir.Consensus.Relays {
			hopeless = hopeless && (!r.Flags.Has(consensusparse.Stable) || !t.allows(i, target))
		}
		if !hopeless {
			gather(0)
		}
	}
	var total float64
	for _, i := range candidates {
		total += t.weights[i][pos]
	}
	odds = make([]float64, len(candidates))
	for k, i := range candidates {
		if odds[k] = t.weights[i][pos] / total; total == 0 {
			odds[k] = 1 / float64(len(candidates))
		}
	}
	return candidates, odds
}

// law returns the exact probability of every path (guard, middle, exit) of a new client.
func (t twin) law(target selector.Target) map[[3]int]float64 {
	law := map[[3]int]float64{}
	var total float64
	exits, pExit := t.odds(selector.Exit, target)
	for e, exit := range exits {
		guards, pGuard := t.odds(selector.Guard, target, exit)
		for g, guard := range guards {
			middles, pMiddle := t.odds(selector.Middle, target, exit, guard)
			for m, middle := range middles {
				if p := pExit[e] * pGuard[g] * pMiddle[m]; p > 0 {
					law[[3]int{guard, middle, exit}] = p
					total += p
				}
			}
		}
	}
	// An attempt that fails starts again.
	for path := range law {
		law[path] /= total
	}
	return law
}

// draw returns one path, on a network where no attempt fails.
func (t twin) draw(rng *rand.Rand, target selector.Target) [3]int {
	hop := func(pos selector.Position, chosen ...int) int {
		candidates, odds := t.odds(pos, target, chosen...)
		left := rng.Float64()
		for k, p := range odds {
			if left -= p; left < 0 {
				return candidates[k]
			}
		}
		return candidates[len(candidates)-1]
	}
	exit := hop(selector.Exit)
	guard := hop(selector.Guard, exit)
	return [3]int{guard, hop(selector.Middle, exit, guard), exit}
}

func indexesOf(p selector.Path) [3]int { return [3]int{p.Guard.Index, p.Middle.Index, p.Exit.Index} }

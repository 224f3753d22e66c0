package sim

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/selector"
)

// An Adversary adds relays to the network, takes over relays that are there,
// or both. It holds every relay that any field gives it.
type Adversary struct {
	// Guards and Exits are added to every consensus, whose footer is then
	// recomputed. Each has a /16 to itself and declares no family; the exits
	// allow every port. Their flags are there from the first day.
	Guards, Exits []Relays
	// Split regroups the added guards, and the added exits, into the fewest
	// equal relays that lie at or below the water level, as it stands on
	// arrival with them in the network. Each scheme meets the split for its own
	// level; where it has none, the relays stay as given.
	Split bool
	// Best adds the relays that hold most of each scheme's paths on arrival, as far
	// as a search can tell: guards, exits and relays that are both. It spends the
	// bandwidth of Guards and Exits, or without those, Budget.
	Best bool
	// Budget is a part of the network's bandwidth, above 0 and at most 1. Zero means 1 %.
	Budget float64

	// Fingerprints names relays.
	Fingerprints []consensusparse.Fingerprint
	// Families names relays, each with all that are ever linked to it by a
	// chain of family relations.
	Families []consensusparse.Fingerprint
	// Top, TopGuards and TopExits take that many relays, guards and exits with
	// the greatest bandwidth on arrival, and keep those.
	Top, TopGuards, TopExits int
	// TopFamilies takes that many families with the greatest bandwidth on arrival,
	// and follows them as Families does. A relay without ties is a family of one.
	TopFamilies int
	// Subnets takes the relays with an address in one of the ranges.
	Subnets []netip.Prefix
	// Match takes the relays for which it returns true, such as those of an AS
	// or a country. It is asked again for each consensus.
	Match func(*selector.Relay) bool
	// MatchFamily is Match for relays whose families are followed, as Families does.
	MatchFamily func(*selector.Relay) bool
	// Hide has the relays that are taken over declare no family, so that neither
	// a scheme nor the path rules know that they belong together.
	Hide bool

	// The adversary arrives at From, or After the start of the simulation,
	// whichever is later.
	From  time.Time
	After time.Duration
}

// Relays is a number of added relays, each of the same consensus bandwidth.
type Relays struct {
	Count     int
	Bandwidth uint32
}

func (a *Adversary) adds() bool { return len(a.Guards)+len(a.Exits) > 0 || a.Best }

func (a *Adversary) takesOver() bool {
	return len(a.Fingerprints)+len(a.Families)+len(a.Subnets) > 0 ||
		a.Top > 0 || a.TopGuards > 0 || a.TopExits > 0 || a.TopFamilies > 0 || a.Match != nil || a.MatchFamily != nil
}

func (a *Adversary) validate() error {
	total := 0
	for _, r := range slices.Concat(a.Guards, a.Exits) {
		if r.Count < 1 || r.Bandwidth < 1 {
			return fmt.Errorf("%d added relays of bandwidth %d: both must be at least 1", r.Count, r.Bandwidth)
		}
		if r.Count > adversary.MaxRelays-total {
			return errTooManyAdded
		}
		total += r.Count
	}
	switch {
	case a.Split && a.Best:
		return errors.New("the added relays cannot both be split at the water level and be the best found")
	case a.Budget != 0 && (!a.Best || total > 0):
		return errors.New("a budget is for the best attack, in place of added guards and exits")
	case !(a.Budget >= 0 && a.Budget <= 1):
		return fmt.Errorf("a budget of %v: want a part of the network's bandwidth, at most 1", a.Budget)
	case a.Hide && !a.takesOver():
		return errors.New("no relays are taken over, so there is no family to hide; added relays declare none")
	case a.Split && !a.adds():
		return errors.New("there are no added guards or exits to split")
	case a.Top < 0 || a.TopGuards < 0 || a.TopExits < 0 || a.TopFamilies < 0:
		return errors.New("the number of top relays or families is negative")
	case a.After < 0 || a.After > maxSpan:
		return errors.New("the adversary must arrive between 0 and 100 years after the start")
	case slices.ContainsFunc(a.Subnets, func(p netip.Prefix) bool { return !p.IsValid() }):
		return errors.New("one of the adversary's subnets is not valid")
	}
	return nil
}

type fingerprintSet = map[consensusparse.Fingerprint]bool

// A takeover tracks which of the network's own relays the adversary holds.
type takeover struct {
	*Adversary
	named  fingerprintSet // Fingerprints and the top relays
	family fingerprintSet // remembered, as the relay that named a family may leave
	unseen fingerprintSet // named by the user, but in no consensus so far
	empty  []netip.Prefix // the Subnets that have held no relay so far
	begun  bool
	found  bool // whether any relay was ever held
}

func newTakeover(a *Adversary) *takeover {
	t := &takeover{Adversary: a, named: fingerprintSet{}, family: fingerprintSet{}, unseen: fingerprintSet{}, empty: slices.Clone(a.Subnets)}
	for _, id := range a.Fingerprints {
		t.named[id], t.unseen[id] = true, true
	}
	for _, id := range a.Families {
		t.family[id], t.unseen[id] = true, true
	}
	return t
}

// mark sets hostile[i] for each relay held, and counts them. Those that are
// set already are the added relays, which it leaves out of account.
func (t *takeover) mark(n *selector.Network, hostile []bool) (held int) {
	if !t.takesOver() {
		return 0
	}
	relays := n.Relays()
	if !t.begun {
		t.begun = true
		t.takeTop(relays, hostile, t.Top, func(*selector.Relay) bool { return true })
		t.takeTop(relays, hostile, t.TopGuards, func(r *selector.Relay) bool { return r.Pool == selector.PoolG || r.Pool == selector.PoolD })
		t.takeTop(relays, hostile, t.TopExits, func(r *selector.Relay) bool { return r.Pool == selector.PoolE || r.Pool == selector.PoolD })
		t.takeTopFamilies(n, hostile)
	}
	maps.DeleteFunc(t.unseen, func(id consensusparse.Fingerprint, _ bool) bool { return n.Lookup(id) != nil })
	for i := range relays {
		if t.MatchFamily != nil && !hostile[i] && t.MatchFamily(&relays[i]) {
			t.family[relays[i].Identity] = true
		}
	}
	t.growFamilies(n)
	for i := range relays {
		if r := &relays[i]; !hostile[i] && t.holds(r) {
			hostile[i], t.found = true, true
			held++
		}
	}
	return held
}

// holds shows r to Match and to each range, even if it is held anyway.
func (t *takeover) holds(r *selector.Relay) bool {
	within := func(p netip.Prefix) bool { return p.Contains(r.Addr.Addr()) || p.Contains(r.IPv6.Addr()) }
	t.empty = slices.DeleteFunc(t.empty, within)
	return t.Match != nil && t.Match(r) || t.named[r.Identity] || t.family[r.Identity] || slices.ContainsFunc(t.Subnets, within)
}

func (t *takeover) takeTop(relays []selector.Relay, added []bool, count int, among func(*selector.Relay) bool) {
	var ranked []*selector.Relay
	for i := range relays {
		if !added[i] && among(&relays[i]) {
			ranked = append(ranked, &relays[i])
		}
	}
	slices.SortStableFunc(ranked, func(a, b *selector.Relay) int { return cmp.Compare(b.Bandwidth, a.Bandwidth) })
	for _, r := range ranked[:min(count, len(ranked))] {
		t.named[r.Identity] = true
	}
}

func (t *takeover) takeTopFamilies(n *selector.Network, added []bool) {
	for i, taken := range adversary.LargestFamilies(n, t.TopFamilies, added) {
		if taken {
			t.family[n.Relays()[i].Identity] = true
		}
	}
}

func (t *takeover) growFamilies(n *selector.Network) {
	if len(t.family) == 0 {
		return
	}
	labels, taken := n.Families(), map[int]bool{}
	for id := range t.family {
		if r := n.Lookup(id); r != nil {
			taken[labels[r.Index]] = true
		}
	}
	for i, r := range n.Relays() {
		if taken[labels[i]] {
			t.family[r.Identity] = true
		}
	}
}

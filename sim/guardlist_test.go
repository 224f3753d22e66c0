package sim

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
)

// A listTester asks one guard list what it uses, as days pass and relays go.
type listTester struct {
	*testing.T
	dir  *cp.Directory
	list selector.GuardPicker
	rand rand.Source
}

func newListTester(t *testing.T, count int, network docgen.Network) listTester {
	return listTester{t, load(t, network), TorPSGuards{Count: count}.newPicker(), rand.NewPCG(1, 2)}
}

// inUse returns the guards picked for an exit, in order of identity.
func (t listTester) inUse(at time.Duration, exit cp.Fingerprint, gone ...cp.Fingerprint) []cp.Fingerprint {
	s, err := adversary.Add(later(t.dir, at, gone...), nil, false)
	if err != nil {
		t.Fatal(err)
	}
	table, err := selector.NewTable(s.Network, byBandwidth.Scheme)
	if err != nil {
		t.Fatal(err)
	}
	t.list.(*guardList).offered = newView(table, nil, TorPSGuards{}).guards
	used := fingerprintSet{}
	for range 200 {
		r, err := t.list.PickGuard(selector.GuardChoice{Table: table, Exit: s.Network.Lookup(exit), Now: docgen.Epoch.Add(at), Rand: t.rand})
		if r == nil {
			t.Fatalf("no guard: %v", err)
		}
		used[r.Identity] = true
	}
	return slices.SortedFunc(maps.Keys(used), func(a, b cp.Fingerprint) int { return slices.Compare(a[:], b[:]) })
}

func (t listTester) expect(when string, got, want []cp.Fingerprint) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: uses %v, want %v", when, got, want)
	}
}

func TestListOfThree(t *testing.T) {
	l, exit := newListTester(t, 3, plain(500, 1)), docgen.ID(500)
	first := l.inUse(0, exit)
	if len(first) != 3 {
		t.Fatalf("uses %v", first)
	}
	l.expect("one conflicts with the exit", l.inUse(day, first[0]), first[1:])
	l.expect("one is down", l.inUse(2*day, exit, first[0]), first[1:])
	if got := l.inUse(3*day, exit, first[:2]...); len(got) != 2 || !slices.Contains(got, first[2]) {
		t.Errorf("two are down: uses %v, want %v and a new one", got, first[2])
	}
	l.expect("all are back", l.inUse(4*day, exit), first)
	l.expect("before any can expire", l.inUse(60*day-time.Second, exit), first)
	// One of the first may be drawn again, but then for a new term.
	old := func(g listedGuard) bool { return g.expires <= docgen.Epoch.Add(90*day).Unix() }
	if got := l.inUse(90*day, exit); len(got) != 3 || slices.Equal(got, first) || slices.ContainsFunc(l.list.(*guardList).entries, old) {
		t.Errorf("after 90 days: uses %v, had %v", got, first)
	}
}

func TestGuardIsDroppedAfter30DaysDown(t *testing.T) {
	l, exit := newListTester(t, 1, plain(500, 1)), docgen.ID(500)
	first := l.inUse(0, exit)
	l.inUse(day, exit, first...)
	l.expect("down for 29 days", l.inUse(30*day, exit), first)

	l = newListTester(t, 1, plain(500, 1))
	first = l.inUse(0, exit)
	second := l.inUse(day, exit, first...)
	l.inUse(31*day, exit, first...)
	l.expect("down for 30 days", l.inUse(32*day, exit), second)
}

func TestListHoldsNoRelatedGuards(t *testing.T) {
	network := plain(5, 1)
	for i := range 4 {
		network.Relays[i].FamilyIDs, network.Relays[i].Bandwidth = []string{docgen.FamilyID("big")}, 1e6
	}
	if got := newListTester(t, 3, network).inUse(0, docgen.ID(5)); len(got) != 2 || got[1] != docgen.ID(4) {
		t.Errorf("uses %v, want one of the family and the stranger", got)
	}
}

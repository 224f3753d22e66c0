package selector

import (
	"crypto/sha1"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
)

const guardTestDay = 24 * time.Hour

// guardRounds shrinks a loop under the race detector.
func guardRounds(n int) int {
	if race.Enabled {
		return n / 10
	}
	return n
}

// A guardRig is one client, a network that a test can edit, and a clock.
type guardRig struct {
	testing.TB
	guards *Guards
	relays []consensusparse.Relay
	params consensusparse.Params
	rules  Rules
	noDesc map[consensusparse.Fingerprint]bool
	table  *Table
	now    time.Time
	rand   rand.Source
}

// newGuardRig makes n guards named g0, g1..., two exits and two middles, each
// in its own subnet.
func newGuardRig(tb testing.TB, n int, params ...consensusparse.Param) *guardRig {
	r := &guardRig{
		TB: tb, params: params, noDesc: map[consensusparse.Fingerprint]bool{},
		now: time.Date(2026, 3, 10, 0, 0, 0, 0, time.UTC), rand: rand.NewPCG(1, 2),
	}
	r.newClient()
	add := func(name string, flags consensusparse.Flags) {
		i := len(r.relays)
		r.relays = append(r.relays, consensusparse.Relay{
			Nickname: name, Identity: sha1.Sum([]byte(name)), Bandwidth: 100,
			Addr:  netip.AddrPortFrom(netip.AddrFrom4([4]byte{byte(1 + i>>8), byte(i), 0, 1}), 9001),
			Flags: flags | consensusparse.Fast | consensusparse.Stable | consensusparse.V2Dir,
		})
	}
	for i := range n {
		add(fmt.Sprint("g", i), consensusparse.Guard)
	}
	for i := range 2 {
		add(fmt.Sprint("exit", i), consensusparse.Exit)
		add(fmt.Sprint("middle", i), 0)
	}
	slices.SortFunc(r.relays, func(a, b consensusparse.Relay) int { return slices.Compare(a.Identity[:], b.Identity[:]) })
	r.publish()
	return r
}

func (r *guardRig) newClient(opts ...GuardOption) {
	r.guards = NewGuards(GuardLogger(slog.New(slog.DiscardHandler)))
	r.guards.Configure(opts...)
}

func (r *guardRig) check(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// publish puts a consensus of the present time in force.
func (r *guardRig) publish() {
	r.Helper()
	dir := &consensusparse.Directory{Consensus: &consensusparse.Consensus{
		Method: 35, ValidAfter: r.now, FreshUntil: r.now.Add(time.Hour), ValidUntil: r.now.Add(3 * time.Hour),
		Params: r.params, Relays: slices.Clone(r.relays),
	}}
	all, err := consensusparse.ParsePolicy("accept 1-65535")
	r.check(err)
	exit, other := &consensusparse.Descriptor{HasNtorKey: true, Policy: all}, &consensusparse.Descriptor{HasNtorKey: true}
	for _, relay := range r.relays {
		d := other
		if r.noDesc[relay.Identity] {
			d = nil
		} else if relay.Flags.Has(consensusparse.Exit) {
			d = exit
		}
		dir.Descriptors = append(dir.Descriptors, d)
	}
	n, err := NewNetwork(dir, r.rules)
	r.check(err)
	r.table, err = NewTable(n, SchemeFunc(func(n *Network) (w Weights, _ error) {
		for _, relay := range n.Relays() {
			bw := float64(relay.Bandwidth)
			w.Relays = append(w.Relays, Weight{bw, bw, bw})
		}
		return w, nil
	}))
	r.check(err)
}

func (r *guardRig) wait(d time.Duration) { r.now = r.now.Add(d) }

func (r *guardRig) relay(name string) *consensusparse.Relay {
	return &r.relays[slices.IndexFunc(r.relays, func(e consensusparse.Relay) bool { return e.Nickname == name })]
}

func (r *guardRig) nodes(names ...string) NodeSet {
	set, err := ParseNodeSet(strings.Join(names, ","))
	r.check(err)
	return set
}

// relate puts relays in one family.
func (r *guardRig) relate(names ...string) {
	r.rules.NodeFamilies = []NodeSet{r.nodes(names...)}
	r.publish()
}

func (r *guardRig) try() (Path, error) {
	return r.table.Select(Request{Target: Target{Port: 443}, Guards: r.guards, Now: r.now, Rand: r.rand})
}

func (r *guardRig) path() Path {
	r.Helper()
	p, err := r.try()
	r.check(err)
	return p
}

// pathVia selects a path, which must begin with the named guard.
func (r *guardRig) pathVia(name string) Path {
	r.Helper()
	p := r.path()
	if p.Guard.Nickname != name {
		r.Fatalf("picked %s, want %s; the sample is %v", p.Guard.Nickname, name, r.sample())
	}
	return p
}

// fail has each named guard in turn picked, and found unreachable.
func (r *guardRig) fail(names ...string) {
	r.Helper()
	for _, name := range names {
		r.pathVia(name).GuardFailed(r.now)
	}
}

func (r *guardRig) built(p Path, want Verdict) {
	r.Helper()
	if got := p.Built(r.now); got != want {
		r.Fatalf("circuit through %s: %v, want %v", p.Guard.Nickname, got, want)
	}
}

// connect builds circuits until one is usable, and returns its guard.
func (r *guardRig) connect(dead ...string) string {
	r.Helper()
	for range 200 {
		p := r.path()
		if slices.Contains(dead, p.Guard.Nickname) {
			p.GuardFailed(r.now)
		} else if p.Built(r.now) == Usable {
			return p.Guard.Nickname
		}
	}
	r.Fatal("no usable circuit in 200 attempts")
	return ""
}

// used counts the guards of n usable circuits.
func (r *guardRig) used(n int, dead ...string) map[string]int {
	r.Helper()
	count := map[string]int{}
	for range n {
		count[r.connect(dead...)]++
	}
	return count
}

// start makes the client draw its sample, and returns that.
func (r *guardRig) start() []string {
	r.Helper()
	r.path().Abandon()
	return r.sample()
}

func (r *guardRig) where(keep func(GuardStatus) bool) (names []string) {
	for _, s := range r.guards.Status() {
		if s.InUse && keep(s) {
			names = append(names, s.Nickname)
		}
	}
	return names
}

func (r *guardRig) sample() []string { return r.where(func(GuardStatus) bool { return true }) }

func (r *guardRig) confirmed() []string {
	return r.where(func(s GuardStatus) bool { return !s.ConfirmedOn.IsZero() })
}

func (r *guardRig) primary() (names []string) {
	for _, relay := range r.guards.Primary(r.table, r.now) {
		names = append(names, relay.Nickname)
	}
	return names
}

// status describes a guard of the sample in use, or is zero.
func (r *guardRig) status(name string) GuardStatus {
	for _, s := range r.guards.Status() {
		if s.InUse && s.Nickname == name {
			return s
		}
	}
	return GuardStatus{}
}

func (r *guardRig) equal(what string, got []string, want ...string) {
	r.Helper()
	if !slices.Equal(got, want) {
		r.Fatalf("%s: %v, want %v", what, got, want)
	}
}

func guardParam(name string, value int32) consensusparse.Param {
	return consensusparse.Param{Name: "guard-" + name, Value: value}
}

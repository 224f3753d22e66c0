package selector

import (
	"encoding/binary"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
)

// The guard algorithm is the files guard*.go:
//
//	guardsample    which relays are guards, and which of them primary
//	guardpick      the guard for one path; guardsteady does that without the lock
//	guardfeedback  what circuits teach, and whether one through a stand-in may be used
//	guardfollow    taking another client's order
//	guardparams    what a network and the options set
//	guardfile      saving
//
// It is no package of its own because it and the draw call each other: a Path reports
// to its Guards, and a pick reads which rule bars each Relay and adds to the counts of
// a NoRelayError. A boundary would export all that, or restate it in an interface on
// the simulator's hottest path. The rules that stand alone are in internal/guardsample,
// which also says how guard-spec and tor's entrynodes.c are cited.

// Guards is one client's entry guards, kept by the algorithm of Tor's guard
// specification. It is safe for concurrent use.
//
// A Guards learns which guards work from the paths that it has a part in: see
// [Path.Built]. It reads no clock, and takes the time from each call.
type Guards struct {
	mu      sync.Mutex // taken by lock
	steady  atomic.Pointer[steadyState]
	network *Network    // the one that the current sample is bound to
	current *sample     // nil until a network is seen or a file names one
	params  guardParams // those of network, with the options applied
	// nextSync is when a guard expires, and so when the sample needs another
	// look even if the network is the same.
	nextSync    unixTime
	live        bool     // network was reasonably live when it was bound
	lastStandIn unixTime // when a circuit on trial was last built
	serial      uint64   // counts picks, to put attempts in order
	picks       int      // since the network was bound
	dirty       bool     // differs from the file
	file        *guardFile

	samples [numSamples]sample
	options guardOptions
	warned  bool
	rand    rand.Source // see seed
}

// NewGuards returns guards that last as long as the value does. A client that
// people use should have [OpenGuards] instead, since every fresh start is
// another chance to draw a hostile guard.
//
// Its random choices all derive from the [Request.Rand] of the paths that it
// serves, so a seeded simulation can be repeated.
func NewGuards(opts ...GuardOption) *Guards {
	g := new(Guards)
	g.Configure(opts...)
	return g
}

// A GuardOption configures [Guards]. Most stand for the torrc option of the
// same name and, like it, leave the value to the consensus when given zero.
type GuardOption func(*guardOptions)

type guardOptions struct {
	guardsample.Options
	logger     *slog.Logger
	background bool
}

// NumEntryGuards sets how many of the primary guards share the circuits.
func NumEntryGuards(n int) GuardOption { return func(o *guardOptions) { o.NumEntryGuards = n } }

// NumPrimaryGuards sets how many guards are preferred to the rest of the
// sample. By default there are at least as many as [NumEntryGuards].
func NumPrimaryGuards(n int) GuardOption { return func(o *guardOptions) { o.NumPrimaryGuards = n } }

// GuardLifetime sets how long a guard is kept, whether or not it was used. As
// in tor, less than a day counts as zero.
func GuardLifetime(d time.Duration) GuardOption { return func(o *guardOptions) { o.GuardLifetime = d } }

// GuardLogger sets where warnings go: that the state could not be saved, or
// that the rules leave very few guards. They name no guard. The default is
// [slog.Default].
func GuardLogger(l *slog.Logger) GuardOption { return func(o *guardOptions) { o.logger = l } }

// SaveInBackground keeps every call but [Guards.Close] from waiting for the
// disk. A guard is still never used before it is saved: until then a path that
// needs it fails with [ErrGuardsPending].
func SaveInBackground() GuardOption { return func(o *guardOptions) { o.background = true } }

// Configure changes options while the guards are in use, as when tor reloads
// its torrc.
func (g *Guards) Configure(opts ...GuardOption) {
	g.lock()
	defer g.mu.Unlock()
	for _, opt := range opts {
		opt(&g.options)
	}
	g.nextSync = 0
}

func (g *Guards) logger() *slog.Logger {
	if g.options.logger != nil {
		return g.options.logger
	}
	return slog.Default()
}

// seed gives g a generator of its own, drawn from src, because the calls that
// report on a circuit bring none. Guards that are saved never depend on a seed.
func (g *Guards) seed(src rand.Source) {
	if g.rand != nil {
		return
	}
	if src == nil || g.file != nil {
		g.rand = cryptoSource{}
		return
	}
	var key [32]byte
	for i := 0; i < len(key); i += 8 {
		binary.LittleEndian.PutUint64(key[i:], src.Uint64())
	}
	g.rand = rand.NewChaCha8(key)
}

// Primary returns the guards that a client's other connections should use: the
// primary guards in order of preference, followed, while none of those works,
// by the guards that stand in for them. Any pick, and any report on a circuit,
// may change the answer.
//
// Unless t's network is reasonably live at now, no guard is drawn or dropped,
// and the list may be empty.
func (g *Guards) Primary(t *Table, now time.Time) []*Relay {
	g.lock()
	defer g.mu.Unlock()
	at := unixOrNow(now)
	g.sync(t, at, t.Network().Live(at.UTC()), nil)
	_ = g.save() // logged
	var relays []*Relay
	working := false
	for _, e := range g.current.primary {
		relays = append(relays, e.relay)
		working = working || e.reachable == reachableYes
	}
	for _, e := range g.current.guards {
		if !working && !e.primary && e.filtered && e.confirmed() && e.reachable == reachableYes {
			relays = append(relays, e.relay)
		}
	}
	return relays
}

// A GuardStatus describes one sampled guard. Its dates are set back by a random
// amount, so that they do not record when the client ran.
type GuardStatus struct {
	Sample        GuardSample
	InUse         bool // Sample is the one that guards are now picked from
	Identity      consensusparse.Fingerprint
	Nickname      string
	Primary       bool
	SampledOn     time.Time
	ConfirmedOn   time.Time // zero if it has carried no circuit
	UnlistedSince time.Time // zero if it is listed as a guard
	Unreachable   bool      // never saved, so always false from ReadGuards
}

// Status describes every guard, sample by sample, in the order of sampling.
func (g *Guards) Status() []GuardStatus {
	g.lock()
	defer g.mu.Unlock()
	var all []GuardStatus
	for kind := range numSamples {
		s := &g.samples[kind]
		for _, e := range s.guards {
			all = append(all, GuardStatus{
				Sample: kind, InUse: s == g.current,
				Identity: e.identity, Nickname: e.nickname, Primary: e.primary,
				SampledOn: e.SampledOn.UTC(), ConfirmedOn: e.ConfirmedOn.UTC(), UnlistedSince: e.UnlistedSince.UTC(),
				Unreachable: e.reachable == reachableNo,
			})
		}
	}
	return all
}

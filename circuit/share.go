package circuit

import (
	"context"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardspec"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

// torWeights names the weights by which tor draws its own guards.
const torWeights = "abwrs"

// A sharer keeps steered paths on the guards of tor's own circuits, or says that
// it cannot. A running tor can be moved to other guards only by EntryNodes, which
// costs an onion service its introduction circuits at every reload. So tor gets our
// guards before it starts, and from then on it is we who follow. One goroutine
// uses it.
type sharer struct {
	log logs
	// ownTor is set if we started tor. Then notGiven says why it did not get our
	// guards, if so.
	ownTor   bool
	notGiven error
	// mayAdopt is set if guards that have yet to be drawn may be taken from tor.
	mayAdopt bool

	drawn     guardSet // nil until tor's state has been read
	following bool
	warned    bool
}

type guardSet map[consensusparse.Fingerprint]bool

// drawnAmong returns those of tor's guards that a selector drew.
func drawnAmong(guards []torstate.Guard) guardSet {
	set := make(guardSet)
	for _, g := range guards {
		if g.Ours() {
			set[g.Identity] = true
		}
	}
	return set
}

func drawnIn(file *torstate.File) guardSet {
	return drawnAmong(slices.Concat(file.Guards(torstate.Default), file.Guards(torstate.Restricted)))
}

// forget is for a new connection, which may be to another tor.
func (s *sharer) forget() { s.drawn, s.following = nil, s.ownTor && s.notGiven == nil }

// share compares tor's guards with ours.
func (s *sharer) share(ctx context.Context, conn *control.Conn, c *config, guards *selector.Guards, table *selector.Table, now time.Time) error {
	sample, err := torsSample(ctx, conn)
	if err != nil {
		return err
	}
	theirs := byPreference(sample, c, table.Network())
	if len(theirs) == 0 {
		return nil
	}
	if s.drawn == nil && c.dataDir != "" {
		s.drawn = make(guardSet)
		// A system's tor lets no other user read this. Its guards then count as its own.
		if file, err := torstate.Load(c.dataDir); err == nil {
			s.drawn = drawnIn(file)
		}
	}
	ours := guards.Status()
	fit := slices.DeleteFunc(slices.Clone(theirs), func(id consensusparse.Fingerprint) bool {
		return table.Weights().Name != torWeights && !s.drawn[id] &&
			!slices.ContainsFunc(ours, func(g selector.GuardStatus) bool { return g.InUse && g.Identity == id })
	})
	// agree reports whether our first n guards, or all if fewer, are tor's.
	agree := func(n int) bool {
		primary := guards.Primary(table, now)
		n = min(n, len(primary), len(theirs))
		return slices.EqualFunc(primary[:n], theirs[:n], func(r *selector.Relay, id consensusparse.Fingerprint) bool { return r.Identity == id })
	}
	if s.following = s.following || s.mayAdopt && len(ours) == 0 && len(fit) > 0 || agree(math.MaxInt); s.following {
		guards.Follow(table, now, fit)
	}

	apart := !s.following || !agree(1)
	const twoSets = "tor's directory and onion-service circuits use other guards than the steered paths do; to have one set, "
	switch {
	case !apart || s.warned:
	case s.notGiven != nil:
		s.log.urgent.Warn(twoSets+"start it again once it can be given ours", "error", s.notGiven)
	case s.ownTor:
		s.log.urgent.Warn(twoSets + "start it again")
	default:
		s.log.urgent.Warn(twoSets + `stop tor and run "waterfill preselect TOR_DATA_DIR --state-dir DIR --replace", or call circuit.Preselect before it starts`)
	}
	s.warned = apart
	return nil
}

// A torGuard is a member of the sample that tor is using.
type torGuard struct {
	identity  consensusparse.Fingerprint
	confirmed bool
	down      bool
}

func torsSample(ctx context.Context, conn *control.Conn) (sample []torGuard, err error) {
	text, err := conn.GetInfo(ctx, "entry-guards")
	for line := range strings.Lines(text) {
		name, status, _ := strings.Cut(strings.TrimSpace(line), " ")
		if id, err := control.ParseRelay(name); err == nil {
			sample = append(sample, torGuard{id, status != "never-connected", strings.HasPrefix(status, "down")})
		}
	}
	return sample, err
}

func numPrimaries(c *config, n *selector.Network) int {
	return guardspec.Read(n.Consensus()).With(c.guards.primaries, c.guards.lifetime).Primaries
}

// byPreference returns the guards that tor may use, its primary ones first. It
// does not say which those are: the confirmed ones, then the next in the sample.
func byPreference(sample []torGuard, c *config, n *selector.Network) []consensusparse.Fingerprint {
	sample = slices.DeleteFunc(slices.Clone(sample), func(g torGuard) bool {
		r := n.Lookup(g.identity)
		// One that only lacks its descriptor keeps its place.
		return r == nil || !r.Flags.Has(consensusparse.Guard) || r.Descriptor != nil && !n.Eligible(r, selector.Guard, firstTarget)
	})
	room := numPrimaries(c, n)
	isPrimary := make([]bool, len(sample))
	for _, confirmed := range []bool{true, false} {
		for i, g := range sample {
			if g.confirmed == confirmed && room > 0 {
				isPrimary[i], room = true, room-1
			}
		}
	}
	var primary, rest []consensusparse.Fingerprint
	for i, g := range sample {
		if isPrimary[i] {
			primary = append(primary, g.identity)
		} else {
			rest = append(rest, g.identity)
		}
	}
	return append(primary, rest...)
}

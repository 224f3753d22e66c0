package circuit

import (
	"context"
	"math"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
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
	m *Manager
	// notGiven says why a tor that we started did not get our guards, if so.
	notGiven error

	stateRead bool
	drawn     []guardsample.Guard // those in tor's state that a selector drew
	following bool
	warned    bool
}

// forget is for a new connection, which may be to another tor.
func (s *sharer) forget() {
	s.stateRead = false
	s.drawn = nil
	s.following = s.m.child != nil && s.notGiven == nil
}

// readState finds out who drew tor's guards. A system's tor lets no other user read
// its state, and its guards then count as its own.
func (s *sharer) readState(dataDir string) {
	s.stateRead = true
	if file, err := torstate.Load(dataDir); err == nil {
		s.drawn = appendOurs(nil, slices.Concat(file.Guards(guardsample.Default), file.Guards(guardsample.Restricted)))
	}
}

// share compares tor's guards with ours.
func (s *sharer) share(ctx context.Context, conn *control.Conn, c *config, guards *selector.Guards, table *selector.Table) error {
	sample, err := torsSample(ctx, conn)
	if err != nil || len(sample) == 0 {
		return err
	}
	if !s.stateRead && c.dataDir != "" {
		s.readState(c.dataDir)
	}
	tor := s.m.describeTor(table.Network(), c)
	theirs := tor.Preferred(withSchemes(sample, s.drawn))
	if len(theirs) == 0 {
		return nil
	}
	saved := guards.Status()
	var ours []consensusparse.Fingerprint
	for _, g := range saved {
		if g.InUse {
			ours = append(ours, g.Identity)
		}
	}
	shareable := tor.Shareable(theirs, ours, table.Weights().Name == torWeights)

	now := s.m.opts.clock.wall()
	// agree reports whether our first n guards, or all if fewer, are tor's.
	agree := func(n int) bool {
		primary := guards.Primary(table, now)
		n = min(n, len(primary), len(theirs))
		return slices.EqualFunc(primary[:n], theirs[:n], func(r *selector.Relay, g guardsample.Guard) bool { return r.Identity == g.Identity })
	}
	// Guards that the caller keeps are the caller's to draw.
	adopt := s.m.opts.guards == nil && len(saved) == 0 && len(shareable) > 0
	s.following = s.following || adopt || agree(math.MaxInt)
	if s.following {
		guards.Follow(table, now, shareable)
	}
	apart := !s.following || !agree(1)
	if apart && !s.warned {
		s.warnOfTwoSets()
	}
	s.warned = apart
	return nil
}

func (s *sharer) warnOfTwoSets() {
	const twoSets = "tor's directory and onion-service circuits use other guards than the steered paths do; to have one set, "
	switch log := s.m.log.urgent; {
	case s.notGiven != nil:
		log.Warn(twoSets+"start it again once it can be given ours", "error", s.notGiven)
	case s.m.child != nil:
		log.Warn(twoSets + "start it again")
	default:
		log.Warn(twoSets + `stop tor and run "waterfill preselect TOR_DATA_DIR --state-dir DIR --replace", or call circuit.Preselect before it starts`)
	}
}

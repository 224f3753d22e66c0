package selector

import (
	"fmt"
	"math/rand/v2"
	"slices"
)

// PickGuard implements [GuardPicker]. Guards that are reached only through this
// method hear nothing of how their circuits went, and so never leave a guard
// that is down: a client should put the *Guards itself in its [Request].
func (g *Guards) PickGuard(c GuardChoice) (*Relay, error) {
	if c.Rand == nil {
		c.Rand = cryptoSource{}
	}
	var p Path
	r, err := g.pick(c.Table, c.Table.net.current(c.Exit, Exit), c.Rand, unixOrNow(c.Now), &p.attempt)
	p.Abandon()
	return r, err
}

// pick chooses the guard for a path, and fills in a if it finds one. Like
// PickGuard it may return none and no error (guard-spec 4.6; select_entry_guard_for_circuit).
func (g *Guards) pick(t *Table, exit *Relay, src rand.Source, now unixTime, a *attempt) (*Relay, error) {
	g.lock()
	defer g.mu.Unlock()
	// A simulation may hold one consensus still for months, and its guards must
	// still expire. Saved guards are a real client's, so they do not take the
	// caller's word for the time.
	live := true
	if g.file != nil {
		if g.file.lock == nil {
			return nil, errGuardsClosed
		}
		live = t.net.Live(now.UTC())
	}
	g.sync(t, now, live, src)

	e, standIn := g.pickPrimary(exit, src, now)
	if e == nil && g.primariesDown(now) {
		e, standIn = g.pickFallback(t, exit, now), true
	}
	// A guard that a restart would forget must not be used.
	if err := g.save(); err != nil && (e == nil || !e.saved) {
		return nil, err
	}
	if e == nil {
		return nil, g.noGuard(t, exit, now)
	}
	g.serial++
	a.guards, a.guard, a.serial, a.trial, a.steadyAt = g, e, g.serial, nil, 0
	e.lastTried = now
	if standIn {
		a.trial = &trial{verdict: Wait}
		if !e.primary && e.reachable != reachableYes {
			e.pending = a.serial
		}
	}
	g.settle(t, now)
	return e.relay, nil
}

// pickPrimary returns one of the primary guards in use, if any will do. It
// stands in if only the failure of others brings it into its first use.
func (g *Guards) pickPrimary(exit *Relay, src rand.Source, now unixTime) (e *guard, standIn bool) {
	var buf [8]*guard
	choice, skipped := g.primaryChoice(buf[:0], exit, now)
	switch len(choice) {
	case 0:
		return nil, false
	case 1:
		e = choice[0]
	default:
		e = choice[uniform(src, len(choice))]
	}
	return e, skipped && !e.confirmed() && slices.Index(g.current.primary, e) >= g.params.NPrimaryToUse
}

// primaryChoice appends the primary guards that may serve before exit, and
// reports whether it passed over one that is down or deferred (select_primary_guard_for_circuit).
func (g *Guards) primaryChoice(choice []*guard, exit *Relay, now unixTime) (_ []*guard, skipped bool) {
	count := 0
	for _, e := range g.current.primary {
		switch {
		case g.barred(e, exit):
			// It still counts, so that an exit cannot bring in a further guard
			// while one of those in use would do.
			count++
		case e.down(now) || e.deferred(now):
			skipped = true
		case e.relay.usable:
			choice = append(choice, e)
			count++
		}
		if count >= g.params.NPrimaryToUse && len(choice) > 0 {
			break
		}
	}
	return choice, skipped
}

func (g *Guards) barred(e *guard, exit *Relay) bool {
	return exit != nil && g.network.conflict(e.relay, exit)
}

// fits reports whether e could be the first hop before exit.
func (g *Guards) fits(e *guard, exit *Relay, now unixTime) bool {
	return e.filtered && e.relay.usable && !e.down(now) && !e.deferred(now) && !g.barred(e, exit)
}

// primariesDown reports whether the client may look beyond its primary guards.
// Conflicts with an exit are no reason to: another exit is drawn instead. Nor,
// for a while, are missing descriptors, or whoever serves them could choose the
// guard. A bridge serves its own, so one that has not is down (guard-spec 4.12;
// entry_guards_all_primary_guards_are_down).
func (g *Guards) primariesDown(now unixTime) bool {
	for _, e := range g.current.primary {
		given := !e.relay.usable && (g.current.kind == BridgeSample || now > e.undescribedSince+g.params.NonprimaryIdleTimeout)
		if !given && !e.down(now) {
			return false
		}
	}
	return true
}

// pickFallback returns a guard that is not primary, or nil (select_confirmed_guard_for_circuit,
// then select_filtered_guard_for_circuit).
func (g *Guards) pickFallback(t *Table, exit *Relay, now unixTime) *guard {
	s := g.current
	var busy *guard // the first that fits, but that another attempt is trying
	first := func(confirmed bool) *guard {
		var best *guard
		for _, e := range s.guards {
			switch {
			case e.primary || e.confirmed() != confirmed || !g.fits(e, exit, now):
			case e.pending != 0 && now < e.lastTried+g.params.NonprimaryIdleTimeout:
				if busy == nil {
					busy = e
				}
			// A circuit through best would not be released while a guard that
			// outranks it works.
			case best == nil || e.reachable == reachableYes && e.outranks(best, s):
				best = e
			}
		}
		return best
	}
	if e := first(true); e != nil {
		return e
	}
	if g.awaitsStandIn(now) {
		return nil
	}
	g.expand(t, now)
	if e := first(false); e != nil {
		return e
	}
	return busy
}

// awaitsStandIn reports whether a confirmed guard is only deferred, and so must
// be tried before a new one is.
func (g *Guards) awaitsStandIn(now unixTime) bool {
	return slices.ContainsFunc(g.current.guards, func(e *guard) bool {
		return e.filtered && e.confirmed() && e.deferred(now) && !e.down(now)
	})
}

// noGuard explains why no guard could be picked. If that is because all are
// down, the fault is likely ours, and the next pick starts from the top
// (guard-spec 4.6; mark_all_guards_maybe_reachable).
func (g *Guards) noGuard(t *Table, exit *Relay, now unixTime) error {
	s := g.current
	if len(s.primary) == 0 {
		if !g.live && s.kind != BridgeSample {
			return fmt.Errorf("cannot draw guards: %w", ErrNotLive)
		}
		if err := t.awaitFamilies(); err != nil {
			return fmt.Errorf("%w: %w", ErrGuardsPending, err)
		}
		return nil // the rules allow no guard at all, as the caller's count will show
	}
	err := &NoRelayError{Position: Guard}
	for _, e := range s.guards {
		switch {
		case e.relay == nil:
			err.rejected[ruleUnlisted]++
		case e.relay.barred[Guard] != passes:
			err.rejected[e.relay.barred[Guard]]++
		case g.barred(e, exit):
			err.rejected[ruleConflict]++
		case e.down(now):
			err.rejected[ruleDown]++
		case e.deferred(now):
			err.rejected[ruleDeferred]++
		default:
			err.rejected[ruleNotPrimary]++
		}
	}
	err.pending = slices.ContainsFunc(s.primary, func(e *guard) bool {
		return !g.barred(e, exit) && (e.down(now) || e.deferred(now) || e.relay.barred[Guard] == ruleNoDescriptor)
	})
	if g.primariesDown(now) && !g.awaitsStandIn(now) {
		g.suspectOutage()
		for _, e := range s.guards {
			g.revive(e)
		}
	}
	return err
}

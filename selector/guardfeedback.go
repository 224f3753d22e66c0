package selector

import (
	"fmt"
	"slices"
	"time"
)

// A Verdict says whether a circuit that has been built may carry streams.
type Verdict uint8

// The verdicts.
const (
	// Usable means that it may.
	Usable Verdict = iota
	// Wait means that a better guard is still being tried. Keep the circuit, and
	// ask [Path.Verdict] again in a second or so.
	Wait
	// Unusable means that a better guard may work. Close the circuit and select
	// another path; nothing has gone wrong.
	Unusable
)

// String returns "usable", "wait" or "unusable".
func (v Verdict) String() string {
	if v > Unusable {
		return fmt.Sprintf("Verdict(%d)", v)
	}
	return [...]string{"usable", "wait", "unusable"}[v]
}

// An attempt ties a path to the guard that was picked for it.
type attempt struct {
	guards *Guards
	guard  *guard
	serial uint64
	trial  *trial // nil if the circuit is usable as soon as it is built
	// steadyAt is the time of a pick that took no lock, and so left no trace in its guard.
	steadyAt unixTime
}

// A trial is the state of a circuit whose guard was picked only because better
// ones had failed. The lock of its Guards protects it.
type trial struct {
	builtAt unixTime
	verdict Verdict
}

// Built reports that all three hops of a circuit on p stand, and says whether
// the circuit may be used.
//
// A client that builds circuits must tell its [Guards] how each one went, by
// Built, [Path.GuardFailed], [Path.GuardDeferred] or [Path.Abandon]. On a path
// that did not come from a *Guards these do nothing, and the verdict is
// [Usable]. In all of them the zero time means now.
func (p Path) Built(now time.Time) Verdict {
	a := &p.attempt
	if a.guards == nil || a.trial == nil && a.guard.settled.Load() {
		return Usable
	}
	g, e, at := a.guards, a.guard, unixOrNow(now)
	g.lock()
	defer g.mu.Unlock()
	if e.primary && e.failingSince != 0 {
		g.forgive(e.failingSince)
	}
	if a.trial != nil {
		if at > g.lastStandIn+g.params.InternetLikelyDown {
			g.suspectOutage()
		}
		a.trial.builtAt, g.lastStandIn = at, at
	}
	e.reachable, e.failingSince, e.pending, e.retested = reachableYes, 0, 0, false
	verdict := g.conclude(a, p.Exit, at)
	e.settled.Store(e.filtered && e.confirmed())
	return verdict
}

// Verdict says what has become of a circuit that [Path.Built] told to [Wait].
func (p Path) Verdict(now time.Time) Verdict {
	a := &p.attempt
	if a.trial == nil {
		return Usable
	}
	a.guards.lock()
	defer a.guards.mu.Unlock()
	if a.trial.builtAt == 0 {
		return a.trial.verdict
	}
	return a.guards.conclude(a, p.Exit, unixOrNow(now))
}

// GuardFailed reports that a connection to p's guard could not be established.
// Call it once for each such connection. Any other failure is for [Path.Abandon],
// even that of a first hop on an established connection, or others could drive the
// client from its guards. Tor has this rule from 0.4.9.13 on (TROVE-2026-030).
func (p Path) GuardFailed(now time.Time) {
	a := &p.attempt
	if a.guards == nil {
		return
	}
	g, e := a.guards, a.guard
	g.lock()
	defer g.mu.Unlock()
	a.end()
	// A timeout that began during an outage says nothing about the time after.
	if a.serial <= e.revived {
		return
	}
	if e.reachable == reachableYes {
		g.suspectOutage()
	}
	// guard-spec 4.7; entry_guards_note_guard_failure
	e.reachable, e.pending, e.lastTried = reachableNo, 0, max(e.lastTried, a.steadyAt)
	e.settled.Store(false)
	if e.failingSince == 0 {
		e.failingSince = unixOrNow(now)
	}
}

// GuardDeferred reports that the client could not try the first hop of p, for
// a reason of its own such as a lost route, and cannot until wait has passed.
// Meanwhile paths begin at another primary guard, or [ErrGuardsPending] is
// returned: no further guard takes the place of one that has not failed.
func (p Path) GuardDeferred(now time.Time, wait time.Duration) {
	a := &p.attempt
	if a.guards == nil {
		return
	}
	g, at := a.guards, unixOrNow(now)
	g.lock()
	defer g.mu.Unlock()
	a.end()
	a.guard.deferredAt, a.guard.deferredUntil = at, at+unixTime((wait+time.Second-1)/time.Second)
	// The same trouble may lie behind the failures of the others, which are needed now.
	for _, e := range g.current.primary {
		if !e.deferred(at) {
			g.revive(e)
		}
	}
}

// Abandon reports that a circuit on p ended, or was never started, for a reason
// that says nothing about its guard. It is harmless after another report.
func (p Path) Abandon() {
	if a := &p.attempt; a.trial != nil {
		a.guards.lock()
		defer a.guards.mu.Unlock()
		a.end()
	}
}

func (a *attempt) end() {
	if a.guard.pending == a.serial {
		a.guard.pending = 0
	}
	if a.trial != nil && a.trial.verdict == Wait {
		a.trial.verdict = Unusable
	}
}

// conclude gives the verdict on a circuit that was built. Unlike tor, it confirms
// a guard only when a circuit through it is really used (guard-spec 4.8;
// entry_guards_note_guard_success).
func (g *Guards) conclude(a *attempt, exit *Relay, now unixTime) Verdict {
	e := a.guard
	if t := a.trial; t != nil {
		if t.verdict != Wait {
			return t.verdict
		}
		if t.verdict = g.judge(e, exit, t, now); t.verdict != Usable {
			return t.verdict
		}
	}
	if !e.filtered {
		return Unusable // it expired, or left the consensus or the rules, meanwhile
	}
	if !e.confirmed() {
		g.confirm(e, now)
	}
	return Usable
}

// judge decides whether e may stand in for the guards that are better than it
// (guard-spec 4.9; entry_guards_upgrade_waiting_circuits).
func (g *Guards) judge(e *guard, exit *Relay, t *trial, now unixTime) Verdict {
	s, p := g.current, &g.params
	if !e.filtered || e.reachable == reachableNo || now > t.builtAt+p.NonprimaryIdleTimeout {
		return Unusable
	}
	if e.primary && e.confirmed() {
		return Usable
	}
	// This circuit shows that the network works now. It may not have when the
	// better guards failed, so each gets one more try before it is replaced.
	retest := false
	for _, b := range s.guards {
		if b.filtered && !b.retested && b.preferredTo(e) && b.down(now) {
			g.revive(b)
			b.retested, retest = true, true
		}
	}
	if retest {
		return Unusable
	}
	// The exit may be from an earlier network.
	if exit != nil {
		exit = g.network.Lookup(exit.Identity)
	}
	if e.primary {
		if choice, _ := g.primaryChoice(nil, exit, now); slices.Contains(choice, e) {
			return Usable
		}
		return Unusable
	}
	if !g.primariesDown(now) {
		return Unusable
	}
	verdict := Usable
	for _, b := range s.guards {
		if b.primary || !b.outranks(e, s) || !g.fits(b, exit, now) {
			continue
		}
		if b.reachable == reachableYes {
			return Unusable
		}
		if b.pending != 0 && now < b.lastTried+p.NonprimaryConnectTimeout {
			verdict = Wait
		}
	}
	return verdict
}

// preferredTo reports whether the client has a stake in e that using other
// would give up.
func (e *guard) preferredTo(other *guard) bool {
	return e.primary || !other.primary && e.confirmed() && (!other.confirmed() || e.confirmedOrder < other.confirmedOrder)
}

// outranks orders the guards of s that are not primary: the confirmed ones by
// their confirmation, then the rest in the order in which they are tried
// (guard-spec 4.9; entry_guard_has_higher_priority).
func (e *guard) outranks(other *guard, s *sample) bool {
	switch {
	case e.confirmed() && other.confirmed():
		return e.confirmedOrder < other.confirmedOrder
	case e.confirmed() || other.confirmed():
		return e.confirmed()
	}
	return slices.Index(s.guards, e) < slices.Index(s.guards, other)
}

// confirm records a guard's first use (guard-spec 4.3; make_guard_confirmed).
func (g *Guards) confirm(e *guard, now unixTime) {
	var last int32
	for _, other := range g.current.guards {
		last = max(last, other.confirmedOrder)
	}
	e.confirmedOrder, e.ConfirmedOn = last+1, g.backdate(now, g.params.DateSlop())
	g.nextSync, g.dirty = min(g.nextSync, g.params.Expiry(e.Dates)), true
	g.choosePrimaries(nil, now)
	_ = g.save() // logged, and the guard itself was saved when it was picked
}

// revive gives an unreachable guard another try at once (mark_guard_maybe_reachable).
func (g *Guards) revive(e *guard) {
	if e.reachable == reachableNo {
		e.reachable, e.revived = reachableMaybe, g.serial
	}
}

// suspectOutage voids what was learnt by retesting, as the network may have
// been down since.
func (g *Guards) suspectOutage() {
	for _, e := range g.current.guards {
		e.retested = false
	}
}

// forgive forgets the failures that began while a primary guard was failing,
// now that it works: the likeliest cause of them all is our own network.
func (g *Guards) forgive(since unixTime) {
	for _, e := range g.current.guards {
		if e.failingSince >= since {
			g.revive(e)
			e.failingSince, e.retested = 0, false
		}
	}
}

package selector

import (
	"errors"
	"slices"
	"testing"
	"time"
)

func (r *guardRig) wantPending() {
	r.Helper()
	if p, err := r.try(); !errors.Is(err, ErrGuardsPending) {
		r.Fatalf("got %v, %v; want a wait for the guards", p, err)
	}
}

func TestDeferredGuardIsWaitedFor(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.connect()
	for _, name := range sample[:3] {
		r.pathVia(name).GuardDeferred(r.now, time.Minute)
		r.wait(time.Second)
	}
	r.wait(56 * time.Second)
	r.wantPending()
	r.wait(time.Second)
	r.built(r.pathVia(sample[0]), Usable)
	r.equal("confirmed", r.confirmed(), sample[0])
	r.equal("unreachable", r.where(func(s GuardStatus) bool { return s.Unreachable }))

	// A clock that is set back does not lengthen the wait.
	r.pathVia(sample[0]).GuardDeferred(r.now, time.Minute)
	r.wait(-time.Hour)
	r.pathVia(sample[0])
}

func TestRetestWaitsForADeferredGuard(t *testing.T) {
	r := newGuardRig(t, 100)
	r.newClient(NumPrimaryGuards(1))
	sample := r.start()
	r.connect()
	p := r.pathVia(sample[0])
	p.GuardDeferred(r.now, time.Minute)
	p.GuardFailed(r.now)
	r.built(r.pathVia(sample[1]), Unusable)
	r.wantPending()

	// Only a real second failure brings in the stand-in, which is then waited for too.
	r.wait(time.Minute)
	r.fail(sample[0])
	r.built(r.pathVia(sample[1]), Usable)
	r.wait(time.Minute)
	r.pathVia(sample[1]).GuardDeferred(r.now, time.Minute)
	r.fail(sample[0])
	r.wantPending()
	r.equal("confirmed", r.confirmed(), sample[:2]...)
}

func TestDeferralRevivesTheOtherPrimaries(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.fail(sample[:2]...)
	r.pathVia(sample[2]).GuardDeferred(r.now, time.Minute)
	r.built(r.pathVia(sample[0]), Usable)
}

// A firewall may leave no route to any primary guard, for good.
func TestUnroutablePrimariesAreStoodInFor(t *testing.T) {
	r := newGuardRig(t, 100)
	sample, start := r.start(), r.now
	for ; r.now.Sub(start) < 3*time.Minute; r.wait(time.Second) {
		switch p, err := r.try(); {
		case err != nil:
			r.wantPending()
		case slices.Contains(sample[:3], p.Guard.Nickname):
			p.GuardDeferred(r.now, time.Minute)
			p.GuardFailed(r.now)
		case p.Built(r.now) == Usable:
			r.equal("confirmed", r.confirmed(), sample[3])
			return
		}
	}
	t.Error("no guard stood in")
}

func TestConflictIsNotWaitedFor(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	r.relate(sample[0], sample[1], sample[2], "exit0", "exit1")
	if _, err := r.try(); err == nil || errors.Is(err, ErrGuardsPending) {
		t.Errorf("got %v", err)
	}
}

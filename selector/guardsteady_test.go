package selector

import (
	"math/rand/v2"
	"testing"
	"time"
)

// Two clients live the same life, but one takes the lock for every pick.
func TestSteadyPicksEqualLockedOnes(t *testing.T) {
	steady := 0
	for seed := range uint64(guardRounds(100)) {
		life := rand.New(rand.NewPCG(seed, 0))
		inUse := guardParam("n-primary-guards-to-use", 1+life.Int32N(4))
		quick, plain := newGuardRig(t, 30, inUse), newGuardRig(t, 30, inUse)
		both := func(f func(*guardRig)) { f(quick); f(plain) }
		both(func(r *guardRig) { r.relate(r.start()[seed%3], "exit0") })
		for step := range 2000 {
			event, pause := life.IntN(200), time.Duration(life.IntN(240))*time.Minute
			plain.guards.steady.Store(nil)
			a, errA := quick.try()
			b, errB := plain.try()
			if a.String() != b.String() || (errA == nil) != (errB == nil) {
				t.Fatalf("seed %d, step %d: got %v, %v; want %v, %v", seed, step, a, errA, b, errB)
			}
			if a.attempt.steadyAt != 0 {
				steady++
			}
			for r, p := range map[*guardRig]Path{quick: a, plain: b} {
				switch event {
				case 0, 1:
					p.GuardFailed(r.now)
					r.wait(time.Minute) // too soon to try it again
					continue
				case 2:
					p.GuardDeferred(r.now, 5*time.Hour)
				case 3:
					r.wait(-2 * pause)
				case 4:
					r.publish()
				default:
					p.Built(r.now)
				}
				r.wait(pause)
			}
		}
	}
	if steady < guardRounds(100)*2000/4 {
		t.Errorf("only %d picks were steady", steady)
	}
}

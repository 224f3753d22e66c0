package selector

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// churn subjects a client to random faults, checking after each spell of them
// that it gets a usable circuit, and returns all that it picked.
func churn(r *guardRig, seed uint64, spells int) (log []string) {
	dice := rand.New(rand.NewPCG(seed, 0))
	var open []Path
	for range spells {
		for range 30 {
			if p, err := r.try(); err == nil {
				open, log = append(open, p), append(log, p.String())
			}
			for len(open) > 0 && dice.IntN(3) > 0 {
				i := dice.IntN(len(open))
				switch p := open[i]; dice.IntN(8) {
				case 0:
					log = append(log, p.Built(r.now).String(), p.Verdict(r.now).String())
				case 1:
					p.Abandon()
				default:
					p.GuardFailed(r.now)
				}
				open = slices.Delete(open, i, i+1)
			}
			r.wait(time.Duration(dice.IntN(40)) * time.Second)
		}
		r.relay(fmt.Sprint("g", dice.IntN(40))).Flags ^= consensusparse.Guard
		r.guards.Configure(NumEntryGuards(dice.IntN(4)))
		r.wait(time.Minute + time.Duration(dice.IntN(2)*dice.IntN(240))*time.Hour)
		r.publish()
		primary := r.primary()
		log = append(log, r.connect(primary[:dice.IntN(4)]...))
		sample := r.sample()
		if slices.Sort(sample); len(slices.Compact(slices.Clone(sample))) != len(sample) || len(sample) > 23 {
			r.Fatalf("seed %d: the sample is %v", seed, sample)
		}
	}
	return log
}

func TestGuardsUnderRandomFaults(t *testing.T) {
	seen := map[string]bool{}
	for seed := range uint64(guardRounds(10)) {
		a, b := churn(newGuardRig(t, 40), seed, 60), churn(newGuardRig(t, 40), seed, 60)
		if !slices.Equal(a, b) {
			t.Fatalf("seed %d gave two different runs", seed)
		}
		for _, entry := range a {
			seen[entry] = true
		}
	}
	if !seen["usable"] || !seen["unusable"] {
		t.Error("the faults did not reach both verdicts")
	}
}

func TestGuardsConcurrently(t *testing.T) {
	r := newGuardRig(t, 100)
	sample := r.start()
	tables := []*Table{r.table}
	r.publish()
	tables = append(tables, r.table)
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for i := range 300 {
				p, err := tables[i%2].Select(Request{Target: Target{Port: 443}, Guards: r.guards, Now: r.now})
				if err != nil {
					t.Error(err)
					return
				}
				if slices.Contains(sample[:3], p.Guard.Nickname) {
					p.GuardFailed(r.now)
				} else if p.Built(r.now) == Wait {
					p.Verdict(r.now)
					p.Abandon()
				}
				r.guards.Primary(tables[0], r.now)
			}
		})
	}
	wg.Wait()
	r.connect(sample[:3]...)
	r.equal("sample", r.sample(), sample...)
}

func TestGuardsDoNotAllocate(t *testing.T) {
	r := newGuardRig(t, 100, guardParam("n-primary-guards-to-use", 2))
	r.used(50)
	other := r.table
	r.publish()
	if n := testing.AllocsPerRun(100, func() {
		r.built(r.path(), Usable)
		r.built(r.path(), Usable)
		r.table, other = other, r.table
	}); n != 0 {
		t.Errorf("%v allocations for two paths and a new consensus", n)
	}
}

func BenchmarkGuards(b *testing.B) {
	r := newGuardRig(b, 7000, guardParam("n-primary-guards-to-use", 2))
	tables := [2]*Table{r.table}
	r.publish()
	tables[1] = r.table
	// Many clients take turns, so that the processor cannot learn one sample by heart.
	clients := make([]*Guards, 1023)
	for i := range clients {
		r.newClient()
		r.used(20)
		clients[i] = r.guards
	}
	exit := r.path().Exit.Index
	run := func(b *testing.B, next func(i int) (*Guards, *Table)) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i++ {
			g, t := next(i)
			var a attempt
			_, _ = g.pick(t, &t.net.nodes[exit], r.rand, unixOrNow(r.now), &a)
			Path{attempt: a}.Built(r.now)
		}
	}
	b.Run("steady", func(b *testing.B) {
		run(b, func(int) (*Guards, *Table) { return clients[0], tables[0] })
	})
	b.Run("new-consensus", func(b *testing.B) {
		run(b, func(i int) (*Guards, *Table) { return clients[i%len(clients)], tables[i%2] })
	})
	b.Run("new-client", func(b *testing.B) {
		run(b, func(int) (*Guards, *Table) { return NewGuards(), tables[0] })
	})
}

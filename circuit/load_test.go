package circuit

import (
	"errors"
	"fmt"
	"io"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestConcurrentDials(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		const dials = 500
		var steered atomic.Int32
		m := r.attach(OnPath(func(Stream) { steered.Add(1) }))
		d, err := m.NewDialer(reporting{wf.New(), r.tor})
		r.must(err)
		var wg sync.WaitGroup
		for i := range dials {
			// Fifty identities need more circuits than may be built at once.
			via := []dialer{m, d, r.app(fmt.Sprint("user", i%50))}[i%3]
			wg.Go(func() {
				if err := r.try(via, site); err != nil {
					r.Error(err)
				}
			})
		}
		wg.Wait()
		users := map[control.CircuitID]string{}
		for _, s := range r.sent() {
			user, _, _ := strings.Cut(s.fields, " ")
			if other, ok := users[s.circuit]; ok && other != user {
				r.Errorf("circuit %d carried both %s and %s", s.circuit, other, user)
			}
			users[s.circuit] = user
		}
		if steered.Load() != dials || len(users) != 52 {
			r.Errorf("%d of %d streams were steered, on %d circuits", steered.Load(), dials, len(users))
		}
	})
}

// TestSoak is not parallel, since it counts the process's goroutines and memory.
func TestSoak(t *testing.T) {
	const streams, batches, workers = 10_000, 10, 80
	r := newSerialRig(t, "ConfluxEnabled 0") // or tor rebuilds the legs that it had begun
	r.spy.set("ExcludeNodes", "")
	m := r.attach(Logger(nil))
	measure := func() (heap uint64) {
		r.until(m, "every stream is forgotten", func() bool { return len(m.router.queue)+len(m.main.dials) == 0 && !hasUserStreams(m) })
		r.spy.verify()
		r.spy.mu.Lock()
		r.spy.streams, r.spy.bySource = map[control.StreamID]*seenStream{}, map[string]*seenStream{}
		r.spy.mu.Unlock()
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // pools take two
		runtime.ReadMemStats(&stats)
		return stats.HeapAlloc
	}

	var failed atomic.Int32
	var firstHeap uint64
	firstGoroutines := runtime.NumGoroutine()
	for batch := range batches {
		// A victim dies while it carries the streams of the moment.
		victim := map[int]string{2: "victimM", 5: "victimE"}[batch]
		if victim != "" {
			r.eventually("a circuit runs through "+victim, func() bool {
				m.NewIdentity()
				return strings.Contains(r.path(m, r.echo).String(), victim)
			})
			defer func() { r.must(shared.network.StartRelay(r.ctx, victim)) }()
		}
		var next atomic.Int32
		var wg sync.WaitGroup
		for range workers {
			wg.Go(func() {
				for i := next.Add(1); i <= streams/batches; i = next.Add(1) {
					switch {
					case i%100 == 0:
						m.NewIdentity()
					case i == workers && victim != "":
						if err := shared.network.StopRelay(victim); err != nil {
							t.Error(err)
						}
					}
					// Only a stream whose circuit dies under it may fail, and none may hang.
					switch err := r.try(m, r.echo); {
					case errors.Is(err, ErrStreamFailed), errors.Is(err, io.EOF), errors.Is(err, syscall.ECONNRESET), errors.Is(err, syscall.EPIPE):
						failed.Add(1)
					case err != nil:
						t.Error(err)
					}
				}
			})
		}
		wg.Wait()
		if heap := measure(); batch == 0 {
			firstHeap = heap
		}
	}
	if n := failed.Load(); n > streams/20 {
		t.Errorf("%d streams failed", n)
	}
	r.onlySpareCircuitsRemain(m)
	r.eventually("the goroutines are as few as at the start", func() bool { return runtime.NumGoroutine() <= firstGoroutines+10 })
	// A leaked stream record alone would be over 4 MB.
	heap := measure()
	if heap > firstHeap+2<<20 {
		t.Errorf("the heap grew from %d to %d bytes", firstHeap, heap)
	}
	t.Logf("%d of %d streams failed; the heap went from %d to %d bytes", failed.Load(), streams, firstHeap, heap)
}

// onlySpareCircuitsRemain waits until, with no stream left, both we and tor have
// let go of every circuit but those kept ready.
func (r *rig) onlySpareCircuitsRemain(m *Manager) {
	r.Helper()
	m.NewIdentity()
	var circuits []control.Circuit
	defer func() {
		if r.Failed() {
			r.Logf("tor's circuits: %+v", circuits)
		}
	}()
	r.eventually("only spare circuits remain", func() bool {
		all, err := r.spy.Circuits(r.ctx)
		r.must(err)
		circuits = slices.DeleteFunc(all, func(c control.Circuit) bool { return c.Purpose != "GENERAL" || len(c.BuildFlags) > 0 })
		m.mu.Lock()
		defer m.mu.Unlock()
		return len(m.pool.circuits) <= maxSpare && len(circuits) <= maxSpare
	})
}

// launchSpare starts a circuit that nobody has asked for. The caller holds the Manager's lock.
func launchSpare(t testing.TB, m *Manager) *circuit {
	path, err := m.main.draw(m.outlook.network, selector.Request{Target: firstTarget, Now: m.opts.clock.wall()})
	if err != nil {
		t.Error(err)
		return nil
	}
	return m.pool.launch(m.main.lane, path)
}

func (r *modelRig) launchSpares(m *Manager, n int) {
	m.mu.Lock()
	for range n {
		launchSpare(r, m)
	}
	m.unlock()
	time.Sleep(idleSweep + time.Second)
}

func TestSurplusCircuitsAreClosed(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		r.launchSpares(r.attach(), maxSpare+5)
		r.change(func(tor *model) {
			if len(tor.circuits) != maxSpare {
				r.Errorf("tor has %d circuits", len(tor.circuits))
			}
		})
	})
}

func hasUserStreams(m *Manager) bool {
	for _, s := range m.router.streams {
		if s.host == "site.test" {
			return true
		}
	}
	return false
}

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

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestConcurrentDials(t *testing.T) {
	const dials = 500
	r := newRig(t)
	m := r.attach()
	d, err := m.NewDialer(wf.New())
	r.must(err)
	var wg, connected sync.WaitGroup
	connected.Add(dials)
	for i := range dials {
		// Fifty identities need more circuits than may be built at once.
		via := []proxy.ContextDialer{m, d, socks(r.tor.SocksAddr(), fmt.Sprint("user", i%50), "x")}[i%3]
		wg.Go(func() {
			c, err := via.DialContext(r.ctx, "tcp", r.echo)
			connected.Done()
			if err == nil {
				defer c.Close()
				connected.Wait()
				err = ping(c)
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	m.catchUp(r.ctx)
	if n := r.spy.verify(); n != dials {
		t.Errorf("%d of %d streams were steered", n, dials)
	}
	users := map[control.CircuitID]string{}
	for _, s := range r.spy.to("site.test") {
		if user, ok := users[s.circuit]; ok && user != s.first.Username {
			t.Errorf("circuit %d carried both %s and %s", s.circuit, user, s.first.Username)
		}
		users[s.circuit] = s.first.Username
	}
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

func TestSurplusCircuitsAreClosed(t *testing.T) {
	r := newRig(t, "ConfluxEnabled 0")
	m := r.attach()
	r.settle(m)
	for range maxSpare + 5 {
		r.until(m, "another circuit is launched", func() bool {
			if m.outlook.paused != nil {
				return false
			}
			path, err := m.main.draw(m.outlook.network, selector.Request{Target: firstTarget, Now: time.Now()})
			if err == nil {
				m.pool.launch(m.main.lane, path)
			}
			return err == nil
		})
	}
	r.until(m, "they are built", func() bool { return m.pool.building() == 0 })
	r.onlySpareCircuitsRemain(m)
}

func hasUserStreams(m *Manager) bool {
	for _, s := range m.router.streams {
		if s.host == "site.test" {
			return true
		}
	}
	return false
}

package sim

import (
	"cmp"
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waterfill/waterfill/selector"
)

const (
	// A client works through a whole batch of streams while its state is in cache.
	maxBatch = 512
	// maxRecords bounds the paths that wait for Config.OnStream.
	maxRecords = 1 << 18
	// maxBlock is the most clients that a worker takes at once.
	maxBlock = 32
)

// A request is a visit at a point in time, worked out once for all clients.
type request struct {
	selector.Request
	visit   Visit
	elapsed time.Duration
}

// hops are a path's relays; they are nil for a stream that found no path.
type hops struct{ guard, middle, exit *selector.Relay }

// A population is the clients of all schemes. No client's fate depends on
// another's, which is why the number of workers cannot change the result.
type population struct {
	cfg        *Config
	from, size int // as in its cohort
	start      time.Time
	schedule   *cursor
	clients    []client // size for each scheme in turn
	batch      []request
	records    []hops // for each client, one for each request of the batch
}

func newPopulation(c *cohort, start time.Time) *population {
	cfg := c.cfg
	p := &population{cfg: cfg, from: c.from, size: c.size, start: start, schedule: cfg.User.from(start)}
	p.clients = make([]client, len(cfg.Schemes)*p.size)
	for i := range p.clients {
		p.clients[i].init(cfg, p.from+i%p.size)
	}
	size := maxBatch
	if cfg.OnStream != nil {
		size = min(size, max(maxRecords/len(p.clients), 1))
		p.records = make([]hops, size*len(p.clients))
	}
	p.batch = make([]request, 0, size)
	return p
}

// live takes every client through the streams of one epoch.
func (p *population) live(ctx context.Context, e *epoch) error {
	for first := true; p.nextBatch(e.until) || first; first = false {
		p.inParallel(ctx, func(i int, batch []request) {
			c, v := &p.clients[i], &e.views[i/p.size]
			if first {
				c.moveTo(v, e.from.Sub(p.start))
			}
			var records []hops
			if p.records != nil {
				records = p.records[i*len(p.batch):]
			}
			c.run(v, batch, records)
		})
		if ctx.Err() != nil {
			return context.Cause(ctx)
		}
		if err := p.report(e); err != nil {
			return err
		}
	}
	return nil
}

// nextBatch takes the next requests before a time, and reports whether there are any.
func (p *population) nextBatch(until time.Time) bool {
	p.batch = p.batch[:0]
	for ; len(p.batch) < cap(p.batch); p.schedule.advance() {
		v, at := p.schedule.peek()
		if !at.Before(until) {
			break
		}
		p.batch = append(p.batch, request{selector.Request{Target: v.target(), Now: at}, v, at.Sub(p.start)})
	}
	return len(p.batch) > 0
}

func (v Visit) target() selector.Target {
	switch {
	case v.Port == 0:
		return selector.Target{Kind: selector.TargetResolve}
	case v.Addr.Unmap().Is6():
		return selector.Target{Port: v.Port, Kind: selector.TargetIPv6}
	}
	return selector.Target{Port: v.Port, Kind: selector.TargetIPv4}
}

// inParallel calls f once for each client, unless ctx ends first. It lends f a
// copy of the batch.
func (p *population) inParallel(ctx context.Context, f func(client int, batch []request)) {
	n := len(p.clients)
	workers := min(p.cfg.Jobs, n)
	block := max(min(n/workers/4, maxBlock), 1)
	var taken atomic.Int64
	var wg sync.WaitGroup
	for range workers {
		wg.Go(func() {
			batch := slices.Clone(p.batch)
			for ctx.Err() == nil {
				end := int(taken.Add(int64(block)))
				for i := end - block; i < min(end, n); i++ {
					f(i, batch)
				}
				if end >= n {
					return
				}
			}
		})
	}
	wg.Wait()
}

// report hands a finished batch to the callbacks.
func (p *population) report(e *epoch) error {
	if p.cfg.OnStream != nil {
		for j, req := range p.batch {
			for i := range p.clients {
				h, scheme := p.records[i*len(p.batch)+j], i/p.size
				if h.guard == nil {
					continue
				}
				hostile := e.views[scheme].hostile
				err := p.cfg.OnStream(Stream{
					Scheme: scheme, Client: p.from + i%p.size, Time: req.Now, Visit: req.visit,
					Guard: h.guard, Middle: h.middle, Exit: h.exit,
					HostileGuard: hostile[h.guard.Index], HostileExit: hostile[h.exit.Index],
				})
				if err != nil {
					return err
				}
			}
		}
	}
	if p.cfg.OnProgress != nil {
		reached := e.until
		if _, next := p.schedule.peek(); next.Before(reached) {
			reached = next
		}
		// Unless the length is known, earlier cohorts count as being where this one is.
		now := reached.Sub(p.start)
		done := float64(cmp.Or(p.cfg.Duration, now))*float64(p.from) + float64(now)*float64(p.size)
		p.cfg.OnProgress(time.Duration(done / float64(p.cfg.Clients)).Round(time.Second))
	}
	return nil
}

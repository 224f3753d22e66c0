// Package backlog writes logs on a goroutine of their own, so that a full pipe
// or a slow handler holds nothing else up.
package backlog

import (
	"context"
	"log/slog"
	"sync"
	"time"
)

const (
	limit     = 4096
	flushTime = 2 * time.Second
)

// A Queue runs writes one at a time, in order. Its zero value is ready, and an
// empty one has no goroutine.
type Queue struct {
	mu      sync.Mutex
	writes  []func()
	dropped int
	idle    chan struct{} // closed when the goroutine ends; nil if there is none
}

// Put queues a write, or drops it if too many wait. The write is told how many
// were dropped just before it.
func (q *Queue) Put(write func(dropped int)) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if len(q.writes) == limit {
		q.dropped++
		return
	}
	dropped := q.dropped
	q.writes, q.dropped = append(q.writes, func() { write(dropped) }), 0
	if q.idle == nil {
		q.idle = make(chan struct{})
		go q.drain()
	}
}

func (q *Queue) drain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.writes) > 0 {
		write := q.writes[0]
		q.writes = q.writes[1:]
		q.mu.Unlock()
		write()
		q.mu.Lock()
	}
	close(q.idle)
	q.writes, q.idle = nil, nil
}

// Flush waits for the queued writes, but for two seconds at most.
func (q *Queue) Flush() {
	q.mu.Lock()
	idle := q.idle
	q.mu.Unlock()
	if idle != nil {
		select {
		case <-idle:
		case <-time.After(flushTime):
		}
	}
}

// Logger returns a logger whose records reach l through the queue.
func (q *Queue) Logger(l *slog.Logger) *slog.Logger { return slog.New(handler{l.Handler(), q}) }

type handler struct {
	slog.Handler
	queue *Queue
}

func (h handler) Handle(ctx context.Context, r slog.Record) error {
	r = r.Clone()
	h.queue.Put(func(dropped int) {
		if dropped > 0 {
			slog.New(h.Handler).WarnContext(ctx, "the log was not read in time", "dropped", dropped)
		}
		_ = h.Handler.Handle(ctx, r) // slog ignores this error too
	})
	return nil
}

func (h handler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return handler{h.Handler.WithAttrs(attrs), h.queue}
}

func (h handler) WithGroup(name string) slog.Handler {
	return handler{h.Handler.WithGroup(name), h.queue}
}

// Package ahead does the next few pieces of work on other goroutines, and hands
// back their results in order.
package ahead

import "runtime"

// Depth is how many pieces keep the cores busy. It has a bound, since each takes memory.
func Depth() int { return min(runtime.GOMAXPROCS(0), 8) + 1 }

// A Queue is work under way. The zero value is empty. Its methods are for one goroutine.
type Queue[T any] struct{ pending []chan result[T] }

type result[T any] struct {
	value T
	err   error
}

// Len returns the number of results that have not been taken.
func (q *Queue[T]) Len() int { return len(q.pending) }

// Start begins a piece of work.
func (q *Queue[T]) Start(work func() (T, error)) {
	done := make(chan result[T], 1)
	q.pending = append(q.pending, done)
	go func() {
		value, err := work()
		done <- result[T]{value, err}
	}()
}

// Next waits for the oldest piece. There must be one.
func (q *Queue[T]) Next() (T, error) {
	r := <-q.pending[0]
	q.pending = q.pending[1:]
	return r.value, r.err
}

// Discard waits for all the work, and drops its results.
func (q *Queue[T]) Discard() {
	for q.Len() > 0 {
		_, _ = q.Next()
	}
}

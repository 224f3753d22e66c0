package ahead

import (
	"errors"
	"testing"
)

func TestResultsComeInOrder(t *testing.T) {
	var q Queue[int]
	second, finished := make(chan struct{}), false
	failure := errors.New("failure")
	q.Start(func() (int, error) { <-second; return 1, nil })
	q.Start(func() (int, error) { close(second); return 2, failure })
	q.Start(func() (int, error) { finished = true; return 3, nil })
	a, errA := q.Next()
	b, errB := q.Next()
	if q.Discard(); a != 1 || errA != nil || b != 2 || !errors.Is(errB, failure) || !finished || q.Len() != 0 {
		t.Errorf("got %d, %v, then %d, %v; the third finished: %t", a, errA, b, errB, finished)
	}
}

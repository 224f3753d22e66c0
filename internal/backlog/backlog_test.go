package backlog

import (
	"fmt"
	"log/slog"
	"strings"
	"testing"
	"testing/synctest"
)

// A gated writer takes nothing until it is opened.
type gated struct {
	open chan struct{}
	text strings.Builder
}

func (g *gated) Write(p []byte) (int, error) {
	<-g.open
	return g.text.Write(p)
}

func TestStuckLogHoldsNothingUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var q Queue
		out := &gated{open: make(chan struct{})}
		log := q.Logger(slog.New(slog.NewTextHandler(out, nil))).With("part", "test")
		log.Info("first")
		synctest.Wait()
		for i := range limit + 7 {
			log.Info("next", "n", i)
		}
		q.Flush()
		close(out.open)
		q.Flush()
		log.Info("last")
		q.Flush()

		lines := strings.Split(strings.TrimSpace(out.text.String()), "\n")
		if len(lines) != limit+3 {
			t.Fatalf("got %d lines, want %d", len(lines), limit+3)
		}
		for i, want := range map[int]string{
			0: "first part=test", 1: "n=0", limit: fmt.Sprint("n=", limit-1), limit + 1: "dropped=7", limit + 2: "last part=test",
		} {
			if !strings.HasSuffix(lines[i], want) {
				t.Errorf("line %d is %q, want %q at its end", i, lines[i], want)
			}
		}
	})
}

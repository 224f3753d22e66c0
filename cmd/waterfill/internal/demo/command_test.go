package demo

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

func TestDemoNarration(t *testing.T) {
	var stderr strings.Builder
	cmd := &cobra.Command{}
	cmd.SetErr(&stderr)
	hop := func(name string) *selector.Relay {
		return &selector.Relay{Relay: &consensusparse.Relay{Nickname: name}}
	}
	n := &narrator{cmd: cmd, start: time.Now(), downloads: 5, endStep: func() {}}
	n.Stage("starting relays")
	for _, w := range []selector.Weights{{Name: "abwrs"}, {Name: "wf", Local: true}} {
		n.Trial(w)
		for range 5 {
			n.Downloaded(selector.Path{Guard: hop("a"), Middle: hop("b"), Exit: hop("c")})
		}
	}
	n.endStep()
	for want, count := range map[string]int{"starting relays": 1, "downloading 5 pages": 2, "a > b > c": 6, selector.LocalWarning: 1, "\r": 0} {
		if got := strings.Count(stderr.String(), want); got != count {
			t.Errorf("%q occurs %d times, want %d, in\n%s", want, got, count, &stderr)
		}
	}
}

package circuit

import (
	"errors"
	"regexp"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/pathbias"
)

// keepBusy has another client send cells between two relays until the test ends. A
// relay that destroys two circuits at once holds one DESTROY back until it has
// something else to send on that link.
func (r *rig) keepBusy(middle, exit string) {
	other := newSerialRig(r.TB, "ExitNodes "+exit)
	other.spy.set("MiddleNodes", middle) // in the torrc, it would keep tor from fetching the guards' descriptors
	c := other.open(other.attach(), other.echo)
	var wg sync.WaitGroup
	r.Cleanup(func() { c.Close(); wg.Wait() })
	wg.Go(func() {
		for ping(c) == nil {
			time.Sleep(50 * time.Millisecond)
		}
	})
}

// With a wrong key for the exit, each circuit breaks at its last hop, as it would
// behind a guard that breaks those whose exit it does not hold.
func TestPathBias(t *testing.T) {
	h := newMachine(t, "PathBiasCircThreshold 10", "ExitNodes e6", "MiddleNodes m1")
	h.fill(cache{edit: func(nickname, text string) string {
		if nickname != "e4" {
			return text
		}
		return regexp.MustCompile(`ntor-onion-key .{8}`).ReplaceAllString(text, "ntor-onion-key AAAAAAAA")
	}})
	h.boot()
	m := h.attach(StateDir(h.dir))
	guard := h.path(m, h.echo).Guard
	for range 2 {
		m.NewIdentity()
		h.must(h.try(m, h.echo))
	}
	if got := m.main.bias.Count(guard.Identity, pathbias.Use); got != (pathbias.Count{Attempts: 3, Successes: 3}) {
		t.Errorf("three circuits carried a stream, and the count is %+v", got)
	}
	guards := primaries(m)

	h.keepBusy("m1", "e4")
	h.spy.set("ExitNodes", "e4")
	if err := h.try(m, h.echo); !errors.Is(err, ErrNoCircuit) {
		t.Fatalf("got %v", err)
	}
	h.must(m.Close())
	got := m.main.bias.Count(guard.Identity, pathbias.Build)
	if got.Attempts-got.Successes < maxSetbacks || got.Successes < 3 || primaries(m)[0] != guards[0] {
		t.Errorf("the count is %+v, and the guards went from %v to %v", got, guards, primaries(m))
	}
	alarms := regexp.MustCompile(`level=(WARN|ERROR) msg="path bias.*`).FindAllString(h.log.String(), -1)
	if len(alarms) == 0 || len(alarms) > 3 || !strings.Contains(strings.Join(alarms, ""), "stage=build") || strings.Contains(strings.Join(alarms, ""), guard.Identity.String()) {
		t.Errorf("want each level once at most, and no guard named: %q", alarms)
	}
	if saved := h.attach(StateDir(h.dir)).main.bias.Count(guard.Identity, pathbias.Build); saved.Attempts-saved.Successes < maxSetbacks {
		t.Errorf("the count was %+v, and after a restart is %+v", got, saved)
	}
}

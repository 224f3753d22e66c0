package proxy

import (
	"testing"
	"time"

	"github.com/waterfill/waterfill/circuit"
)

func TestWhatCountsAsAnOutage(t *testing.T) {
	ready, down := circuit.Status{Ready: true}, circuit.Status{Waiting: "no route"}
	idle := circuit.Status{Tor: circuit.TorStatus{Idle: true}}
	var o outage
	for _, step := range []struct {
		second int64
		status circuit.Status
		want   string
	}{
		{1, down, ""}, {9, down, ""}, {12, ready, ""},
		{20, idle, ""}, {90, idle, ""},
		{100, down, ""}, {110, down, "an outage has begun: no route"}, {120, down, ""}, {130, idle, ""},
		{160, ready, "the outage is over, after 1m0s"}, {162, ready, ""},
	} {
		if _, got := o.observe(step.status, time.Unix(step.second, 0)); got != step.want {
			t.Errorf("second %d: got %q, want %q", step.second, got, step.want)
		}
	}
}

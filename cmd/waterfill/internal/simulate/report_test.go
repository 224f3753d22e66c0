package simulate

import (
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/sim"
)

func TestLog(t *testing.T) {
	at := func(addr string) *selector.Relay {
		return &selector.Relay{Relay: &consensusparse.Relay{Addr: netip.MustParseAddrPort(addr + ":9001")}}
	}
	guardOnly := sim.Stream{
		Client: 7, Time: time.Unix(1000, 9e8), Visit: sim.Visit{Addr: netip.MustParseAddr("4.4.4.4"), Port: 80},
		Guard: at("1.1.1.1"), Middle: at("2.2.2.2"), Exit: at("3.3.3.3"), HostileGuard: true,
	}
	exitOnly := guardOnly
	exitOnly.HostileGuard, exitOnly.HostileExit, exitOnly.Visit.Port = false, true, 0
	for format, want := range map[Format]string{
		Normal:     "7\t1000\t1.1.1.1\t2.2.2.2\t3.3.3.3\t4.4.4.4\n7\t1000\t1.1.1.1\t2.2.2.2\t3.3.3.3\t0\n",
		NetworkAdv: "7\t1000\t1.1.1.1\t3.3.3.3\t4.4.4.4\n7\t1000\t1.1.1.1\t3.3.3.3\t0\n",
		RelayAdv:   "7\t1000\t1\n7\t1000\t2\n",
	} {
		var text strings.Builder
		log := NewLog(&text, format)
		if log.Write(guardOnly) != nil || log.Write(exitOnly) != nil || log.Flush() != nil {
			t.Fatal("writing failed")
		}
		if _, rows, _ := strings.Cut(text.String(), "\n"); rows != want {
			t.Errorf("%s: %q, want %q", format, rows, want)
		}
	}
}

func TestMarks(t *testing.T) {
	of := func(length time.Duration) Report {
		return Report{Result: &sim.Result{End: time.Time{}.Add(length)}}
	}
	if got, want := of(81*day).marks(6), []time.Duration{15 * day, 30 * day, 45 * day, 60 * day, 75 * day, 81 * day}; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	for length := time.Second; length < 36500*day; length = length*3/2 + 1 {
		for _, limit := range []int{6, 200, 400} {
			if marks := of(length).marks(limit); len(marks) > limit || marks[len(marks)-1] != length || !slices.IsSorted(marks) {
				t.Fatalf("%d marks for %v: %v", limit, length, marks)
			}
		}
	}
}

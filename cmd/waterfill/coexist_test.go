package main

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/coexist"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
)

func TestCoexistRefusesEarly(t *testing.T) {
	noExits := docgen.Network{Relays: make([]docgen.Relay, 5)}.WriteDir(t)
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{[]string{"--relays", "3"}, 2, "3 relays"},
		{[]string{"--capacity", "NaN"}, 2, "capacity"},
		{[]string{"--clients", "1"}, 2, "1 clients"},
		{[]string{"--runs", "0"}, 2, "0 runs"},
		{[]string{"--duration", "1ms"}, 2, "1ms"},
		{[]string{"--delay", "2s"}, 2, "delay 2s"},
		{[]string{"--html", filepath.Join(t.TempDir(), "missing", "a.html")}, 1, "--html"},
		{[]string{noExits}, 1, "two Fast exits"},
	} {
		if got := waterfill(t, "", append([]string{"coexist"}, c.args...)...); got.status != c.status || !strings.Contains(got.stderr, c.want) {
			t.Errorf("%q: got %+v, want status %d and %q", c.args, got, c.status, c.want)
		}
	}
}

// TestCoexist is a short experiment on real tor. It checks the bookkeeping,
// which must add up however little a busy machine lets through.
func TestCoexist(t *testing.T) {
	tortest.Require(t)
	t.Parallel()
	page := filepath.Join(t.TempDir(), "coexist.html")
	got := waterfill(t, "", "coexist", docgen.Random(1, 300).WriteDir(t), "--json", "--html", page,
		"--relays", "8", "--capacity", "2", "--clients", "8", "--runs", "1", "--duration", "3s")
	var result coexist.Result
	if err := json.Unmarshal([]byte(got.stdout), &result); err != nil || got.status != 0 || len(result.Cells) != 6 {
		t.Fatalf("status %d, %d cells, %v\n%s", got.status, len(result.Cells), err, got.stderr)
	}
	if warned := strings.Contains(got.stderr, "CPU may be the bottleneck"); warned != result.Bottleneck.CPUBound {
		t.Errorf("warned: %t, though %+v", warned, result.Bottleneck)
	}
	for _, cell := range result.Cells {
		// A request and its answer alone cross six links.
		if first := cell.FirstByte.Percentiles; cell.FirstByte.Seen > 0 && float64(first[0].Value) < 6*result.Delay || result.Delay == 0 {
			t.Errorf("%s load, %s: a first byte came after %v s, over links of %v s", cell.Load.Name, cell.Mix, first[0].Value, result.Delay)
		}
		var expected, observed [3]float64
		for _, r := range cell.Relays {
			carried := 0.0
			for pos, bytes := range [][2]float64{{r.Expected.Guard, r.Observed.Guard}, {r.Expected.Middle, r.Observed.Middle}, {r.Expected.Exit, r.Observed.Exit}} {
				expected[pos], observed[pos], carried = expected[pos]+bytes[0], observed[pos]+bytes[1], carried+bytes[1]
			}
			if float64(r.Written) < carried {
				t.Errorf("%s load, %s: %s is credited with %.0f bytes, but says that it sent %d", cell.Load.Name, cell.Mix, r.Name, carried, r.Written)
			}
		}
		for pos := range observed {
			if observed[pos] != observed[0] || math.Abs(expected[pos]-observed[0]) > float64(len(cell.Relays)) {
				t.Errorf("%s load, %s: positions carried %v, expected %v", cell.Load.Name, cell.Mix, observed, expected)
			}
		}
		t.Logf("%s load, %s: %.0f bytes, %d failures %s", cell.Load.Name, cell.Mix, observed[0], cell.Failed, cell.Error)
	}
	if html, err := os.ReadFile(page); !strings.Contains(string(html), "Who carried the bytes") {
		t.Errorf("the page has %d bytes, %v", len(html), err)
	}
}

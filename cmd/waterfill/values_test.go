package main

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

func TestEveryFlagSpellsAlike(t *testing.T) {
	numbers, durations := 0, 0
	for _, cmd := range newRoot().Commands() {
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			var cases map[string]string
			switch kind := f.Value.Type(); {
			case f.Name == "port":
				cases = map[string]string{"010": "10", "65535": "65535"}
				numbers++
			case strings.Contains(kind, "int"):
				cases = map[string]string{"010": "10", "0099": "99", "0": "0", "00": "0", "100": "100"}
				numbers++
			case kind == "duration":
				cases = map[string]string{"1d": "24h0m0s", "1d12h": "36h0m0s", "0.5d": "12h0m0s", "90m": "1h30m0s"}
				durations++
			case kind == "days":
				cases = map[string]string{"30": "30", "030": "30", "30d": "30", "36h": "1.5"}
				durations++
			}
			for text, want := range cases {
				if err := f.Value.Set(text); err != nil || f.Value.String() != want {
					t.Errorf("%s --%s %s: got %v, %v", cmd.Name(), f.Name, text, f.Value, err)
				}
			}
		})
	}
	if numbers < 20 || durations < 4 {
		t.Errorf("found only %d numbers and %d durations", numbers, durations)
	}
}

func TestDurationsInsideOtherValues(t *testing.T) {
	s, _ := simulateJSON(t, "--clients 1 --selector classic --days 2d --adv-top 1 --adv-from 24h --user simple=1h --guards torps --guard-lifetime 36h-2d", docgen.Random(1, 40).WriteDir(t))
	if got := s.Schemes["abwrs"]; got.Streams != 48 || !got.Adversary.Arrival.Equal(docgen.Epoch.Add(24*time.Hour)) {
		t.Errorf("got %+v", s)
	}
}

func TestFromAndTo(t *testing.T) {
	var days []byte
	for i := range 5 {
		n := docgen.Random(1, 40)
		n.ValidAfter = docgen.Epoch.AddDate(0, 0, i).Add(6 * time.Hour)
		days = append(days, n.Consensus()...)
	}
	input := write(t, "days", days)
	if s, _ := simulateJSON(t, "--clients 1 --from 2026-01-02 --to 2026-01-04", input); s.Input.Consensuses != 3 || s.Days != 3 {
		t.Errorf("got %+v", s)
	}
	mentions(t, waterfill(t, "", "inspect", input, "--to", "2026-01-03T05:59", "--json").stdout, `"valid_after":"2026-01-02T06:00:00Z"`, "of 2 consensuses")
	if got := simulateLine(t, "--from 2026-01-04 --to 2026-01-02", input); got.status != 2 {
		t.Errorf("got %+v", got)
	}
}

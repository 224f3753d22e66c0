package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/selector"
)

func TestGuardsCommand(t *testing.T) {
	fixture, err := os.ReadFile("../../internal/guardstate/testdata/v1.json")
	if err != nil {
		t.Fatal(err)
	}
	dir := t.TempDir()
	if err := os.WriteFile(filepath.Join(dir, "guards.json"), fixture, 0o600); err != nil {
		t.Fatal(err)
	}
	running, err := selector.OpenGuards(dir)
	if err != nil {
		t.Fatal(err)
	}
	defer running.Close()

	const want = `Sample "default" (in use)
fingerprint                               nickname  sampled     confirmed   status
1111111111111111111111111111111111111111  alder     2026-03-01  2026-03-04  primary
2222222222222222222222222222222222222222  birch     2026-02-27  2026-03-02  unlisted since 2026-03-09
3333333333333333333333333333333333333333  cedar     2026-03-05  -           primary

Sample "bridges" (not in use)
fingerprint                               nickname  sampled     confirmed  status
ABABABABABABABABABABABABABABABABABABABAB  -         2026-01-01  -          -

Dates are blurred: each is set back at random, by up to a tenth of a guard's lifetime (12 days).
`
	if got := waterfill(t, "", "guards", "--state-dir", dir); got != (result{stdout: want}) {
		t.Errorf("got %+v\nwant %s", got, want)
	}
	const second = `{"sample":"default","in_use":true,"identity":"2222222222222222222222222222222222222222","nickname":"birch","primary":false,` +
		`"sampled_on":"2026-02-27T00:00:00Z","confirmed_on":"2026-03-02T00:00:00Z","unlisted_since":"2026-03-09T12:00:00Z"}`
	got := waterfill(t, "", "guards", "--json", "--state-dir", dir)
	if lines := strings.Fields(got.stdout); len(lines) != 4 || lines[1] != second {
		t.Errorf("with --json: %+v", got)
	}
}

func TestGuardsCommandWithoutGuards(t *testing.T) {
	dir := t.TempDir()
	if got := waterfill(t, "", "guards", "--state-dir", dir); got.status != 1 || !strings.Contains(got.stderr, "no guards are saved in "+dir) {
		t.Errorf("no file: %+v", got)
	}
	if got := waterfill(t, "", "guards", "--state-dir="); got.status != 2 {
		t.Errorf("no directory: %+v", got)
	}
	for content, want := range map[string]string{
		`{"version":1,"samples":[]}`: "No guards have been drawn yet",
		`{"version":1,"sam`:          "guards.json: line 1",
		`{"version":9}`:              "newer release",
	} {
		if err := os.WriteFile(filepath.Join(dir, "guards.json"), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		if got := waterfill(t, "", "guards", "--state-dir", dir); !strings.Contains(got.stdout+got.stderr, want) {
			t.Errorf("%s: got %+v, want %q", content, got, want)
		}
	}
}

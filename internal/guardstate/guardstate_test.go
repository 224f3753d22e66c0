package guardstate

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"
)

// fixture returns a file as the first release wrote it. It must never be
// edited: users have files like it.
func fixture(t *testing.T) string {
	t.Helper()
	data, err := os.ReadFile("testdata/v1.json")
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(data), "\r\n", "\n")
}

func TestVersion1(t *testing.T) {
	text := fixture(t)
	for _, in := range []string{
		text,
		"\uFEFF" + strings.ReplaceAll(text, "\n", "\r\n"),
		strings.Replace(text, "2026-03-01T04:05:06Z", "2026-03-01T06:05:06.5+02:00", 1),
	} {
		s, err := Parse([]byte(in))
		if err != nil {
			t.Fatal(err)
		}
		day := func(m time.Month, d, h int) time.Time { return time.Date(2026, m, d, h, 0, 0, 0, time.UTC) }
		got := s.Samples[0].Guards[1]
		if got.Identity[19] != 0x22 || got.Nickname != "birch" || got.ConfirmedOrder != 1 || got.Primary ||
			!got.SampledOn.Equal(day(2, 27, 0)) || !got.UnlistedSince.Equal(day(3, 9, 12)) || !got.ConfirmedOn.Equal(day(3, 2, 0)) {
			t.Errorf("second guard: %+v", got)
		}
		if out, err := s.Marshal(); err != nil || string(out) != text {
			t.Errorf("written back as %s, %v", out, err)
		}
	}
}

func TestDamage(t *testing.T) {
	text := fixture(t)
	for _, tc := range []struct{ old, with, want string }{
		{text, "", "line 1: unexpected end"},
		{text, text + "{}", "line 43"},
		{text, "null", "no valid version"},
		{text, `{"version":1}`, "no list of samples"},
		{text, `{"version":1,"samples":[{"name":"default"}]}`, "no list of guards"},
		{text, text + strings.Repeat(" ", MaxSize), "larger than"},
		{`"alder",`, `"alder"`, "line 11"},
		{`"alder"`, `"\u001b[2J"`, "not a nickname"},
		{`"bridges"`, `"default"`, "appears twice"},
		{`"bridges"`, `"other"`, "unknown sample"},
		{`"bridges",`, `"bridges", "in_use": true,`, "two samples"},
		{`"confirmed_on"`, `"confirmed_no"`, "unknown field"},
		{`"confirmed_order": 2`, `"confirmed_order": 0`, "guard 1: confirmed_on and"},
		{`"confirmed_order": 2`, `"confirmed_order": -2`, "out of range"},
		{`"2026-01-01T00:00:00Z"`, `null`, "no sampled_on"},
		{`"2026-01-01T00:00:00Z"`, `"9999-12-31T23:00:00-05:00"`, "out of range"},
		{"1111", "", "not a fingerprint"},
		{strings.Repeat("1", 40), strings.Repeat("0", 40), "no identity"},
		{strings.Repeat("3", 40), strings.Repeat("1", 40), "guard 3: its identity appears twice"},
	} {
		_, err := Parse([]byte(strings.Replace(text, tc.old, tc.with, 1)))
		if err == nil || !strings.Contains(err.Error(), tc.want) {
			t.Errorf("with %.50q: got %v, want %q", tc.with, err, tc.want)
		}
	}
	for n := range len(text) - 1 {
		if _, err := Parse([]byte(text[:n])); err == nil {
			t.Fatalf("accepted a file cut at byte %d", n)
		}
	}
}

func TestNewer(t *testing.T) {
	if _, err := Parse([]byte(`{"version":2,"samples":"of another shape"}`)); !errors.Is(err, ErrNewer) {
		t.Errorf("got %v, want ErrNewer", err)
	}
}

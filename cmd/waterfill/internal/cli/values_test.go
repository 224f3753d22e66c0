package cli

import (
	"testing"
)

func TestBadDurations(t *testing.T) {
	for _, text := range []string{"", "d", "30", "1d-1h", "1dd", "1h1d", "36501d", "NaNd"} {
		if d, err := ParseDuration(text); err == nil {
			t.Errorf("%q is taken for %v", text, d)
		}
	}
}

package status

import (
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/circuit"
)

func TestStatusTextStaysText(t *testing.T) {
	var out strings.Builder
	streams := []circuit.StreamStatus{{Destination: "a\x1b[2J\tb\n:80"}}
	if err := writeStatus(&out, circuit.Status{Waiting: "\a", Circuits: []circuit.Circuit{{Streams: streams}}, Unattached: streams}, time.Now()); err != nil {
		t.Fatal(err)
	}
	if text := out.String(); strings.ContainsAny(text, "\x1b\a\t") || strings.Count(text, `a\x1b[2J\tb\n:80`) != 2 {
		t.Errorf("got %q", text)
	}
}

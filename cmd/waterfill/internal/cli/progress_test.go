package cli

import (
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"
)

func TestProgressDrawsOnlyOnATerminal(t *testing.T) {
	var stderr strings.Builder
	cmd := new(cobra.Command)
	cmd.SetErr(&stderr)
	p := NewProgress(cmd, "reading", 4)
	p.showFrom = time.Time{}
	if p.Add(1); stderr.Len() > 0 {
		t.Errorf("drew %q into a file", stderr.String())
	}
	p.out = &stderr
	if p.Add(1); !strings.Contains(stderr.String(), "reading  50%") {
		t.Errorf("drew %q, want the label and a half", stderr.String())
	}
	p.Close()
	closed := stderr.Len()
	if p.Set(3); stderr.Len() > closed {
		t.Error("drew after Close")
	}
}

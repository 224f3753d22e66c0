package control

import (
	"context"
	"fmt"
	"strconv"
	"strings"
)

// A Bootstrap is how far tor has got in starting.
type Bootstrap struct {
	Percent int
	Phase   string // in tor's words; empty if it has said nothing
	// Problem is the last thing that went wrong in this phase, and Count how many have in all.
	Problem string
	Count   int
	// Serious is set if tor thinks that the user should hear of the problem.
	Serious bool
}

// ParseBootstrap reads the text of a STATUS_CLIENT event, if it is about that.
func ParseBootstrap(text string) (b Bootstrap, ok bool) {
	_, rest, _ := strings.Cut(text, " ") // the severity
	rest, ok = strings.CutPrefix(rest, "BOOTSTRAP ")
	fields, err := ParseFields(rest)
	if !ok || err != nil {
		return b, false
	}
	b = Bootstrap{Phase: fields["SUMMARY"], Problem: fields["WARNING"], Serious: fields["RECOMMENDATION"] == "warn"}
	b.Count, _ = strconv.Atoi(fields["COUNT"]) // absent without a problem
	b.Percent, err = strconv.Atoi(fields["PROGRESS"])
	return b, err == nil
}

// Bootstrap asks tor for its last report.
func (c *Conn) Bootstrap(ctx context.Context) (Bootstrap, error) {
	text, err := c.GetInfo(ctx, "status/bootstrap-phase")
	b, _ := ParseBootstrap(text)
	return b, err
}

// Explain adds to the reason for a wait where tor is held up, if it is still starting.
func (b Bootstrap) Explain(reason error) error {
	switch {
	case reason == nil || b.Phase == "" || b.Percent == 100:
		return reason
	case b.Problem == "":
		return fmt.Errorf("%w (tor is at %d%%: %s)", reason, b.Percent, b.Phase)
	}
	return fmt.Errorf("%w (tor is at %d%%, and reports %q; failures so far: %d)", reason, b.Percent, b.Problem, b.Count)
}

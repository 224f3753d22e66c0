package render

import (
	"fmt"
	"time"

	"github.com/waterfill/waterfill/circuit"
)

// VerdictLine says in one sentence whether a tor is protected.
func VerdictLine(v circuit.Verdict) string {
	switch {
	case !v.Protected:
		return fmt.Sprintf("Not protected: %s.", v.Reason)
	case v.Scheme == "abwrs":
		return fmt.Sprintf("Protected until %s, but only by abwrs: those are the classic weights, which any tor uses.", v.Until.Format(time.DateOnly))
	}
	return fmt.Sprintf("Protected until %s: tor's guards were drawn by %s.", v.Until.Format(time.DateOnly), v.Scheme)
}

// Verdict is that sentence, and what to do.
func Verdict(v circuit.Verdict) string {
	text := Printable(VerdictLine(v)) + "\n"
	switch {
	case v.Command == "":
	case v.Protected:
		text += "To keep it so, run this once a month, with tor stopped:\n  " + Printable(v.Command) + "\n"
	default:
		text += "To mend that, run this with tor stopped:\n  " + Printable(v.Command) + "\n"
	}
	return text
}

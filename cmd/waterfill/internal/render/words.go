package render

import (
	"strings"

	"github.com/waterfill/waterfill/selector/abwrs"
)

// Wrap breaks a paragraph into printable lines about as wide as a table.
func Wrap(paragraph string) string {
	const width = 92
	var out strings.Builder
	column := 0
	for word := range strings.FieldsSeq(paragraph) {
		switch {
		case column > 0 && column+1+len(word) > width:
			out.WriteString("\n")
			column = 0
		case column > 0:
			out.WriteString(" ")
			column++
		}
		out.WriteString(Printable(word))
		column += len(word)
	}
	return out.String() + "\n"
}

// Counted writes a number with its noun.
func Counted(n int, one, many string) string {
	if n == 1 {
		return "1 " + one
	}
	return Number(float64(n), 0) + " " + many
}

var scarcity = map[abwrs.LoadCase]string{
	abwrs.Case1:   "neither guards nor exits are scarce",
	abwrs.Case2a:  "guards and exits are scarce, and cannot be balanced",
	abwrs.Case2b:  "guards and exits are scarce",
	abwrs.Case3aG: "guards are scarce",
	abwrs.Case3aE: "exits are scarce",
	abwrs.Case3bG: "guards are scarce, but relays that are both guard and exit make up for it",
	abwrs.Case3bE: "exits are scarce, but relays that are both guard and exit make up for it",
}

// LoadCase says in a sentence what a load case means.
func LoadCase(c abwrs.LoadCase) string { return "Load case " + string(c) + ": " + scarcity[c] + "." }

// Brief cuts the fingerprint of "$fingerprint~nickname" to what a search needs.
func Brief(relay string) string {
	const digits = 8
	id, nickname, _ := strings.Cut(relay, "~")
	return strings.TrimSuffix(id[:min(len(id), 1+digits)]+"~"+nickname, "~")
}

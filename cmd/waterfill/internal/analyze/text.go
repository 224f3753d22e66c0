package analyze

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// WriteText writes the table of one consensus. For a series it writes the
// guessing entropy over time, and then the table of the means.
func (a *Analysis) WriteText(w io.Writer) error {
	var out strings.Builder // writing to it cannot fail
	if a.Len() > 1 {
		out.WriteString(guessingEntropy.chart + "\n\n")
		_ = a.overTime(guessingEntropy).WriteText(&out)
		out.WriteString("\n")
	}
	for _, line := range a.introduction() {
		out.WriteString(render.Wrap(line))
	}
	out.WriteString("\n")
	if legend := cli.Legend(a.Schemes); len(legend) > 0 {
		out.WriteString(strings.Join(legend, "\n") + "\n\n")
	}
	for _, t := range a.tables("  ") {
		_ = t.WriteText(&out)
		out.WriteString("\n")
	}
	for _, line := range a.notes() {
		out.WriteString(render.Wrap(line))
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func (a *Analysis) introduction() []string {
	r := a.last()
	if a.Len() > 1 {
		return []string{fmt.Sprintf("Means over %s consensuses, from %s to %s UTC, for paths to port %d.",
			number(a.Len()), a.results[0].when(), r.when(), r.Port)}
	}
	return []string{
		fmt.Sprintf("Consensus of %s UTC, with %s relays, for paths to port %d.", r.when(), number(r.Relays), r.Port),
		render.LoadCase(r.LoadCase),
	}
}

func number(n int) string { return render.Number(float64(n), 0) }

func (a *Analysis) header(first ...string) []string {
	for _, s := range a.Schemes {
		first = append(first, s.Name)
	}
	return first
}

// tables returns those that have rows, with indent before each row's name.
func (a *Analysis) tables(indent string) []render.Table {
	all := []render.Table{a.summary(indent), a.worstAttacks(indent), a.largest(indent), a.largestASes(indent)}
	return slices.DeleteFunc(all, func(t render.Table) bool { return len(t.Rows) == 0 })
}

// summary is a row for each measure that some scheme has, and a column for each scheme.
func (a *Analysis) summary(indent string) render.Table {
	t := render.Table{Header: a.header("")}
	for _, topic := range topics {
		var rows [][]string
		for _, m := range topic.measures {
			means := make([]float64, len(a.Schemes))
			row := []string{indent + m.label}
			for i := range means {
				means[i] = m.mean(a.results, i)
				row = append(row, m.format.cell(means[i]))
			}
			if m.label == "" || !slices.ContainsFunc(means, func(x float64) bool { return !math.IsNaN(x) }) {
				continue
			}
			rows = append(rows, row)
			if classic := a.classicColumn(); (m.key == guessingEntropy.key || m.key == familyEntropy.key) && classic >= 0 && len(means) > 1 {
				rows = append(rows, changes(indent+"  compared with classic", means, classic))
			}
		}
		if len(rows) > 0 {
			t.Add(topic.heading)
			t.Rows = append(t.Rows, rows...)
		}
	}
	return t
}

// classicColumn returns the index of classic weights among the schemes, or -1.
func (a *Analysis) classicColumn() int {
	return slices.IndexFunc(a.Schemes, func(s cli.Scheme) bool { return s.Name == a.latest.classic.Weights().Name })
}

func changes(label string, values []float64, base int) []string {
	row := []string{label}
	for i, x := range values {
		cell := render.Percent(x/values[base]-1, 1)
		if i == base {
			cell = "-"
		} else if !strings.HasPrefix(cell, "-") {
			cell = "+" + cell
		}
		row = append(row, cell)
	}
	return row
}

func (a *Analysis) overTime(m measure) render.Table {
	t := render.Table{Header: a.header("valid after (UTC)", "relays", "load case")}
	for _, r := range a.results {
		row := []string{r.when(), number(r.Relays), string(r.LoadCase)}
		for i := range r.Schemes {
			row = append(row, m.format.cell(m.value(&r.Schemes[i])))
		}
		t.Add(row...)
	}
	return t
}

// notes explain the table.
func (a *Analysis) notes() []string {
	notes := []string{
		"An attacker wins by holding both the guard (first relay) and the exit (last relay) of a path. How many relays or families " +
			"it must expect to take for that, best first, is the guessing entropy. Classic means abwrs, which Tor uses today.",
	}
	notes = append(notes, a.badCaseNotes()...)
	var absent, unreproduced int
	for _, r := range a.results {
		if r.footerless {
			absent++
		} else if !r.FooterReproduced {
			unreproduced++
		}
	}
	where := func(n int) string {
		if a.Len() == 1 {
			return "here"
		}
		return "in " + number(n) + " of these consensuses"
	}
	if absent > 0 {
		notes = append(notes, "There is no bandwidth-weights line "+where(absent)+", so relays are weighed by plain bandwidth, as in tor.")
	}
	if unreproduced > 0 {
		notes = append(notes, "The bandwidth-weights line is not exactly what the listed relays give "+where(unreproduced)+
			". That can happen in the microdesc flavour, which leaves some relays out. The schemes use the line as published.")
	}
	first := a.last().Schemes[0]
	for _, db := range []struct {
		of            string
		guards, exits *float64
	}{{"AS", first.ASCoverage, first.ExitASCoverage}, {"country", first.CountryCoverage, first.ExitCountryCoverage}} {
		if min(deref(db.guards), deref(db.exits)) < 0.95 {
			notes = append(notes, fmt.Sprintf("The %s is known for %s of the guard position and %s of the exit position under %s.",
				db.of, floorPercent(*db.guards), floorPercent(*db.exits), first.Name))
		}
	}
	for _, f := range a.last().Schemes {
		if f.Weights != f.Name {
			notes = append(notes, fmt.Sprintf("On %s, %s means %s: %s.", a.last().when(), f.Name, f.Weights, f.Reason))
		}
	}
	return append(notes, a.Notes...)
}

// floorPercent never rounds "nearly all" up to 100%.
func floorPercent(x float64) string { return render.Percent(math.Floor(x*1000+1e-6)/1000, 1) }

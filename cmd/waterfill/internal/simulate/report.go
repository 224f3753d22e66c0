package simulate

import (
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/sim"
)

const day = 24 * time.Hour

// A Report is a result, and the settings that a reader needs to repeat it.
type Report struct {
	*sim.Result
	User, Guards string // as the command line named them
	Seed         uint64
	Schemes      []string // a sentence on each
	Searched     bool     // the added relays are the best that a search found
}

func (r Report) length() time.Duration { return r.End.Sub(r.Start) }

// WriteText writes a summary and a table with a column for each scheme.
func (r Report) WriteText(w io.Writer) error {
	var out strings.Builder // writing to it cannot fail
	paragraphs := func(text []string) {
		for _, p := range text {
			out.WriteString(render.Wrap(p))
		}
	}
	paragraphs(r.summary())
	out.WriteString("\n")
	_ = r.table("  ").WriteText(&out)
	out.WriteString("\n")
	paragraphs(r.legend())
	_, err := io.WriteString(w, out.String())
	return err
}

// legend explains the table.
func (r Report) legend() (lines []string) {
	lines = append(slices.Clone(r.Schemes), "A stream is compromised if the adversary holds both its guard and its exit.")
	if r.Outcomes[0].Adversary == nil {
		return lines
	}
	if r.Searched {
		lines = append(lines, "The added relays are those found to hold most paths on arrival. The result is a lower bound: a better attack may exist.")
	}
	for _, o := range r.Outcomes {
		if text := render.LoadCase(o.Adversary.LoadCase); !slices.Contains(lines, text) {
			lines = append(lines, text)
		}
	}
	return append(lines, "The water level is the most bandwidth that one relay or group gives to the ends of paths: "+
		"G among guards, E among exits, and D among relays that are both.")
}

// WriteHTML writes a page with the table and the curves.
func (r Report) WriteHTML(w io.Writer) error {
	chart := render.Chart{
		Title: "Clients with a compromised stream", Wide: true,
		Caption: "A stream is compromised if the adversary holds its guard and its exit. Bands are 95% Wilson intervals.",
		X:       render.Axis{Label: "days", Zero: true},
		Y:       render.Axis{Label: "share of clients", Unit: render.Fraction, Zero: true},
	}
	for _, o := range r.Outcomes {
		s := render.Series{Name: o.Name}
		for _, t := range append([]time.Duration{0}, r.marks(400)...) {
			share := o.CompromisedBy(t)
			s.Points = append(s.Points, render.Point{X: days(t), Y: share.Value})
			s.Low = append(s.Low, render.Point{X: days(t), Y: share.Low})
			s.High = append(s.High, render.Point{X: days(t), Y: share.High})
		}
		chart.Series = append(chart.Series, s)
	}
	page := render.Page{Title: "Time until first compromise", Text: r.summary(), Warnings: r.Warnings, Sections: []render.Section{
		{Title: "Over time", Charts: []render.Chart{chart}},
		{Title: "Figures", Text: r.legend(), Tables: []render.Table{r.table("")}},
	}}
	return page.WriteHTML(w)
}

func (r Report) summary() []string {
	const layout = "2006-01-02 15:04"
	return append([]string{
		fmt.Sprintf("%s a scheme; user %s; guards %s; seed %d.", render.Counted(r.Outcomes[0].Clients, "client", "clients"), render.Printable(r.User), r.Guards, r.Seed),
		fmt.Sprintf("%s to %s UTC (%s), from %s.", r.Start.UTC().Format(layout), r.End.UTC().Format(layout),
			span(r.length()), render.Counted(r.Coverage.Consensuses, "consensus", "consensuses")),
	}, r.inputNotes()...)
}

// inputNotes says where the input fell short of a consensus every hour.
func (r Report) inputNotes() []string {
	var notes []string
	c := r.Coverage
	if c.Gaps > 0 {
		notes = append(notes, fmt.Sprintf("%s (%s in all, the longest %s) bridged by the consensus before.",
			render.Counted(c.Gaps, "gap", "gaps"), span(c.GapTime), span(c.LongestGap)))
	}
	if c.Held > 0 {
		notes = append(notes, "The last consensus was held still for "+span(c.Held)+".")
	}
	return notes
}

func (r Report) table(indent string) render.Table {
	t := render.Table{Header: []string{""}}
	for _, o := range r.Outcomes {
		t.Header = append(t.Header, o.Name)
	}
	row := func(name string, cell func(sim.Outcome) string) {
		cells := []string{indent + name}
		for _, o := range r.Outcomes {
			cells = append(cells, cell(o))
		}
		t.Add(cells...)
	}
	t.Add("Clients compromised (95% interval)")
	for _, mark := range r.marks(6) {
		row("within "+span(mark), func(o sim.Outcome) string { return interval(o.CompromisedBy(mark)) })
	}
	t.Add("Streams")
	row("simulated", func(o sim.Outcome) string { return render.Number(float64(o.Streams), 0) })
	row("compromised", func(o sim.Outcome) string { return render.Percent(o.StreamShare(), 4) })
	row("without a path", func(o sim.Outcome) string { return render.Number(float64(o.FailedStreams), 0) })
	t.Add("Guards")
	row("used, a client", func(o sim.Outcome) string { return render.Number(o.GuardsUsed, 2) })
	row("rotations, a client", func(o sim.Outcome) string { return render.Number(o.GuardRotations, 2) })
	row("clients with a hostile one", func(o sim.Outcome) string { return interval(o.HostileGuard) })
	if first := r.Outcomes[0].Adversary; first != nil {
		t.Add("Adversary on arrival")
		row("guards added", func(o sim.Outcome) string { return strconv.Itoa(o.Adversary.AddedGuards) })
		row("exits added", func(o sim.Outcome) string { return strconv.Itoa(o.Adversary.AddedExits) })
		if slices.ContainsFunc(r.Outcomes, func(o sim.Outcome) bool { return o.Adversary.AddedBoth > 0 }) {
			row("Guard+Exit relays added", func(o sim.Outcome) string { return strconv.Itoa(o.Adversary.AddedBoth) })
		}
		row("relays taken over", func(o sim.Outcome) string { return strconv.Itoa(o.Adversary.TakenOver) })
		row("guard weight", func(o sim.Outcome) string { return render.Percent(o.Adversary.GuardShare, 3) })
		row("exit weight, "+first.Target.String(), func(o sim.Outcome) string { return render.Percent(o.Adversary.ExitShare, 3) })
		row("load case", func(o sim.Outcome) string { return string(o.Adversary.LoadCase) })
		row("water level", func(o sim.Outcome) string { return levels(o.Adversary.Levels) })
	}
	return t
}

// marks returns at most limit round times, of which the last is the end.
func (r Report) marks(limit int) []time.Duration {
	step := (r.length()-1)/time.Duration(limit) + 1
	for _, round := range []time.Duration{10 * time.Minute, time.Hour, 6 * time.Hour, day, 2 * day, 7 * day, 15 * day, 30 * day, 90 * day, 365 * day} {
		if round >= step {
			step = round
			break
		}
	}
	var marks []time.Duration
	for t := step; t < r.length(); t += step {
		marks = append(marks, t)
	}
	return append(marks, r.length())
}

func levels(byPool map[selector.Pool]float64) string {
	var parts []string
	for _, pool := range []selector.Pool{selector.PoolG, selector.PoolE, selector.PoolD} {
		if level, ok := byPool[pool]; ok {
			parts = append(parts, pool.String()+" "+render.Number(level, 0))
		}
	}
	if parts == nil {
		return "none"
	}
	return strings.Join(parts, "; ")
}

func interval(s sim.Share) string {
	return fmt.Sprintf("%s (%.2f-%.2f)", render.Percent(s.Value, 2), 100*s.Low, 100*s.High)
}

func days(d time.Duration) float64 { return float64(d) / float64(day) }

// span writes a duration in the largest unit that it fills.
func span(d time.Duration) string {
	unit, name := time.Minute, "minute"
	switch {
	case d >= day:
		unit, name = day, "day"
	case d >= time.Hour:
		unit, name = time.Hour, "hour"
	}
	if d%unit == 0 {
		return render.Counted(int(d/unit), name, name+"s")
	}
	return render.Number(float64(d)/float64(unit), 2) + " " + name + "s"
}

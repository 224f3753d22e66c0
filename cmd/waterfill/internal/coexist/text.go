package coexist

import (
	"fmt"
	"io"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

const limits = "So small a network cannot show the public one's rare slow circuits or its many tiny relays, " +
	"and its links all have one delay. All clients share one tor."

// WriteText writes the result for a terminal.
func (r *Result) WriteText(w io.Writer) error {
	for i, s := range []render.Section{
		{Text: []string{r.setting(), r.Bottleneck.String()}},
		{Text: []string{timesCaption}, Tables: []render.Table{r.timesTable(false)}},
		{Text: []string{poolsCaption}, Tables: []render.Table{r.poolsTable()}},
		{Text: []string{relaysCaption}, Tables: []render.Table{r.relaysTable()}},
		{Text: append(r.findings(), limits)},
	} {
		if i > 0 {
			fmt.Fprintln(w)
		}
		for j, paragraph := range s.Text {
			s.Text[j] = render.Wrap(paragraph)
		}
		if _, err := io.WriteString(w, strings.Join(s.Text, "\n")); err != nil {
			return err
		}
		for _, t := range s.Tables {
			if err := t.WriteText(w); err != nil {
				return err
			}
		}
	}
	return nil
}

func mebibytes(bytes float64) string { return render.Number(bytes/(1<<20), 1) }

func (r *Result) setting() string {
	return fmt.Sprintf("%d relays scaled from %s (load case %s), with exits that carry %s MiB/s and links that take %g ms each way. %d clients, each with its own "+
		"guards, fetch web pages (320 KiB) or bulk (5 MiB); Waterfilling is the scheme %s. Runs of each load and mix: %d of %g s. Seed %d.",
		len(r.Cells[0].Relays), render.Printable(r.Source), r.LoadCase, mebibytes(r.ExitCapacity), 1000*r.Delay, r.Clients, r.Scheme, r.Runs, r.Duration, r.Seed)
}

// String gives the verdict and its grounds.
func (b Bottleneck) String() string {
	facts := fmt.Sprintf("Endless downloads got %s MiB/s with the limits and %s MiB/s without", mebibytes(b.Limited), mebibytes(b.Unlimited))
	if b.PeakCPU.known() {
		facts += fmt.Sprintf("; the busiest run used %s of the CPU", render.Percent(float64(b.PeakCPU), 0))
	}
	if b.CPUBound {
		return fmt.Sprintf("THE CPU MAY BE THE BOTTLENECK, so do not trust these times: %s. %s. Lower the capacity, or use an idle machine.",
			strings.Join(b.Reasons, ", and "), facts)
	}
	return "The relays' limits, not the CPU, are the bottleneck. " + facts + "."
}

// format writes an estimate as "value (low to high)", or as much of that as is known.
func (e Estimate) format(number func(float64) string) string {
	switch {
	case !e.Value.known():
		return "-"
	case !e.Low.known() || !e.High.known():
		return number(float64(e.Value))
	}
	return fmt.Sprintf("%s (%s-%s)", number(float64(e.Value)), number(float64(e.Low)), number(float64(e.High)))
}

func twoDecimals(x float64) string { return render.Number(x, 2) }
func percent(x float64) string     { return render.Percent(x, 0) }

func inSeconds(x float64) string {
	if x < 1 {
		return render.Number(x, 3)
	}
	return render.Number(x, 1)
}

// A measure is one of the three Timings.
type measure struct {
	name string
	of   func(Timings) Distribution
}

var measures = []measure{
	{"first byte", func(t Timings) Distribution { return t.FirstByte }},
	{"last byte of 320 KiB", func(t Timings) Distribution { return t.Web }},
	{"last byte of 5 MiB", func(t Timings) Distribution { return t.Bulk }},
}

func (r *Result) cellsOf(load Load) []Cell {
	var cells []Cell
	for _, c := range r.Cells {
		if c.Load == load {
			cells = append(cells, c)
		}
	}
	return cells
}

const timesCaption = "Seconds, with 95% intervals over the runs. A dash means that too few downloads finished to tell."

// timesTable can also show the two halves of the half-and-half mix.
func (r *Result) timesTable(halves bool) render.Table {
	t := render.Table{Header: []string{"clients", "seen", "median", "90th percentile", "median/classic", "no slower"}}
	add := func(name string, d Distribution) {
		row := []string{name, fmt.Sprintf("%d/%d", d.Seen, d.Started), d.Median.format(inSeconds), d.P90.format(inSeconds)}
		if d.Versus != nil {
			row = append(row, d.Versus.MedianRatio.format(twoDecimals), d.Versus.Unchanged.format(percent))
		}
		t.Add(row...)
	}
	for _, load := range loads {
		for _, m := range measures {
			t.Add(fmt.Sprintf("%s load, %s", load.Name, m.name))
			for _, c := range r.cellsOf(load) {
				add(string(c.Mix), m.of(c.Timings))
				if halves && c.Halves != nil {
					add("half: classic", m.of(c.Halves[Classic]))
					add("half: waterfilling", m.of(c.Halves[Waterfilling]))
				}
			}
		}
	}
	return t
}

func pair(expected, observed float64) string {
	if expected == 0 && observed == 0 {
		return "-"
	}
	return mebibytes(expected) + " / " + mebibytes(observed)
}

const poolsCaption = "MiB in each position, by the relays' flags: expected / observed."

func (r *Result) poolsTable() render.Table {
	return r.positionsTable("relays", func(c Cell) []Carrier { return c.Pools })
}

func (r *Result) positionsTable(title string, carriers func(Cell) []Carrier) render.Table {
	t := render.Table{Header: []string{title, "as guard", "as middle", "as exit", "own count", "of limit"}}
	for _, c := range r.Cells {
		t.Add(fmt.Sprintf("%s load, %s: %s MiB/s", c.Load.Name, c.Mix, c.Throughput.format(mebibytes)))
		for _, p := range carriers(c) {
			t.Add(p.Name, pair(p.Expected.Guard, p.Observed.Guard), pair(p.Expected.Middle, p.Observed.Middle),
				pair(p.Expected.Exit, p.Observed.Exit), mebibytes(float64(p.Written)), percent(p.Use))
		}
	}
	return t
}

const relaysCaption = "MiB through each relay: expected / observed."

func (r *Result) relaysTable() render.Table {
	t := render.Table{Header: []string{"relay", "limit, MiB/s"}}
	for _, c := range r.Cells {
		t.Header = append(t.Header, c.Load.Name+" "+strings.Replace(string(c.Mix), string(Waterfilling), "wf", 1))
	}
	for i, relay := range r.Cells[0].Relays {
		row := []string{relay.Name, twoDecimals(float64(relay.Rate) / (1 << 20))}
		for _, c := range r.Cells {
			row = append(row, pair(c.Relays[i].Expected.total(), c.Relays[i].Observed.total()))
		}
		t.Add(row...)
	}
	return t
}

// findings states the result in the paper's terms.
func (r *Result) findings() []string {
	var text []string
	for _, c := range r.Cells {
		if c.Mix != Waterfilling {
			continue
		}
		v := c.Web.Versus
		if !v.MedianRatio.Value.known() {
			text = append(text, fmt.Sprintf("Under %s load too few web pages arrived for a comparison.", c.Load.Name))
			continue
		}
		verdict := "these runs cannot tell the medians apart"
		switch ratio := v.MedianRatio; {
		case !ratio.Low.known():
			verdict = "there are too few runs for an interval"
		case ratio.Low > 1:
			verdict = r.Scheme + " is slower"
		case ratio.High < 1:
			verdict = r.Scheme + " is faster"
		}
		text = append(text, fmt.Sprintf("Under %s load, with all clients on %s, %s of web downloads are no slower, "+
			"and the median takes %s times as long: %s.", c.Load.Name, r.Scheme, v.Unchanged.format(percent), v.MedianRatio.format(twoDecimals), verdict))
	}
	text = append(text, fmt.Sprintf(`The paper found no change under light load, and about 97%% of circuits unchanged under heavy load. `+
		`Here "no slower" is 100%% less the widest gap between the two distributions, after allowing %.0f%%; noise alone lowers it.`,
		100*(slowerFactor-1)))
	for _, c := range r.Cells {
		if c.Failed > 0 {
			text = append(text, fmt.Sprintf("Failed downloads under %s load, %s, which count as never ending: %d. The first: %s.",
				c.Load.Name, c.Mix, c.Failed, render.Printable(c.Error)))
		}
	}
	return text
}

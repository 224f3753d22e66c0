package coexist

import (
	"fmt"
	"io"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
)

// WriteHTML writes the result as one self-contained page.
func (r *Result) WriteHTML(w io.Writer) error {
	times := render.Section{Title: "Download times", Text: []string{
		"Each curve gives the share of downloads that took no longer than a time. Its band is a 95% interval over the runs.",
	}}
	for _, m := range measures {
		for _, load := range loads {
			times.Charts = append(times.Charts, r.timesChart(load, m))
		}
	}
	heavy := r.cellsOf(loads[len(loads)-1])
	return render.Page{
		Title:    "Classic and Waterfilling clients on one network",
		Text:     []string{r.setting(), r.Bottleneck.String()},
		Warnings: r.Warnings,
		Sections: []render.Section{
			{Title: "Findings", Text: append(r.findings(), limits)},
			times,
			{Title: "Times in figures", Text: []string{timesCaption}, Tables: []render.Table{r.timesTable(true)}},
			{Title: "Who carried the bytes", Text: []string{relaysCaption}, Tables: []render.Table{r.relaysTable()}, Charts: []render.Chart{
				guardsChart(heavy, "guard", func(p Positions) float64 { return p.Guard }),
				guardsChart(heavy, "middle", func(p Positions) float64 { return p.Middle }),
			}},
			{Title: "Positions", Text: []string{poolsCaption}, Tables: []render.Table{r.poolsTable()}},
			{Title: "Positions of each relay", Text: []string{"MiB: expected / observed."}, Tables: []render.Table{
				r.positionsTable("relay", func(c Cell) []Carrier { return c.Relays }),
			}},
		},
	}.WriteHTML(w)
}

func (r *Result) timesChart(load Load, m measure) render.Chart {
	chart := render.Chart{
		Title: fmt.Sprintf("Time to %s, %s load", m.name, load.Name),
		X:     render.Axis{Label: "seconds", Log: true},
		Y:     render.Axis{Label: "share of downloads", Unit: render.Fraction, Zero: true},
	}
	for _, c := range r.cellsOf(load) {
		s := render.Series{Name: string(c.Mix)}
		percentiles := m.of(c.Timings).Percentiles
		// A wild interval on a few downloads must not set the scale of the chart.
		first, last := float64(percentiles[0].Value), 0.0
		for _, p := range percentiles {
			if p.Value.known() {
				last = float64(p.Value)
			}
		}
		for i, p := range percentiles {
			share := float64(i+1) / 100
			s.Points = append(s.Points, render.Point{X: float64(p.Value), Y: share})
			if p.Low.known() && p.High.known() {
				s.Low = append(s.Low, render.Point{X: max(float64(p.Low), first/2), Y: share})
				s.High = append(s.High, render.Point{X: min(float64(p.High), last*2), Y: share})
			}
		}
		chart.Series = append(chart.Series, s)
	}
	return chart
}

// guardsChart shows the bytes of the guard-only relays in one position.
func guardsChart(cells []Cell, position string, amount func(Positions) float64) render.Chart {
	chart := render.Chart{
		Title:   fmt.Sprintf("Guard-only relays as %s, %s load", position, cells[0].Load.Name),
		Caption: "Solid lines are observed, dashed ones expected.",
		X:       render.Axis{Label: "the relay's limit, MiB/s", Zero: true},
		Y:       render.Axis{Label: "MiB carried", Zero: true},
	}
	for i, c := range cells {
		observed := render.Series{Name: string(c.Mix), Color: render.Palette(i)}
		expected := render.Series{Color: render.Palette(i), Dashed: true}
		for _, relay := range c.Relays {
			if relay.Pool == selector.PoolG.String() {
				x := float64(relay.Rate) / (1 << 20)
				observed.Points = append(observed.Points, render.Point{X: x, Y: amount(relay.Observed) / (1 << 20)})
				expected.Points = append(expected.Points, render.Point{X: x, Y: amount(relay.Expected) / (1 << 20)})
			}
		}
		chart.Series = append(chart.Series, observed, expected)
	}
	return chart
}

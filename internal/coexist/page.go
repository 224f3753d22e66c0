package coexist

import (
	"fmt"
	"io"

	"github.com/waterfill/waterfill/internal/report"
	"github.com/waterfill/waterfill/selector"
)

// WriteHTML writes the result as one self-contained page.
func (r *Result) WriteHTML(w io.Writer) error {
	times := report.Section{Title: "Download times", Text: []string{
		"Each curve gives the share of downloads that took no longer than a time. Its band is a 95% interval over the runs.",
	}}
	for _, m := range measures {
		for _, load := range loads {
			times.Charts = append(times.Charts, r.timesChart(load, m))
		}
	}
	heavy := r.cellsOf(loads[len(loads)-1])
	return report.Page{
		Title:    "Classic and Waterfilling clients on one network",
		Text:     []string{r.setting(), r.Bottleneck.String()},
		Warnings: r.Warnings,
		Sections: []report.Section{
			{Title: "Findings", Text: append(r.findings(), limits)},
			times,
			{Title: "Times in figures", Text: []string{timesCaption}, Tables: []report.Table{r.timesTable(true)}},
			{Title: "Who carried the bytes", Text: []string{relaysCaption}, Tables: []report.Table{r.relaysTable()}, Charts: []report.Chart{
				guardsChart(heavy, "guard", func(p Positions) float64 { return p.Guard }),
				guardsChart(heavy, "middle", func(p Positions) float64 { return p.Middle }),
			}},
			{Title: "Positions", Text: []string{poolsCaption}, Tables: []report.Table{r.poolsTable()}},
			{Title: "Positions of each relay", Text: []string{"MiB: expected / observed."}, Tables: []report.Table{
				r.positionsTable("relay", func(c Cell) []Carrier { return c.Relays }),
			}},
		},
	}.WriteHTML(w)
}

func (r *Result) timesChart(load Load, m measure) report.Chart {
	chart := report.Chart{
		Title: fmt.Sprintf("Time to %s, %s load", m.name, load.Name),
		X:     report.Axis{Label: "seconds", Log: true},
		Y:     report.Axis{Label: "share of downloads", Unit: report.Fraction, Zero: true},
	}
	for _, c := range r.cellsOf(load) {
		s := report.Series{Name: string(c.Mix)}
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
			s.Points = append(s.Points, report.Point{X: float64(p.Value), Y: share})
			if p.Low.known() && p.High.known() {
				s.Low = append(s.Low, report.Point{X: max(float64(p.Low), first/2), Y: share})
				s.High = append(s.High, report.Point{X: min(float64(p.High), last*2), Y: share})
			}
		}
		chart.Series = append(chart.Series, s)
	}
	return chart
}

// guardsChart shows the bytes of the guard-only relays in one position.
func guardsChart(cells []Cell, position string, amount func(Positions) float64) report.Chart {
	chart := report.Chart{
		Title:   fmt.Sprintf("Guard-only relays as %s, %s load", position, cells[0].Load.Name),
		Caption: "Solid lines are observed, dashed ones expected.",
		X:       report.Axis{Label: "the relay's limit, MiB/s", Zero: true},
		Y:       report.Axis{Label: "MiB carried", Zero: true},
	}
	for i, c := range cells {
		observed := report.Series{Name: string(c.Mix), Color: report.Palette(i)}
		expected := report.Series{Color: report.Palette(i), Dashed: true}
		for _, relay := range c.Relays {
			if relay.Pool == selector.PoolG.String() {
				x := float64(relay.Rate) / (1 << 20)
				observed.Points = append(observed.Points, report.Point{X: x, Y: amount(relay.Observed) / (1 << 20)})
				expected.Points = append(expected.Points, report.Point{X: x, Y: amount(relay.Expected) / (1 << 20)})
			}
		}
		chart.Series = append(chart.Series, observed, expected)
	}
	return chart
}

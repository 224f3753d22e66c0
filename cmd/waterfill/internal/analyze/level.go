package analyze

import (
	"cmp"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
)

// A pool is a class of relays that can be filled.
type pool struct {
	selector.Pool
	relays, role string
	ends         []selector.Position // where the filled part of its bandwidth serves
}

var pools = []pool{
	{selector.PoolG, "guards", "guard", []selector.Position{selector.Guard}},
	{selector.PoolE, "exits", "exit", []selector.Position{selector.Exit}},
	{selector.PoolD, "Guard+Exit relays", "guard or exit", []selector.Position{selector.Guard, selector.Exit}},
}

// WaterLevel returns the water-level picture of the last consensus, for the
// first scheme that fills a pool. It reports false if none does.
func (a *Analysis) WaterLevel() (render.Chart, bool) {
	charts := a.levelCharts()
	if len(charts) == 0 {
		return render.Chart{}, false
	}
	return charts[0], true
}

// levelCharts draws every filled pool of the first scheme that has one, and
// the first of each later scheme, unless that would repeat a picture.
func (a *Analysis) levelCharts() []render.Chart {
	var charts []render.Chart
	var drawn [][]render.Point
	for i, t := range a.latest.tables {
		leading := len(charts) == 0
		for _, p := range pools {
			if t.Weights().Levels[p.Pool] == 0 {
				continue
			}
			chart := a.levelChart(i, p)
			curve := chart.Series[len(chart.Series)-1].Points
			if !slices.ContainsFunc(drawn, func(old []render.Point) bool { return slices.Equal(old, curve) }) {
				chart.Wide = len(charts) == 0
				charts, drawn = append(charts, chart), append(drawn, curve)
			}
			if !leading {
				break
			}
		}
	}
	return charts
}

func (a *Analysis) levelChart(scheme int, p pool) render.Chart {
	t, name := a.latest.tables[scheme], a.Schemes[scheme].Name
	served := func(t *selector.Table) func(selector.Relay) float64 {
		return func(r selector.Relay) (sum float64) {
			for _, pos := range p.ends {
				sum += t.Weights().Relays[r.Index][pos]
			}
			return sum
		}
	}
	relays := slices.DeleteFunc(slices.Clone(t.Network().Relays()), func(r selector.Relay) bool { return r.Pool != p.Pool })
	slices.SortStableFunc(relays, func(x, y selector.Relay) int { return cmp.Compare(y.Bandwidth, x.Bandwidth) })
	curve := func(height func(selector.Relay) float64) []render.Point {
		points := make([]render.Point, len(relays))
		for i, r := range relays {
			points[i] = render.Point{X: float64(i + 1), Y: height(r)}
		}
		return points
	}
	level := t.Weights().Levels[p.Pool]
	filled := render.Series{Name: "serves as " + p.role + ": " + name, Points: curve(served(t)), Color: a.color(scheme)}
	// Where groups count, relays of one bandwidth differ, and a line would be a scribble.
	filled.Dots = slices.ContainsFunc(relays, func(r selector.Relay) bool {
		return served(t)(r) < 0.99*min(float64(r.Bandwidth), level)
	})
	filled.Filled = !filled.Dots
	chart := render.Chart{
		Title: fmt.Sprintf("Water level %s (%s, %s)", render.Number(level, 0), name, a.last().ValidAfter.Format(time.DateOnly)),
		X:     render.Axis{Label: p.relays + ", largest first", Zero: true},
		// A few giants would press the level flat against the axis.
		Y: render.Axis{Label: "consensus bandwidth", Zero: true, Max: 4 * level},
		Series: []render.Series{
			{Name: "whole bandwidth", Points: curve(func(r selector.Relay) float64 { return float64(r.Bandwidth) }), Color: render.Gray},
			{Name: "serves as " + p.role + ": classic", Points: curve(served(a.latest.classic)), Color: render.Palette(0), Dashed: true},
			filled,
		},
	}
	if len(relays) > 0 && float64(relays[0].Bandwidth) > chart.Y.Max {
		chart.X.Label += ", from " + render.Number(float64(relays[0].Bandwidth), 0)
	}
	return chart
}

// color gives classic weights the first colour, wherever they stand in the list.
func (a *Analysis) color(scheme int) render.Color {
	switch classic := a.classicColumn(); {
	case scheme == classic:
		return render.Palette(0)
	case classic >= 0 && scheme > classic:
		return render.Palette(scheme)
	}
	return render.Palette(scheme + 1)
}

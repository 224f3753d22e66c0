package analyze

import (
	"math"
	"slices"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
)

// Page returns the whole analysis, with its pictures.
func (a *Analysis) Page() render.Page {
	page := render.Page{Title: "Tor path selection, scheme by scheme", Text: a.introduction()}
	page.Sections = append(page.Sections, render.Section{Title: "Summary", Text: append(cli.Legend(a.Schemes), a.notes()...), Tables: a.tables("")})
	if charts := a.attackCharts(); len(charts) > 0 {
		page.Sections = append(page.Sections, render.Section{
			Title: "Taking operators",
			Text: []string{"The share of paths whose guard and exit are both an attacker's on " + a.last().when() + " UTC, " +
				"as it takes whole operators: the best two, and then each time the one that adds most. Lower is better."},
			Charts: charts,
		})
	}
	if a.Len() > 1 {
		page.Sections = append(page.Sections, render.Section{Title: "Over time", Charts: a.timeCharts()})
	}
	if charts := a.levelCharts(); len(charts) > 0 {
		page.Sections = append(page.Sections, render.Section{
			Title: "The water level",
			Text: []string{"Classic weights take the same fraction of every relay's bandwidth for the ends of a path. " +
				"Waterfilling takes all of it up to one level, and what lies above serves as middle. " +
				"Where a scheme fills or caps groups of relays, the members of a large group stay below the level."},
			Charts: charts,
		})
	}
	page.Sections = append(page.Sections, a.concentration(selector.Guard), a.concentration(selector.Exit))
	return page
}

func (a *Analysis) attackCharts() (charts []render.Chart) {
	for _, kind := range []struct {
		groups string
		of     func(attacks) anonymity.Attack
	}{
		{"families", func(by attacks) anonymity.Attack { return by.byFamily }},
		{"ASes", func(by attacks) anonymity.Attack { return by.byAS }},
	} {
		chart := render.Chart{
			Title: "Paths held, by " + kind.groups + " taken",
			X:     render.Axis{Label: kind.groups + " taken", Log: true},
			Y:     render.Axis{Label: "share of paths", Unit: render.Fraction, Zero: true},
		}
		for i, s := range a.Schemes {
			attack, line := kind.of(a.latest.attacks[i]), render.Series{Name: s.Name, Color: a.color(i)}
			for taken := 2; taken <= attack.Len(); taken++ {
				line.Points = append(line.Points, render.Point{X: float64(taken), Y: attack.Held(taken)})
			}
			if len(line.Points) > 0 {
				chart.Series = addLine(chart.Series, line)
			}
		}
		if len(chart.Series) > 0 {
			charts = append(charts, chart)
		}
	}
	return charts
}

func (a *Analysis) timeCharts() []render.Chart {
	var charts []render.Chart
	for _, topic := range topics {
		for _, m := range topic.measures {
			chart := render.Chart{Title: m.chart, X: render.Axis{Unit: render.UnixTime}, Y: render.Axis{Unit: m.format.unit}, Wide: len(charts) == 0}
			for i, s := range a.Schemes {
				if m.chart == "" || math.IsNaN(m.mean(a.results, i)) {
					continue
				}
				line := render.Series{Name: s.Name, Color: a.color(i)}
				for _, r := range a.results {
					line.Points = append(line.Points, render.Point{X: float64(r.ValidAfter.Unix()), Y: m.value(&r.Schemes[i])})
				}
				chart.Series = addLine(chart.Series, line)
			}
			if len(chart.Series) > 0 {
				charts = append(charts, chart)
			}
		}
	}
	return charts
}

// addLine adds a line to a chart's, or only its name if it would hide one of them.
func addLine(lines []render.Series, line render.Series) []render.Series {
	for i := range lines {
		if slices.Equal(lines[i].Points, line.Points) {
			lines[i].Name += " = " + line.Name
			return lines
		}
	}
	return append(lines, line)
}

// A grouping is one answer to "who holds a position".
type grouping struct {
	one, many string
	groups    func(anonymity.Distribution) []anonymity.Group
}

func (a *Analysis) groupings() []grouping {
	all := []grouping{
		{"relay", "relays", anonymity.Distribution.Relays},
		{"family", "families", anonymity.Distribution.Families},
		{"/16", "/16 subnets", anonymity.Distribution.Subnets},
	}
	add := func(one, many string, where Locator) {
		if where != nil {
			all = append(all, grouping{one, many, func(d anonymity.Distribution) []anonymity.Group { return d.GroupBy(where) }})
		}
	}
	add("AS", "ASes", a.AS)
	add("country", "countries", a.Country)
	return all
}

func (a *Analysis) concentration(pos selector.Position) render.Section {
	section := render.Section{
		Title: "Concentration at the " + pos.String(),
		Text: []string{"Who holds the " + pos.String() + " position on " + a.last().when() + " UTC. The table counts how few of each kind hold half of it. " +
			"Each curve adds up the shares, largest first: the lower it runs, the less an attacker gets for each one that it takes."},
	}
	if a.Country == nil && pos == selector.Guard {
		section.Text = append(section.Text, "Countries need a database: install tor's geoip files, or give --geoip or --onionoo.")
	}
	shares := make([]anonymity.Distribution, len(a.latest.tables))
	for i, t := range a.latest.tables {
		shares[i] = anonymity.Distribute(t, pos, a.target())
	}
	half := render.Table{Header: a.header("Half is held by")}
	for _, by := range a.groupings() {
		chart := render.Chart{
			Title: "The " + pos.String() + " position, by " + by.one,
			X:     render.Axis{Label: by.many + ", largest first", Log: true},
			Y:     render.Axis{Label: "share of the position", Unit: render.Fraction, Zero: true},
		}
		row := []string{by.many}
		for i, s := range a.Schemes {
			points := accumulate(by.groups(shares[i]))
			chart.Series = addLine(chart.Series, render.Series{Name: s.Name, Points: points, Color: a.color(i)})
			needed := 1 + slices.IndexFunc(points, func(p render.Point) bool { return p.Y >= 0.5 })
			row = append(row, count.cell(known(float64(needed))))
		}
		half.Add(row...)
		section.Charts = append(section.Charts, chart)
	}
	if pos == selector.Guard {
		section.Charts = append(section.Charts, a.countries(shares)...)
	}
	section.Tables = []render.Table{half}
	return section
}

func accumulate(groups []anonymity.Group) []render.Point {
	points := make([]render.Point, len(groups))
	var sum float64
	for i, g := range groups {
		sum += g.Share
		points[i] = render.Point{X: float64(i + 1), Y: sum}
	}
	return points
}

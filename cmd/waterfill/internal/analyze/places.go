package analyze

import (
	"slices"
	"strconv"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
)

// The numbers of ASes in the paper's Table 1, and of countries in its figure.
const (
	topASes      = 5
	topCountries = 16
)

// A ranking is who holds a position, by AS or by country, the largest first.
type ranking struct {
	groups   []anonymity.Group
	coverage *float64 // the share that the database knows; nil without one
}

func rank(d anonymity.Distribution, where Locator) ranking {
	if where == nil {
		return ranking{}
	}
	groups, known := d.GroupBy(where), 0.0
	for _, g := range groups {
		known += g.Share
	}
	return ranking{groups, new(min(1, known))}
}

func (r ranking) top() (share float64, name string, coverage *float64) {
	if len(r.groups) == 0 {
		return 0, "", r.coverage
	}
	return r.groups[0].Share, r.groups[0].Name, r.coverage
}

func (r ranking) first(count int) (places Places) {
	for _, g := range r.groups[:min(count, len(r.groups))] {
		places = append(places, Place{g.Name, g.Share})
	}
	return places
}

// largestASes is the paper's Table 1, for the last consensus.
func (a *Analysis) largestASes(indent string) render.Table {
	t := render.Table{Header: a.header("The largest ASes as guard" + a.onLast())}
	for place := range topASes {
		row, found := []string{indent + strconv.Itoa(place+1)}, false
		for _, f := range a.last().Schemes {
			cell := "-"
			if place < len(f.GuardByAS) {
				cell, found = f.GuardByAS[place].Name+" "+coarse.cell(f.GuardByAS[place].Share), true
			}
			row = append(row, cell)
		}
		if found {
			t.Add(row...)
		}
	}
	return t
}

// countries is the paper's figure: the guard share of the countries that classic weights use most.
// It is given the guards of each scheme, and draws nothing if no country is known.
func (a *Analysis) countries(guards []anonymity.Distribution) []render.Chart {
	chart := render.Chart{
		Title: "The guard position in the largest countries", Wide: true,
		Y: render.Axis{Label: "share of the position", Unit: render.Fraction, Zero: true},
	}
	classic := anonymity.Distribute(a.latest.classic, selector.Guard, a.target())
	for _, country := range rank(classic, a.Country).first(topCountries) {
		chart.X.Names = append(chart.X.Names, country.Name)
	}
	if len(chart.X.Names) == 0 {
		return nil
	}
	for i, d := range guards {
		bars := render.Series{Name: a.Schemes[i].Name, Color: a.color(i)}
		for _, g := range d.GroupBy(a.Country) {
			if x := slices.Index(chart.X.Names, g.Name); x >= 0 {
				bars.Points = append(bars.Points, render.Point{X: float64(x), Y: g.Share})
			}
		}
		chart.Series = append(chart.Series, bars)
	}
	return []render.Chart{chart}
}

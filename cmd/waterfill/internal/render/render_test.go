package render_test

import (
	"bytes"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/testkit/pagetest"
)

func ExampleTable_WriteText() {
	t := render.Table{Header: []string{"scheme", "level", "top"}}
	t.Add("A heading that is wider than the table")
	t.Add("abwrs", "", render.Percent(0.0111, 2))
	t.Add("wf\x1b[2J\n", render.Number(17763.3, 0))
	_ = t.WriteText(os.Stdout)
	// Output:
	// scheme    level    top
	// A heading that is wider than the table
	// abwrs            1.11%
	// wf�[2J�  17,763
}

func ExampleTable_WriteCSV() {
	t := render.Table{Header: []string{"name", "value"}}
	t.Add("=1+1", "-0.5")
	t.Add(` @a,"b"`)
	_ = t.WriteCSV(os.Stdout)
	// Output:
	// name,value
	// '=1+1,-0.5
	// "' @a,""b""",
}

func TestNumber(t *testing.T) {
	for x, want := range map[float64]string{0: "0.0", -0.01: "0.0", 999.96: "1,000.0", -123456: "-123,456.0", 1234567.89: "1,234,567.9"} {
		if got := render.Number(x, 1); got != want {
			t.Errorf("Number(%v, 1) = %q, want %q", x, got, want)
		}
	}
}

func TestChartDrawsAnyData(t *testing.T) {
	long := make([]render.Point, 20_000)
	for i := range long {
		long[i] = render.Point{X: float64(i), Y: 1 / float64(i+1)}
	}
	for name, points := range map[string][]render.Point{
		"none": nil, "one": {{1, 1}}, "zero": {{0, 0}, {1, 0}}, "negative": {{-2, -1}, {-1, -1}}, "long": long,
		"noise": {{1, 0.3}, {2, math.Nextafter(0.3, 1)}}, "not numbers": {{1, math.NaN()}, {2, math.Inf(1)}, {3, 1}},
	} {
		for _, axis := range []render.Axis{{}, {Log: true}, {Zero: true, Unit: render.Fraction}, {Unit: render.UnixTime}, {Max: 0.5}} {
			chart := render.Chart{Title: "<&\x00", X: axis, Y: axis, Series: []render.Series{{Points: points, Low: points, High: points, Filled: true}, {Points: points, Dots: true}}}
			var svg bytes.Buffer
			if err := chart.WriteSVG(&svg); err != nil {
				t.Fatal(err)
			}
			if s := svg.String(); strings.Contains(s, "NaN") || strings.Contains(s, "Inf") || len(s) > 150_000 {
				t.Errorf("%s on %+v: %d bytes:\n%.2000s", name, axis, len(s), s)
			}
			var err error
			for d := xml.NewDecoder(&svg); err == nil; {
				_, err = d.Token()
			}
			if !errors.Is(err, io.EOF) {
				t.Errorf("%s on %+v: %v", name, axis, err)
			}
		}
	}
}

func TestPageKeepsTextAsText(t *testing.T) {
	const markup = `</svg>"><script>x()</script>&lt;`
	chart := render.Chart{
		Title: markup, Caption: markup,
		X: render.Axis{Label: markup, Unit: render.UnixTime}, Y: render.Axis{Label: "share", Unit: render.Fraction, Zero: true},
		Series: []render.Series{
			{Name: markup, Points: []render.Point{{1.7e9, 0.1}, {1.71e9, 0.5}}, Low: []render.Point{{1.7e9, 0.05}, {1.71e9, 0.4}}, High: []render.Point{{1.7e9, 0.15}, {1.71e9, 0.6}}},
			{Name: "steps", Points: []render.Point{{1.7e9, 0}, {1.705e9, 0.1}, {1.71e9, 0.2}}},
		},
	}
	page := render.Page{Title: markup, Text: []string{markup}, Sections: []render.Section{{
		Title:  markup,
		Tables: []render.Table{{Header: []string{"", markup}, Rows: [][]string{{markup}, {markup, markup}}}},
		Charts: []render.Chart{chart},
	}}}
	var html bytes.Buffer
	file := filepath.Join(t.TempDir(), "page.html")
	if err := errors.Join(page.WriteHTML(&html), os.WriteFile(file, html.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	view := pagetest.Open(t, file)
	if len(view.Charts) != 1 || len(view.Tables) != 1 {
		t.Fatalf("got %+v, want one chart and one table", view)
	}
	got := view.Charts[0]
	if view.Title != markup || view.Headings[0] != markup || view.Tables[0][2][1] != markup || got.Title != markup {
		t.Errorf("text changed on its way: %+v", view)
	}
	if got.Lines != 2 || !slices.Contains(got.Labels, markup) || !slices.Contains(got.Labels, "50%") {
		t.Errorf("got %+v, want two lines, the legend and percentages", got)
	}
}

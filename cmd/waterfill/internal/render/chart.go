package render

import (
	"bytes"
	"image/color"
	"io"
	"math"
	"slices"

	"gonum.org/v1/plot"
	"gonum.org/v1/plot/font"
	"gonum.org/v1/plot/plotter"
	"gonum.org/v1/plot/text"
	"gonum.org/v1/plot/vg"
	"gonum.org/v1/plot/vg/draw"
	"gonum.org/v1/plot/vg/vgsvg"
)

// A Chart is lines or bars over two axes.
type Chart struct {
	Title   string
	Caption string // shown below the chart, on a page only
	X, Y    Axis
	Series  []Series
	Wide    bool // takes the page's whole width rather than half
}

// A Series is one line. Points that its axes cannot show, such as NaN, are left out.
type Series struct {
	Name   string // a series without one is not in the legend
	Points []Point
	// Low and High, if set, bound a shaded band, such as a confidence interval.
	Low, High []Point
	Color     Color
	Dashed    bool
	Dots      bool // mark the points without joining them
	Filled    bool // shade the area below the line
}

// A Point is a place on a chart.
type Point struct{ X, Y float64 }

// A Color is the colour of a line. The zero value is the [Palette] colour of
// the line's index in its chart.
type Color int

// Gray is for lines of reference.
const Gray Color = -1

// Palette returns the colour of index i, counted from 0, for keeping a thing's
// colour from chart to chart.
func Palette(i int) Color { return Color(i + 1) }

var (
	ink   = color.NRGBA{0x1f, 0x23, 0x28, 0xff}
	muted = color.NRGBA{0x80, 0x86, 0x8d, 0xff}
	faint = color.NRGBA{0xe6, 0xe8, 0xeb, 0xff}
	// Built around Okabe and Ito's colours, which stay apart under colour blindness.
	palette = []color.NRGBA{
		{0xd5, 0x5e, 0x00, 0xff}, {0x00, 0x72, 0xb2, 0xff}, {0x00, 0x9e, 0x73, 0xff}, {0xe6, 0x9f, 0x00, 0xff},
		{0x5b, 0x2c, 0x83, 0xff}, {0xcc, 0x79, 0xa7, 0xff}, {0x56, 0xb4, 0xe9, 0xff}, {0x22, 0x22, 0x22, 0xff},
		{0x8c, 0x8c, 0x1a, 0xff}, {0x88, 0x22, 0x33, 0xff},
	}
)

func sans(size vg.Length) font.Font {
	return font.Font{Typeface: "Liberation", Variant: "Sans", Size: size}
}

// WriteSVG writes the chart as an SVG image with a white background.
func (c Chart) WriteSVG(w io.Writer) error {
	_, err := w.Write(c.svg())
	return err
}

func (c Chart) svg() []byte {
	p := plot.New()
	grid := plotter.NewGrid()
	grid.Vertical.Color, grid.Horizontal.Color = faint, faint
	p.Add(grid)
	var lines []line
	for i, s := range c.Series {
		lines = append(lines, c.newLine(i, s))
		if len(c.X.Names) > 0 {
			p.Add(bars{lines[i], i, len(c.Series)})
		} else {
			p.Add(lines[i])
		}
	}
	c.X.apply(&p.X, 0)
	c.Y.apply(&p.Y, 0.04)

	canvas := vgsvg.New(400, 280)
	if c.Wide {
		canvas = vgsvg.New(720, 320)
	}
	area := draw.New(canvas)
	area.SetColor(color.White)
	area.Fill(area.Path())
	area = draw.Crop(area, 8, -14, 8, -8)
	area.Max.Y = drawHead(area, Printable(c.Title), lines)
	p.Draw(area)

	var buf bytes.Buffer
	_, _ = canvas.WriteTo(&buf) // a Buffer does not fail
	// Without the XML prologue the image can also stand inside HTML.
	_, rest, _ := bytes.Cut(buf.Bytes(), []byte("<svg"))
	svg := append([]byte("<svg"), rest...)
	// Few readers have Liberation Sans, but Arial and Helvetica have its widths.
	return bytes.ReplaceAll(svg, []byte(`"font-family:Liberation Sans;`), []byte(`"font-family:Liberation Sans,Arial,Helvetica,sans-serif;`))
}

// drawHead draws the title and the legend at the top of area, where they hide
// no data, and returns the height at which they end.
func drawHead(area draw.Canvas, title string, lines []line) vg.Length {
	const row, swatch = 14, 16
	style := text.Style{Color: ink, Font: sans(12), YAlign: draw.YCenter, Handler: plot.DefaultTextHandler}
	at := vg.Point{X: area.Min.X, Y: area.Max.Y - row/2}
	if title != "" {
		area.FillText(style, at, title)
		at.Y -= row + 4
	}
	style.Font = sans(9)
	for _, l := range lines {
		name := Printable(l.Name)
		if name == "" {
			continue
		}
		width := swatch + 4 + style.Width(name)*1.17 // the widest likely stand-in font, DejaVu Sans
		if at.X > area.Min.X && at.X+width > area.Max.X {
			at = vg.Point{X: area.Min.X, Y: at.Y - row}
		}
		area.StrokeLine2(l.style, at.X, at.Y-1, at.X+swatch, at.Y-1)
		area.FillText(style, vg.Point{X: at.X + swatch + 4, Y: at.Y}, name)
		at.X += width + 12
	}
	// However long the legend, the plot keeps half the height.
	return max(at.Y-row, area.Center().Y)
}

// A line is a Series ready to draw: a [plot.Plotter] and a [plot.DataRanger].
type line struct {
	Series
	style draw.LineStyle
	shade color.NRGBA
}

func (c Chart) newLine(index int, s Series) line {
	hidden := func(p Point) bool { return !c.X.shows(p.X) || !c.Y.shows(p.Y) }
	for _, points := range []*[]Point{&s.Points, &s.Low, &s.High} {
		*points = slices.DeleteFunc(slices.Clone(*points), hidden)
	}
	if s.Color == 0 {
		s.Color = Palette(index)
	}
	hue := muted
	if s.Color > 0 {
		hue = palette[int(s.Color-1)%len(palette)]
	}
	l := line{Series: s, style: draw.LineStyle{Color: hue, Width: 1.5}, shade: hue}
	l.shade.A = 0x30
	if s.Dashed {
		l.style.Dashes = []vg.Length{4, 3}
	}
	return l
}

func (l line) DataRange() (xmin, xmax, ymin, ymax float64) {
	xmin, xmax, ymin, ymax = math.Inf(1), math.Inf(-1), math.Inf(1), math.Inf(-1)
	for _, p := range slices.Concat(l.Points, l.Low, l.High) {
		xmin, xmax, ymin, ymax = min(xmin, p.X), max(xmax, p.X), min(ymin, p.Y), max(ymax, p.Y)
	}
	return xmin, xmax, ymin, ymax
}

func (l line) Plot(area draw.Canvas, p *plot.Plot) {
	x, y := p.Transforms(&area)
	place := func(points []Point) []vg.Point {
		var path []vg.Point
		for _, p := range points {
			path = append(path, vg.Point{X: x(p.X), Y: y(p.Y)})
		}
		return thin(path)
	}
	if len(l.Low) > 0 && len(l.High) > 0 {
		high := place(l.High)
		slices.Reverse(high)
		area.FillPolygon(l.shade, area.ClipPolygonXY(append(place(l.Low), high...)))
	}
	path := place(l.Points)
	switch {
	case len(path) == 1:
		area.DrawGlyphNoClip(draw.GlyphStyle{Color: l.style.Color, Radius: 2.5, Shape: draw.CircleGlyph{}}, path[0])
	case l.Dots:
		var dots vg.Path // one path for all, which is far smaller than a glyph for each
		for _, p := range path {
			if area.Contains(p) {
				dots.Move(p)
				dots.Line(p.Add(vg.Point{X: l.style.Width}))
			}
		}
		area.SetLineStyle(l.style)
		area.Stroke(dots)
	case len(path) > 1:
		if l.Filled {
			floor := []vg.Point{{X: path[len(path)-1].X, Y: area.Min.Y}, {X: path[0].X, Y: area.Min.Y}}
			area.FillPolygon(l.shade, area.ClipPolygonXY(slices.Concat(path, floor)))
		}
		area.StrokeLines(l.style, area.ClipLinesXY(path)...)
	}
}

// bars are a line drawn as bars. They take one of some places at each name of the axis.
type bars struct {
	line
	place, places int
}

func (b bars) Plot(area draw.Canvas, p *plot.Plot) {
	const filled = 0.8 // of the room for one name
	x, y := p.Transforms(&area)
	width := filled / float64(b.places)
	for _, point := range b.Points {
		from := point.X - filled/2 + width*float64(b.place)
		left, right, floor, top := x(from), x(from+width), y(0), y(point.Y)
		area.FillPolygon(b.style.Color, []vg.Point{{X: left, Y: floor}, {X: left, Y: top}, {X: right, Y: top}, {X: right, Y: floor}})
	}
}

// thin drops the points that lie too close to the last kept one to be seen,
// so that a line of ten thousand relays stays a few kilobytes.
func thin(path []vg.Point) []vg.Point {
	const visible = 0.75
	kept := path[:0]
	for i, p := range path {
		if i > 0 && i < len(path)-1 {
			if d := p.Sub(kept[len(kept)-1]); d.Dot(d) < visible*visible {
				continue
			}
		}
		kept = append(kept, p)
	}
	return kept
}

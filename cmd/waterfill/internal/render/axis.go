package render

import (
	"math"
	"time"

	"gonum.org/v1/plot"
)

// A Unit says how an axis writes its values.
type Unit uint8

// The units.
const (
	Plain    Unit = iota
	Fraction      // 0.25 is written 25%
	UnixTime      // seconds since 1970, written as a date in UTC
)

// An Axis is one side of a chart. It spans the data.
type Axis struct {
	Label string
	Unit  Unit
	Log   bool // points at or below zero are left out
	Zero  bool // a linear axis reaches zero even if the data does not

	// Max, if above zero, ends the axis there and cuts off what lies beyond.
	Max float64

	// Names, if set, stand at 0, 1, 2… in place of numbers. Along such an X axis, series are bars.
	Names []string
}

// shows reports whether v has a place on the axis.
func (a Axis) shows(v float64) bool {
	return !math.IsNaN(v) && !math.IsInf(v, 0) && (!a.Log || v > 0)
}

// apply sets up out, whose range is that of the data, or inverted if there is none.
func (a Axis) apply(out *plot.Axis, headroom float64) {
	lo, hi := out.Min, out.Max
	if lo > hi {
		lo, hi = 1, 1
	}
	if a.Zero && !a.Log {
		lo, hi = min(lo, 0), max(hi, 0)
	}
	// Rounding noise is no range: its ticks would all read the same.
	flat := hi-lo <= 1e-9*math.Abs(hi)
	switch {
	case a.Log && flat:
		lo, hi = lo/10, hi*10
	case a.Log:
		hi *= math.Pow(hi/lo, headroom)
	case flat && a.Unit == UnixTime:
		lo, hi = lo-3600, hi+3600
	case flat && hi == 0:
		hi = 1
	case flat:
		lo, hi = lo-math.Abs(lo)/10, hi+math.Abs(hi)/10
	default:
		margin := (hi - lo) * headroom
		if hi += margin; lo != 0 {
			lo -= margin
		}
	}
	if a.Max > 0 && a.Max > lo {
		hi = min(hi, a.Max)
	}
	if len(a.Names) > 0 {
		lo, hi = -0.5, float64(len(a.Names))-0.5
	}
	out.Min, out.Max = lo, hi
	out.Tick.Marker = plot.TickerFunc(a.ticks)
	if a.Log {
		out.Scale = plot.LogScale{}
	}
	out.Padding = 0
	out.Color, out.Tick.Color = muted, muted
	out.Tick.Length = 3
	out.Tick.Label.Font, out.Tick.Label.Color = sans(9), ink
	out.Label.Text, out.Label.Padding = Printable(a.Label), 8
	out.Label.TextStyle.Font, out.Label.TextStyle.Color = sans(10), ink
}

func (a Axis) ticks(lo, hi float64) []plot.Tick {
	if a.Unit == UnixTime {
		return timeTicks(lo, hi)
	}
	var ticks []plot.Tick
	for i, name := range a.Names {
		ticks = append(ticks, plot.Tick{Value: float64(i), Label: Printable(name)})
	}
	if len(ticks) > 0 {
		return ticks
	}
	if a.Log && hi/lo >= 20 {
		stride := math.Ceil(math.Log10(hi/lo) / 7)
		for e := math.Ceil(math.Log10(lo) - 1e-9); math.Pow(10, e) <= hi*(1+1e-9); e += stride {
			v := math.Pow(10, e)
			ticks = append(ticks, a.tick(v, v))
		}
		return ticks
	}
	step := roundStep((hi - lo) / 7)
	for i := math.Ceil(lo / step); i*step <= hi; i++ {
		ticks = append(ticks, a.tick(i*step, step))
	}
	return ticks
}

// tick labels v with as many decimals as step needs.
func (a Axis) tick(v, step float64) plot.Tick {
	decimals := int(math.Ceil(-math.Log10(step) - 1e-9))
	if a.Unit == Fraction {
		return plot.Tick{Value: v, Label: Percent(v, max(0, decimals-2))}
	}
	return plot.Tick{Value: v, Label: Number(v, max(0, decimals))}
}

// roundStep rounds x up to 1, 2 or 5 times a power of ten.
func roundStep(x float64) float64 {
	unit := math.Pow(10, math.Floor(math.Log10(x)))
	for _, m := range []float64{1, 2, 5} {
		if m*unit >= x {
			return m * unit
		}
	}
	return 10 * unit
}

func timeTicks(lo, hi float64) []plot.Tick {
	const hour, day = 3600, 86400
	step, layout := math.Ceil((hi-lo)/5/day)*day, time.DateOnly
	for _, s := range []float64{12 * hour, 6 * hour, 3 * hour, hour, 1200, 600, 180, 60} {
		if (hi-lo)/s <= 4 {
			step, layout = s, "15:04\n2006-01-02"
		}
	}
	var ticks []plot.Tick
	// A date at either end of the axis would reach out of the image.
	margin := (hi - lo) / 25
	for v := math.Ceil((lo+margin)/step) * step; v <= hi-margin; v += step {
		ticks = append(ticks, plot.Tick{Value: v, Label: time.Unix(int64(v), 0).UTC().Format(layout)})
	}
	return ticks
}

package main

import (
	"errors"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// A rewritten value is a flag's own, with its text put in the form that it reads.
type rewritten struct {
	pflag.Value
	rewrite func(string) (string, error)
}

func (v rewritten) Set(text string) error {
	text, err := v.rewrite(text)
	if err != nil {
		return err
	}
	return v.Value.Set(text)
}

var leadingZeros = regexp.MustCompile(`^([+-]?)[0_]+([0-9])`)

// spellAlike makes all of a command's numbers decimal, where Go would take 010 for
// 8, and lets all its durations have days.
func spellAlike(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		switch kind := f.Value.Type(); {
		case strings.HasPrefix(kind, "int"), strings.HasPrefix(kind, "uint"):
			f.Value = rewritten{f.Value, func(text string) (string, error) { return leadingZeros.ReplaceAllString(text, "$1$2"), nil }}
		case kind == "duration":
			if f.DefValue == "0s" {
				f.DefValue = "0" // or the help would give it as a default
			}
			f.Value = rewritten{f.Value, func(text string) (string, error) {
				d, err := parseDuration(text)
				return d.String(), err
			}}
		}
	})
}

const day = 24 * time.Hour

var (
	daysFirst   = regexp.MustCompile(`^([0-9]*\.?[0-9]+)d([0-9.].*)?$`)
	errDuration = errors.New("want a duration such as 30d, 12h, 90m or 1d12h")
)

// parseDuration is [time.ParseDuration] with the unit d, for days.
func parseDuration(text string) (time.Duration, error) {
	var whole time.Duration
	if m := daysFirst.FindStringSubmatch(text); m != nil {
		days, _ := strconv.ParseFloat(m[1], 64) // at worst, infinity
		if days > maxDays {
			return 0, errDuration
		}
		if whole, text = time.Duration(math.Round(days*float64(day))), m[2]; text == "" {
			return whole, nil
		}
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest > maxDays*day {
		return 0, errDuration
	}
	return whole + rest, nil
}

const maxDays = 36500

// A daysValue is a positive duration. A bare number is of days.
type daysValue time.Duration

func (d *daysValue) Type() string { return "days" }
func (d *daysValue) String() string {
	return strconv.FormatFloat(time.Duration(*d).Hours()/24, 'g', -1, 64)
}

func (d *daysValue) Set(text string) error {
	if days, err := strconv.ParseFloat(text, 64); err == nil {
		text = strconv.FormatFloat(days, 'f', -1, 64) + "d"
	}
	length, err := parseDuration(text)
	if length = length.Round(time.Second); err != nil || length <= 0 || length > maxDays*day {
		return errors.New("want a number of days above 0, and at most 36500, or a duration such as 30d or 12h")
	}
	*d = daysValue(length)
	return nil
}

// parseTime reads a moment, in UTC unless it names a zone. It also returns the last
// second that the text covers, which for a date is that of its day.
func parseTime(text string) (first, last time.Time, ok bool) {
	if t, err := time.Parse(time.DateOnly, text); err == nil {
		return t, t.Add(day - time.Second), true
	}
	for _, layout := range []string{time.DateTime, "2006-01-02 15:04", "2006-01-02T15:04:05", "2006-01-02T15:04", time.RFC3339} {
		if t, err := time.Parse(layout, text); err == nil {
			return t, t, true
		}
	}
	return first, last, false
}

// A timeValue is a moment, or a whole day.
type timeValue struct {
	text        string
	first, last time.Time
}

func (v *timeValue) Type() string   { return "time" }
func (v *timeValue) String() string { return v.text }

func (v *timeValue) Set(text string) error {
	var ok bool
	if v.first, v.last, ok = parseTime(text); !ok {
		return errors.New("want a time such as 2026-01-15 or 2026-01-15T06:00")
	}
	v.text = text
	return nil
}

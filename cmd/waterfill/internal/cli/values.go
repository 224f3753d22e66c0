package cli

import (
	"errors"
	"fmt"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/waterfill/waterfill/internal/adversary"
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

// SpellAlike makes all of a command's numbers decimal, where Go would take 010 for
// 8, and lets all its durations have days.
func SpellAlike(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		switch kind := f.Value.Type(); {
		case strings.HasPrefix(kind, "int"), strings.HasPrefix(kind, "uint"):
			f.Value = rewritten{f.Value, func(text string) (string, error) { return leadingZeros.ReplaceAllString(text, "$1$2"), nil }}
		case kind == "duration":
			if f.DefValue == "0s" {
				f.DefValue = "0" // or the help would give it as a default
			}
			f.Value = rewritten{f.Value, func(text string) (string, error) {
				d, err := ParseDuration(text)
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

// ParseDuration is [time.ParseDuration] with the unit d, for days.
func ParseDuration(text string) (time.Duration, error) {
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

// Days are a positive duration. A bare number is of days.
type Days time.Duration

// Type implements [pflag.Value].
func (d *Days) Type() string { return "days" }
func (d *Days) String() string {
	return strconv.FormatFloat(time.Duration(*d).Hours()/24, 'g', -1, 64)
}

// Set implements [pflag.Value].
func (d *Days) Set(text string) error {
	if days, err := strconv.ParseFloat(text, 64); err == nil {
		text = strconv.FormatFloat(days, 'f', -1, 64) + "d"
	}
	length, err := ParseDuration(text)
	if length = length.Round(time.Second); err != nil || length <= 0 || length > maxDays*day {
		return errors.New("want a number of days above 0, and at most 36500, or a duration such as 30d or 12h")
	}
	*d = Days(length)
	return nil
}

// ParseTime reads a moment, in UTC unless it names a zone. It also returns the last
// second that the text covers, which for a date is that of its day.
func ParseTime(text string) (first, last time.Time, ok bool) {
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
	if v.first, v.last, ok = ParseTime(text); !ok {
		return errors.New("want a time such as 2026-01-15 or 2026-01-15T06:00")
	}
	v.text = text
	return nil
}

// AddPort gives cmd the flag --port, which refuses 0.
func AddPort(cmd *cobra.Command, port *uint16, usage string) {
	cmd.Flags().Uint16Var(port, "port", 443, usage)
	f := cmd.Flags().Lookup("port")
	f.Value = rewritten{f.Value, func(text string) (string, error) {
		if n, err := strconv.ParseUint(text, 0, 16); err != nil || n == 0 {
			return "", errors.New("--port must be from 1 to 65535")
		}
		return text, nil
	}}
}

// OfferValues has the shell complete a flag with some values.
func OfferValues(cmd *cobra.Command, flag string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

// AddOneOf gives cmd a flag that takes one of some words. Its default is what value holds.
func AddOneOf[T ~string](cmd *cobra.Command, value *T, name, usage string, choices ...T) {
	flag := &oneOf[T]{value: value}
	for _, choice := range choices {
		flag.words = append(flag.words, string(choice))
	}
	cmd.Flags().Var(flag, name, usage)
	OfferValues(cmd, name, flag.words...)
}

type oneOf[T ~string] struct {
	value *T
	words []string
}

func (o *oneOf[T]) String() string { return string(*o.value) }
func (o *oneOf[T]) Type() string   { return "string" }

func (o *oneOf[T]) Set(text string) error {
	if !slices.Contains(o.words, text) {
		return errors.New("want " + strings.Join(o.words, " or "))
	}
	*o.value = T(text)
	return nil
}

// parseShare reads a share from 0 to 1, written as 1.5% or 0.015. A bare 1 could mean
// 1% or all, and is refused.
func parseShare(text string) (share float64, ok bool) {
	number, percent := strings.CutSuffix(text, "%")
	share, err := strconv.ParseFloat(number, 64)
	if percent {
		share /= 100
	}
	return share, err == nil && share >= 0 && (share < 1 || share == 1 && percent)
}

func formatShare(share float64) string { return fmt.Sprintf("%.6g%%", 100*share) }

// A capValue is a share of the guard position.
type capValue float64

func (c *capValue) String() string { return formatShare(float64(*c)) }
func (c *capValue) Type() string   { return "share" }

func (c *capValue) Set(text string) error {
	v, ok := parseShare(text)
	if !ok || v == 0 {
		return errors.New("want a share such as 1.5% or 0.015; 100% lifts the cap")
	}
	*c = capValue(v)
	return nil
}

// AddBudget gives cmd the flag --budget, an attacker's share of the network's bandwidth.
func AddBudget(cmd *cobra.Command, budget *float64, usage string) {
	*budget = adversary.DefaultBudget
	cmd.Flags().Var((*budgetValue)(budget), "budget", usage)
}

type budgetValue float64

func (b *budgetValue) String() string { return formatShare(float64(*b)) }
func (b *budgetValue) Type() string   { return "share" }

func (b *budgetValue) Set(text string) error {
	v, ok := parseShare(text)
	if !ok {
		return errors.New("want a share of the network's bandwidth, such as 1.2% or 0.012, and at most 100%")
	}
	*b = budgetValue(v)
	return nil
}

package main

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/sim"
)

// clientFlags say what simulated clients do and how they keep their guards.
type clientFlags struct {
	user, guards, lifetime string
	tracePeriod            time.Duration
	numGuards              int
}

func (f *clientFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&f.user, "user", "simple=600", "the user `model`: simple=SECONDS, typical, irc, bittorrent, best, worst or trace=FILE")
	flags.DurationVar(&f.tracePeriod, "trace-period", 0, "the `time` after which a trace repeats, such as 90m or 7d (default: whole days)")
	flags.StringVar(&f.guards, "guards", "tor", "the guard `rules`: tor (today's) or torps")
	flags.IntVar(&f.numGuards, "num-guards", 0, "the `number` of guards in use at once (default: the consensus's; 1 for torps)")
	flags.StringVar(&f.lifetime, "guard-lifetime", "", "a guard's lifetime in `days`; for torps also a range (default: the consensus's; 60-90 for torps)")
	offerValues(cmd, "user", "simple=600", "typical", "irc", "bittorrent", "best", "worst", "trace=")
	offerValues(cmd, "guards", "tor", "torps")
}

func (f *clientFlags) guardModel() (sim.GuardModel, error) {
	var shortest, longest daysValue
	low, high, isRange := strings.Cut(f.lifetime, "-")
	if !isRange {
		high = low
	}
	if f.lifetime != "" && (shortest.Set(low) != nil || longest.Set(high) != nil) {
		return nil, fmt.Errorf("--guard-lifetime %q: want days, such as 90, 90d or 60-90", f.lifetime)
	}
	switch {
	case f.guards == "torps":
		return sim.TorPSGuards{Count: f.numGuards, MinLifetime: time.Duration(shortest), MaxLifetime: time.Duration(longest)}, nil
	case f.guards != "tor":
		return nil, fmt.Errorf("--guards %q: want tor or torps", f.guards)
	case isRange:
		return nil, errors.New("--guard-lifetime takes a range only with --guards torps")
	}
	return sim.TorGuards{Count: f.numGuards, Lifetime: time.Duration(longest)}, nil
}

func (f *clientFlags) userModel() (sim.User, error) {
	path, isTrace := strings.CutPrefix(f.user, "trace=")
	if !isTrace {
		if f.tracePeriod != 0 {
			return sim.User{}, usageError{errors.New("--trace-period needs --user trace=FILE")}
		}
		model := f.user
		if every, ok := strings.CutPrefix(model, "simple="); ok {
			if d, err := parseDuration(every); err == nil {
				model = "simple=" + strconv.FormatFloat(d.Seconds(), 'f', -1, 64)
			}
		}
		user, err := sim.ParseUser(model)
		if err != nil {
			return user, usageError{fmt.Errorf("%w; or give trace=FILE", err)}
		}
		return user, nil
	}
	text, err := archive.ReadFile(path)
	if err != nil {
		return sim.User{}, fmt.Errorf("reading the trace: %w", err)
	}
	visits, err := sim.ReadTrace(bytes.NewReader(text))
	if err != nil {
		return sim.User{}, fmt.Errorf("%s: %w", path, err)
	}
	user, err := sim.NewUser(visits, f.tracePeriod)
	if err != nil {
		return user, fmt.Errorf("%s: %w", path, err)
	}
	return user, nil
}

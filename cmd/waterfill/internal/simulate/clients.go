package simulate

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/sim"
)

// Clients are the flags that say what clients do, and how they keep their guards.
type Clients struct {
	User, Guards, Lifetime string
	TracePeriod            time.Duration
	NumGuards              int
}

func (f *Clients) guardModel() (sim.GuardModel, error) {
	var shortest, longest cli.Days
	low, high, isRange := strings.Cut(f.Lifetime, "-")
	if !isRange {
		high = low
	}
	if f.Lifetime != "" && (shortest.Set(low) != nil || longest.Set(high) != nil) {
		return nil, fmt.Errorf("--guard-lifetime %q: want days, such as 90, 90d or 60-90", f.Lifetime)
	}
	switch {
	case f.Guards == "torps":
		return sim.TorPSGuards{Count: f.NumGuards, MinLifetime: time.Duration(shortest), MaxLifetime: time.Duration(longest)}, nil
	case f.Guards != "tor":
		return nil, fmt.Errorf("--guards %q: want tor or torps", f.Guards)
	case isRange:
		return nil, errors.New("--guard-lifetime takes a range only with --guards torps")
	}
	return sim.TorGuards{Count: f.NumGuards, Lifetime: time.Duration(longest)}, nil
}

func (f *Clients) userModel() (sim.User, error) {
	path, isTrace := strings.CutPrefix(f.User, "trace=")
	if !isTrace {
		if f.TracePeriod != 0 {
			return sim.User{}, cli.Usagef("--trace-period needs --user trace=FILE")
		}
		model := f.User
		if every, ok := strings.CutPrefix(model, "simple="); ok {
			if d, err := cli.ParseDuration(every); err == nil {
				model = "simple=" + strconv.FormatFloat(d.Seconds(), 'f', -1, 64)
			}
		}
		user, err := sim.ParseUser(model)
		if err != nil {
			return user, cli.Usagef("%w; or give trace=FILE", err)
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
	user, err := sim.NewUser(visits, f.TracePeriod)
	if err != nil {
		return user, fmt.Errorf("%s: %w", path, err)
	}
	return user, nil
}

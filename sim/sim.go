// Package sim follows many Tor clients over weeks or months and reports how
// soon an adversary's relays hold both ends of one of their streams.
//
// Call [Run] with a [Config] and a sequence of consensuses; [Directories] makes
// one from consensuses in memory. Paths come from the same [selector.Table] and
// [selector.Guards] as a live client's, so any [selector.Scheme] can be
// simulated, your own included.
//
// A client builds a circuit when a stream finds none that can carry it, and
// uses it for new streams for ten minutes or until one of its relays leaves
// the consensus. Every listed relay is taken to be reachable.
package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"runtime"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A Scheme is a path selection scheme under the name that results give it.
type Scheme struct {
	Name   string
	Scheme selector.Scheme
}

// A Config describes an experiment. Schemes and Clients must be set.
type Config struct {
	// Schemes each get their own clients. A scheme's outcome does not depend
	// on which others run beside it.
	Schemes []Scheme
	Clients int

	// Duration is counted from the first consensus. If the consensuses end
	// earlier, the last is held still. Zero means as long as they last.
	Duration time.Duration

	User      User
	Guards    GuardModel // nil means TorGuards{}
	Adversary Adversary

	// AllowSameSubnet is as in [selector.Rules].
	AllowSameSubnet bool

	// Seed fixes the result, whatever Jobs and Cohort are.
	Seed uint64
	// Jobs is the number of goroutines that run clients; 0 means GOMAXPROCS.
	Jobs int
	// Cohort, if set, bounds memory: only so many clients of each scheme live at
	// once, at some 5 kB each. Run then ranges over the consensuses once for each
	// cohort, and must find the same ones each time.
	Cohort int

	// OnStream, if set, sees every stream that found a circuit, in order of
	// cohort, then time, then scheme, then client. An error ends the run.
	OnStream func(Stream) error
	// OnClient, if set, sees what became of each client, in order of number and
	// then scheme. An error ends the run.
	OnClient func(Client) error
	// OnProgress, if set, is told now and then how much time has been simulated,
	// as a mean over the cohorts. The callbacks are called from one goroutine at a time.
	OnProgress func(time.Duration)
}

// A Stream is one visit by one client, and the relays that carried it.
type Stream struct {
	Scheme              int // index in Config.Schemes
	Client              int
	Time                time.Time
	Visit               Visit
	Guard, Middle, Exit *selector.Relay
	// A stream is compromised if the adversary holds both of its ends.
	HostileGuard, HostileExit bool
}

// maxClients turns a slip of the finger into an error, not a dead machine.
const maxClients = 10_000_000

// Validate reports what Run would refuse c for, before any input is read.
func (c *Config) Validate() error {
	switch {
	case len(c.Schemes) == 0:
		return errors.New("no scheme to simulate")
	case c.Clients < 1 || c.Clients > maxClients:
		return fmt.Errorf("%d clients: want 1 to %d", c.Clients, maxClients)
	case c.Duration < 0 || c.Duration > maxSpan:
		return errors.New("the duration must lie between 0 and 100 years")
	case c.Cohort < 0:
		return fmt.Errorf("cohorts of %d clients: want 1 or more, or 0 for all at once", c.Cohort)
	case c.Jobs < 0:
		return fmt.Errorf("%d jobs: want 1 or more, or 0 for one a core", c.Jobs)
	}
	seen := map[string]bool{}
	for _, s := range c.Schemes {
		if s.Scheme == nil {
			return fmt.Errorf("scheme %q is nil", s.Name)
		}
		if seen[s.Name] {
			return fmt.Errorf("scheme %q is given twice", s.Name)
		}
		seen[s.Name] = true
	}
	if c.Guards != nil {
		if err := c.Guards.validate(); err != nil {
			return err
		}
	}
	return c.Adversary.validate()
}

// Directories returns its arguments as a sequence for [Run].
func Directories(dirs ...*consensusparse.Directory) iter.Seq2[*consensusparse.Directory, error] {
	return func(yield func(*consensusparse.Directory, error) bool) {
		for _, dir := range dirs {
			if !yield(dir, nil) {
				return
			}
		}
	}
}

// Run simulates cfg on consensuses that come in order of time. Each stays in
// force until the next, across any gap; one that repeats a time is skipped.
// Run keeps three consensuses at most, and does not modify them.
//
// A relay without a descriptor is taken to have no family and, unless the
// consensus gives its policy, to allow every port if it has the Exit flag.
func Run(ctx context.Context, cfg Config, consensuses iter.Seq2[*consensusparse.Directory, error]) (*Result, error) {
	if err := cfg.Validate(); err != nil {
		return nil, err
	}
	if cfg.User.period == 0 {
		cfg.User = simpleUser(defaultInterval)
	}
	if cfg.Guards == nil {
		cfg.Guards = TorGuards{}
	}
	if cfg.Jobs == 0 {
		cfg.Jobs = runtime.GOMAXPROCS(0)
	}

	size := cmp.Or(cfg.Cohort, cfg.Clients)
	tallies := make([]tally, len(cfg.Schemes))
	var first *cohort
	for from := 0; from < cfg.Clients; from += size {
		c := &cohort{cfg: &cfg, from: from, size: min(size, cfg.Clients-from), line: timeline{limit: cfg.Duration}}
		clients, err := c.live(ctx, consensuses)
		if err != nil {
			return nil, err
		}
		if first = cmp.Or(first, c); c.line != first.line {
			return nil, errors.New("the consensuses changed between two cohorts of clients")
		}
		if err := c.count(clients, tallies); err != nil {
			return nil, err
		}
	}
	return newResult(&first.line, first.world, tallies)
}

func formatTime(t time.Time) string { return t.UTC().Format(time.DateTime) }

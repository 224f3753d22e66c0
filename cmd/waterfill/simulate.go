package main

import (
	"cmp"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/simulate"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/sim"
)

func init() { commands = append(commands, newSimulateCommand) }

// A simulation is one run of the command simulate.
type simulation struct {
	cmd       *cobra.Command
	input     *input
	schemes   *schemeFlags
	clients   clientFlags
	adversary adversaryFlags
	cfg       sim.Config

	summaries []string // of the schemes

	json, csv                   bool
	html, torpsFormat, torpsDir string
}

func newSimulateCommand() *cobra.Command {
	s := new(simulation)
	cmd := &cobra.Command{
		Use:   "simulate INPUT...",
		Short: "Measure the time until a client's first compromised stream",
		Long: `Follow many clients through a series of consensuses, and report how soon an
adversary holds both the guard and the exit of one of their streams.

Each consensus stays in force until the next; the last is held still up to --days.`,
		Example: `  waterfill simulate cached-consensus --days 150 --guards torps --num-guards 3 \
      --adv-guard 480310 --adv-exit 282607
  waterfill simulate consensuses-2026-0*.tar.xz --user typical --adv-top 20 --html out.html`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return s.run(args) },
	}
	s.cmd = cmd
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&s.cfg.Clients, "clients", 1000, "the `number` of clients for each scheme")
	flags.Var((*daysValue)(&s.cfg.Duration), "days", "the `days` to simulate, or a duration such as 12h (default: as long as the input lasts)")
	flags.Uint64Var(&s.cfg.Seed, "seed", 0, "the `number` that fixes the result (default: a random one, which is printed)")
	flags.IntVar(&s.cfg.Jobs, "jobs", 0, "the `number` of threads that run clients (default: one a core)")
	flags.IntVar(&s.cfg.Cohort, "cohort", 0, "the `number` of each scheme's clients in memory at once; the input is read again for the next (default: what fits in about 500 MB)")
	s.clients.register(cmd)
	s.adversary.register(cmd)
	s.input = addInput(cmd)
	s.schemes = addSchemeListFlag(cmd, "abwrs", "wf")
	s.input.addOnionoo(s.schemes.operators)
	s.input.addSameSubnet()
	flags.BoolVar(&s.json, "json", false, "print JSON instead of the table")
	flags.BoolVar(&s.csv, "csv", false, "print a row of CSV for each client instead of the table")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	flags.StringVar(&s.html, "html", "", "also write a page with a plot to this `file`")
	flags.StringVar(&s.torpsFormat, "torps-format", "", "print every stream in a `format` of TorPS: normal, network-adv or relay-adv")
	flags.StringVar(&s.torpsDir, "torps-dir", "", "write those streams to simulate.SCHEME.out in this `folder` instead; of several schemes, each in a subfolder")
	offerValues(cmd, "torps-format", string(simulate.Normal), string(simulate.NetworkAdv), string(simulate.RelayAdv))
	return cmd
}

func offerValues(cmd *cobra.Command, flag string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

func (s *simulation) streamsToStdout() bool { return s.torpsFormat != "" && s.torpsDir == "" }

// configure finds every mistake that it can before the input is read.
func (s *simulation) configure(args []string) error {
	schemes, err := s.schemes.all()
	if err != nil {
		return err
	}
	for _, scheme := range schemes {
		s.cfg.Schemes = append(s.cfg.Schemes, sim.Scheme{Name: scheme.name, Scheme: scheme.Scheme})
		s.summaries = append(s.summaries, scheme.summary)
	}
	switch {
	case s.torpsFormat == "" && s.torpsDir != "":
		return usageError{errors.New("--torps-dir needs --torps-format")}
	case s.torpsFormat != "" && !simulate.Format(s.torpsFormat).Valid():
		return usageError{fmt.Errorf("--torps-format %q: want normal, network-adv or relay-adv", s.torpsFormat)}
	case s.streamsToStdout() && len(schemes) > 1:
		return usageError{errors.New("TorPS's formats hold one scheme: choose it with --selector, or give --torps-dir for a file each")}
	case s.streamsToStdout() && (s.json || s.csv):
		return usageError{errors.New("--torps-format and --json or --csv both print to standard output: give --torps-dir")}
	}
	if err := errors.Join(checkOutputs(s.cmd, "html"), s.checkLogs()); err != nil {
		return err
	}
	s.cfg.AllowSameSubnet = s.input.sameSubnet
	if !s.cmd.Flags().Changed("seed") {
		s.cfg.Seed = uint64(rand.Uint32()) // short enough to retype, and exact in any JSON reader
	}
	if s.cfg.Guards, err = s.clients.guardModel(); err != nil {
		return usageError{err}
	}
	if s.cfg.User, err = s.clients.userModel(); err != nil {
		return err
	}
	if s.cfg.Adversary, err = s.adversary.build(s.schemes.operators); err != nil {
		return err
	}
	if err := s.cfg.Validate(); err != nil {
		return usageError{err}
	}
	return s.chooseCohort(args)
}

const (
	// clientMemory is about what a client takes, with the garbage collector's room.
	clientMemory = 10 << 10
	cohortMemory = 500 << 20
	// pipeMemory is the most that we take unasked where there can be only one cohort.
	pipeMemory = 2 << 30
)

func (s *simulation) chooseCohort(args []string) error {
	each := int64(len(s.cfg.Schemes)) * clientMemory
	all := int64(s.cfg.Clients) * each
	switch {
	case s.input.repeatable(args):
		s.cfg.Cohort = cmp.Or(s.cfg.Cohort, int(cohortMemory/each))
	case s.cfg.Cohort == 0 && all > pipeMemory || s.cfg.Cohort > 0 && s.cfg.Cohort < s.cfg.Clients:
		return usageError{fmt.Errorf("a pipe can be read only once, so all clients must live at once, in about %s GB: give the input as a file, or --cohort %d",
			render.Number(float64(all)/1e9, 1), s.cfg.Clients)}
	}
	return nil
}

func (s *simulation) run(args []string) error {
	if err := s.configure(args); err != nil {
		return err
	}
	rows := simulate.NewClientLog(s.cmd.OutOrStdout(), s.cfg.Schemes)
	if s.csv {
		s.cfg.OnClient = rows.Write
	}
	var result *sim.Result
	err := s.withLogs(nil, func(logs []*simulate.Log) (err error) {
		if logs != nil {
			s.cfg.OnStream = func(stream sim.Stream) error { return logs[stream.Scheme].Write(stream) }
		}
		if result, err = s.simulate(args); err != nil {
			return err
		}
		for _, log := range logs {
			if err := log.Flush(); err != nil {
				return err
			}
		}
		return rows.Flush()
	})
	if err != nil {
		return s.input.explain(err)
	}
	return s.print(simulate.Report{Result: result, User: s.clients.user, Guards: s.clients.guards, Seed: s.cfg.Seed, Summaries: s.summaries})
}

// errSimulationOver stops the reading of input that is no longer needed.
var errSimulationOver = errors.New("the simulation is over")

func (s *simulation) simulate(args []string) (*sim.Result, error) {
	// Reading has a bar of its own. Ours takes over for a consensus held still.
	var allRead atomic.Bool
	bar := newProgress(s.cmd, "simulating", int64(s.cfg.Duration/time.Second))
	defer bar.Close()
	s.cfg.OnProgress = func(elapsed time.Duration) {
		if allRead.Load() {
			bar.Set(int64(elapsed / time.Second))
		}
	}
	var repeats int
	result, err := sim.Run(s.cmd.Context(), s.cfg, func(yield func(*consensusparse.Directory, error) bool) {
		defer allRead.Store(true)
		wanted := true
		var err error
		repeats, err = s.input.each(args, func(dir *consensusparse.Directory, _ gaps) error {
			if wanted = yield(dir, nil); !wanted {
				return errSimulationOver
			}
			return nil
		})
		if err != nil && wanted {
			yield(nil, err)
		}
	})
	if err == nil {
		result.Coverage.Repeats += repeats
	}
	return result, err
}

func (s *simulation) print(r simulate.Report) error {
	if r.Coverage.Consensuses == 1 && s.cfg.Duration == 0 {
		warnf(s.cmd, "one consensus covers only %v: hold it still for longer with --days", r.End.Sub(r.Start))
	}
	if r.Outcomes[0].Adversary != nil {
		r.Warnings = append(r.Warnings, s.adversary.criteria.unmet()...)
	}
	for _, warning := range r.Warnings {
		warnf(s.cmd, "%s", warning)
	}
	r.Warnings = warnings(s.cmd)
	var err error
	switch {
	case s.json:
		err = writeJSON(s.cmd.OutOrStdout(), r.JSON())
	case s.csv || s.streamsToStdout():
		err = r.WriteText(s.cmd.ErrOrStderr())
	default:
		err = writeTable(s.cmd, r.WriteText)
	}
	// The page comes last, so that a bad path does not cost a long run its figures.
	if s.html != "" {
		err = errors.Join(err, writeFile(s.html, r.WriteHTML))
	}
	return err
}

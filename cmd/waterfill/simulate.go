package main

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/report"
	"github.com/waterfill/waterfill/internal/simreport"
	"github.com/waterfill/waterfill/sim"
)

func init() { commands = append(commands, newSimulateCommand) }

// A simulation is one run of the command simulate.
type simulation struct {
	cmd       *cobra.Command
	schemes   *schemeFlags
	clients   clientFlags
	adversary adversaryFlags
	cfg       sim.Config

	json                        bool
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
	flags.Var((*daysValue)(&s.cfg.Duration), "days", "the `days` to simulate (default: as long as the input lasts)")
	flags.Uint64Var(&s.cfg.Seed, "seed", 0, "the `number` that fixes the result (default: a random one, which is printed)")
	flags.IntVar(&s.cfg.Jobs, "jobs", 0, "the `number` of threads that run clients (default: one a core)")
	s.clients.register(cmd)
	s.adversary.register(cmd)
	addInputFlags(cmd)
	s.schemes = addSchemeListFlag(cmd, "abwrs", "wf")
	s.schemes.operators.addOnionoo()
	flags.BoolVar(&s.json, "json", false, "print JSON instead of the table")
	flags.StringVar(&s.html, "html", "", "also write a page with a plot to this `file`")
	flags.StringVar(&s.torpsFormat, "torps-format", "", "print every stream in a `format` of TorPS: normal, network-adv or relay-adv")
	flags.StringVar(&s.torpsDir, "torps-dir", "", "write those streams to simulate.SCHEME.out in this `folder` instead")
	offerValues(cmd, "torps-format", string(simreport.Normal), string(simreport.NetworkAdv), string(simreport.RelayAdv))
	return cmd
}

func offerValues(cmd *cobra.Command, flag string, values ...string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(values, cobra.ShellCompDirectiveNoFileComp)))
}

func (s *simulation) streamsToStdout() bool { return s.torpsFormat != "" && s.torpsDir == "" }

// configure finds every mistake that it can before the input is read.
func (s *simulation) configure() error {
	schemes, err := s.schemes.all()
	if err != nil {
		return err
	}
	for _, scheme := range schemes {
		s.cfg.Schemes = append(s.cfg.Schemes, sim.Scheme{Name: scheme.name, Scheme: scheme.Scheme})
	}
	switch {
	case s.torpsFormat == "" && s.torpsDir != "":
		return usageError{errors.New("--torps-dir needs --torps-format")}
	case s.torpsFormat != "" && !simreport.Format(s.torpsFormat).Valid():
		return usageError{fmt.Errorf("--torps-format %q: want normal, network-adv or relay-adv", s.torpsFormat)}
	case s.streamsToStdout() && len(schemes) > 1:
		return usageError{errors.New("TorPS's formats hold one scheme: choose it with --selector, or give --torps-dir for a file each")}
	case s.streamsToStdout() && s.json:
		return usageError{errors.New("--json and --torps-format both print to standard output: give --torps-dir")}
	}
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
	return nil
}

func (s *simulation) run(args []string) error {
	if err := s.configure(); err != nil {
		return err
	}
	var result *sim.Result
	err := s.withLogs(nil, func(logs []*simreport.Log) (err error) {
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
		return nil
	})
	if err != nil {
		return err
	}
	return s.print(simreport.Report{Result: result, User: s.clients.user, Guards: s.clients.guards, Seed: s.cfg.Seed})
}

// withLogs opens the logs that are still missing, and calls body with one for
// each scheme, or none. Their files appear only if it succeeds.
func (s *simulation) withLogs(logs []*simreport.Log, body func([]*simreport.Log) error) error {
	var inner error
	add := func(w io.Writer) error {
		inner = s.withLogs(append(logs, simreport.NewLog(w, simreport.Format(s.torpsFormat))), body)
		return inner
	}
	switch {
	case s.torpsFormat == "" || len(logs) == len(s.cfg.Schemes):
		return body(logs)
	case s.streamsToStdout():
		return add(s.cmd.OutOrStdout())
	}
	if err := os.MkdirAll(s.torpsDir, 0o777); err != nil {
		return err
	}
	err := writeFile(filepath.Join(s.torpsDir, "simulate."+s.cfg.Schemes[len(logs)].Name+".out"), add)
	if inner != nil {
		return inner // which is no fault of this file
	}
	return err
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
	return sim.Run(s.cmd.Context(), s.cfg, func(yield func(*consensusparse.Directory, error) bool) {
		defer allRead.Store(true)
		wanted := true
		err := s.schemes.operators.eachInput(args, func(dir *consensusparse.Directory) error {
			if wanted = yield(dir, nil); !wanted {
				return errSimulationOver
			}
			return nil
		})
		if err != nil && wanted {
			yield(nil, err)
		}
	})
}

func (s *simulation) print(r simreport.Report) error {
	if r.Coverage.Consensuses == 1 && s.cfg.Duration == 0 {
		warnf(s.cmd, "one consensus covers only %v: hold it still for longer with --days", r.End.Sub(r.Start))
	}
	for _, warning := range r.Warnings {
		warnf(s.cmd, "%s", report.Printable(warning))
	}
	var err error
	switch {
	case s.json:
		err = writeJSON(s.cmd.OutOrStdout(), r.JSON())
	case s.streamsToStdout():
		err = r.WriteText(s.cmd.ErrOrStderr())
	default:
		err = r.WriteText(s.cmd.OutOrStdout())
	}
	// The page comes last, so that a bad path does not cost a long run its figures.
	if s.html != "" {
		err = errors.Join(err, writeFile(s.html, r.WriteHTML))
	}
	return err
}

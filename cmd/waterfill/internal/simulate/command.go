// Package simulate is the body of "waterfill simulate": see [Command].
package simulate

import (
	"cmp"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/sim"
)

// A Command runs a simulation and presents it. Its fields are the flags.
type Command struct {
	Input     *cli.Input
	Schemes   *cli.Schemes
	Clients   Clients
	Adversary Adversary
	Config    sim.Config // as far as flags set it directly

	JSON, CSV                   bool
	HTML, TorPSFormat, TorPSDir string

	cmd    *cobra.Command
	legend []string // of the schemes
}

func (c *Command) streamsToStdout() bool { return c.TorPSFormat != "" && c.TorPSDir == "" }

// configure finds every mistake that it can before the input is read.
func (c *Command) configure(args []string) error {
	schemes, err := c.Schemes.All()
	if err != nil {
		return err
	}
	for _, scheme := range schemes {
		c.Config.Schemes = append(c.Config.Schemes, sim.Scheme{Name: scheme.Name, Scheme: scheme.Scheme})
	}
	c.legend = cli.Legend(schemes)
	switch {
	case c.TorPSFormat == "" && c.TorPSDir != "":
		return cli.Usagef("--torps-dir needs --torps-format")
	case c.TorPSFormat != "" && !Format(c.TorPSFormat).Valid():
		return cli.Usagef("--torps-format %q: want normal, network-adv or relay-adv", c.TorPSFormat)
	case c.streamsToStdout() && len(schemes) > 1:
		return cli.Usagef("TorPS's formats hold one scheme: choose it with --selector, or give --torps-dir for a file each")
	case c.streamsToStdout() && (c.JSON || c.CSV):
		return cli.Usagef("--torps-format and --json or --csv both print to standard output: give --torps-dir")
	}
	if err := c.Adversary.checkBudget(c.cmd.Flags().Changed("budget")); err != nil {
		return err
	}
	if err := errors.Join(cli.CheckOutputs(c.cmd, "html"), c.checkLogs()); err != nil {
		return err
	}
	c.Config.AllowSameSubnet = c.Input.SameSubnet
	if !c.cmd.Flags().Changed("seed") {
		c.Config.Seed = uint64(rand.Uint32()) // short enough to retype, and exact in any JSON reader
	}
	if c.Config.Guards, err = c.Clients.guardModel(); err != nil {
		return cli.Usage(err)
	}
	if c.Config.User, err = c.Clients.userModel(); err != nil {
		return err
	}
	if c.Config.Adversary, err = c.Adversary.build(c.Schemes.Operators); err != nil {
		return err
	}
	if err := c.Config.Validate(); err != nil {
		return cli.Usage(err)
	}
	return c.chooseCohort(args)
}

const (
	// clientMemory is about what a client takes, with the garbage collector's room.
	clientMemory = 10 << 10
	cohortMemory = 500 << 20
	// pipeMemory is the most that we take unasked where there can be only one cohort.
	pipeMemory = 2 << 30
)

func (c *Command) chooseCohort(args []string) error {
	each := int64(len(c.Config.Schemes)) * clientMemory
	all := int64(c.Config.Clients) * each
	switch {
	case c.Input.Repeatable(args):
		c.Config.Cohort = cmp.Or(c.Config.Cohort, int(cohortMemory/each))
	case c.Config.Cohort == 0 && all > pipeMemory || c.Config.Cohort > 0 && c.Config.Cohort < c.Config.Clients:
		return cli.Usagef("a pipe can be read only once, so all clients must live at once, in about %s GB: give the input as a file, or --cohort %d",
			render.Number(float64(all)/1e9, 1), c.Config.Clients)
	}
	return nil
}

// Run simulates on the consensuses of args.
func (c *Command) Run(cmd *cobra.Command, args []string) error {
	c.cmd = cmd
	if err := c.configure(args); err != nil {
		return err
	}
	rows := NewClientLog(c.cmd.OutOrStdout(), c.Config.Schemes)
	if c.CSV {
		c.Config.OnClient = rows.Write
	}
	var result *sim.Result
	err := c.withLogs(nil, func(logs []*Log) (err error) {
		if logs != nil {
			c.Config.OnStream = func(stream sim.Stream) error { return logs[stream.Scheme].Write(stream) }
		}
		if result, err = c.simulate(args); err != nil {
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
		return c.Input.Explain(err)
	}
	return c.print(Report{Result: result, User: c.Clients.User, Guards: c.Clients.Guards, Seed: c.Config.Seed, Schemes: c.legend, Searched: c.Adversary.Best})
}

// errSimulationOver stops the reading of input that is no longer needed.
var errSimulationOver = errors.New("the simulation is over")

func (c *Command) simulate(args []string) (*sim.Result, error) {
	// Reading has a bar of its own. Ours takes over for a consensus held still.
	var allRead atomic.Bool
	bar := cli.NewProgress(c.cmd, "simulating", int64(c.Config.Duration/time.Second))
	defer bar.Close()
	c.Config.OnProgress = func(elapsed time.Duration) {
		if allRead.Load() {
			bar.Set(int64(elapsed / time.Second))
		}
	}
	var repeats int
	result, err := sim.Run(c.cmd.Context(), c.Config, func(yield func(*consensusparse.Directory, error) bool) {
		defer allRead.Store(true)
		wanted := true
		var err error
		repeats, err = c.Input.Each(args, func(dir *consensusparse.Directory, _ cli.Gaps) error {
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

func (c *Command) print(r Report) error {
	if r.Coverage.Consensuses == 1 && c.Config.Duration == 0 {
		cli.Warnf(c.cmd, "one consensus covers only %v: hold it still for longer with --days", r.End.Sub(r.Start))
	}
	if r.Outcomes[0].Adversary != nil {
		r.Warnings = append(r.Warnings, c.Adversary.criteria.unmet()...)
	}
	for _, warning := range r.Warnings {
		cli.Warnf(c.cmd, "%s", warning)
	}
	r.Warnings = cli.Warnings(c.cmd)
	var err error
	switch {
	case c.JSON:
		err = cli.WriteJSON(c.cmd.OutOrStdout(), r.JSON())
	case c.CSV || c.streamsToStdout():
		err = r.WriteText(c.cmd.ErrOrStderr())
	default:
		err = cli.WriteTable(c.cmd, r.WriteText)
	}
	// The page comes last, so that a bad path does not cost a long run its figures.
	if c.HTML != "" {
		err = errors.Join(err, atomicfile.Stream(c.HTML, r.WriteHTML))
	}
	return err
}

package main

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/coexist"
)

func init() { commands = append(commands, newCoexistCommand) }

// coexistFlags are the flags of the command coexist.
type coexistFlags struct {
	input    *input
	schemes  *schemeFlags
	cfg      coexist.Config
	relays   int
	capacity float64
	json     bool
	html     string
}

func newCoexistCommand() *cobra.Command {
	f := new(coexistFlags)
	cmd := &cobra.Command{
		Use:   "coexist [INPUT]",
		Short: "Measure classic and Waterfilling clients on one private network",
		Long: `Start a private network of rate-limited relays, shaped like INPUT or like a
built-in network, and time real downloads through it: with all clients classic,
half and half, and all Waterfilling, under light and heavy load.

The defaults take about a quarter of an hour, and need an otherwise idle machine. The
result says so if the CPU, not the relays' limits, may have set the pace.`,
		Example: `  waterfill coexist --html coexist.html
  waterfill coexist cached-consensus --selector wf-equalized --runs 10 --duration 1m`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&f.relays, "relays", 20, "the `number` of relays")
	flags.Float64Var(&f.capacity, "capacity", 8, "what the exits can carry together, in `MiB/s`")
	flags.IntVar(&f.cfg.Clients, "clients", 100, "the `number` of clients, a tenth of them bulk clients")
	flags.IntVar(&f.cfg.Runs, "runs", 4, "the `number` of runs of each load and mix")
	flags.DurationVar(&f.cfg.Duration, "duration", 15*time.Second, "the `time` during which each run starts downloads")
	flags.DurationVar(&f.cfg.Delay, "delay", 20*time.Millisecond, "the `time` that each link takes, each way")
	flags.Uint64Var(&f.cfg.Seed, "seed", 0, "the `number` that fixes the schedule of downloads (default: a random one, which is printed)")
	f.input = addInput(cmd)
	f.schemes = addSchemeFlag(cmd, "wf", schemeChoice{"flat-guards", "all guards weighed alike: a bad scheme, to see that the test can fail", fixedScheme(coexist.FlatGuards())})
	flags.BoolVar(&f.json, "json", false, "print JSON instead of the tables")
	flags.StringVar(&f.html, "html", "", "also write a page with plots to this `file`")
	return cmd
}

// configure finds every mistake that it can before minutes are spent.
func (f *coexistFlags) configure(cmd *cobra.Command, args []string) error {
	scheme, err := f.schemes.one()
	if err != nil {
		return err
	}
	f.cfg.Scheme, f.cfg.SchemeName, f.cfg.Source = scheme.Scheme, scheme.name, "the built-in shape"
	if !cmd.Flags().Changed("seed") {
		f.cfg.Seed = uint64(rand.Uint32())
	}
	if f.cfg.Relays, err = coexist.Scale(coexist.BuiltinShape(), f.relays, f.capacity*(1<<20)); err == nil {
		err = f.cfg.Validate()
	}
	if err != nil {
		return usageError{err}
	}
	if f.html != "" {
		if _, err := os.Stat(filepath.Dir(f.html)); err != nil {
			return fmt.Errorf("--html %s: %w", f.html, cause(err))
		}
	}
	if err := checkOutputs(cmd, "html"); err != nil || len(args) == 0 {
		return err
	}
	contents, _, err := f.input.newest(args[0]) // only flags and bandwidths matter
	if err != nil {
		return err
	}
	dir := contents.Directory
	network, err := f.input.network(dir)
	if err != nil {
		return err
	}
	f.cfg.Source = "the consensus of " + dir.Consensus.ValidAfter.Format(time.DateTime)
	f.cfg.Relays, err = coexist.Scale(coexist.ShapeOf(network), f.relays, f.capacity*(1<<20))
	return err
}

func (f *coexistFlags) run(cmd *cobra.Command, args []string) error {
	if err := f.configure(cmd, args); err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "This takes about %v.\n", f.cfg.Estimate().Round(10*time.Second))
	f.cfg.Progress = func(step string) { fmt.Fprintf(cmd.ErrOrStderr(), "%s...\n", step) }
	result, err := coexist.Run(cmd.Context(), f.cfg)
	if err != nil {
		return err
	}
	if result.Bottleneck.CPUBound {
		warnf(cmd, "the CPU may be the bottleneck: %s", result.Bottleneck.Reasons[0])
	}
	result.Warnings = warnings(cmd)
	// A failure of one output must not cost the other.
	if f.json {
		err = writeJSON(cmd.OutOrStdout(), result)
	} else {
		err = writeTable(cmd, result.WriteText)
	}
	if f.html != "" {
		err = errors.Join(err, writeFile(f.html, result.WriteHTML))
	}
	return err
}

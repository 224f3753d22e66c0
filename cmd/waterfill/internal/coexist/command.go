package coexist

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/atomicfile"
)

// A Command is "waterfill coexist". Its fields are the flags.
type Command struct {
	Input    *cli.Input
	Schemes  *cli.Schemes
	Config   Config // as far as flags set it directly
	Relays   int
	Capacity float64
	JSON     bool
	HTML     string
}

// configure finds every mistake that it can before minutes are spent.
func (c *Command) configure(cmd *cobra.Command, args []string) error {
	scheme, err := c.Schemes.One()
	if err != nil {
		return err
	}
	c.Config.Scheme, c.Config.SchemeName, c.Config.Source = scheme.Scheme, scheme.Name, "the built-in shape"
	if !cmd.Flags().Changed("seed") {
		c.Config.Seed = uint64(rand.Uint32())
	}
	if c.Config.Relays, err = Scale(BuiltinShape(), c.Relays, c.Capacity*(1<<20)); err == nil {
		err = c.Config.Validate()
	}
	if err != nil {
		return cli.Usage(err)
	}
	if c.HTML != "" {
		if _, err := os.Stat(filepath.Dir(c.HTML)); err != nil {
			return fmt.Errorf("--html %s: %w", c.HTML, errors.Unwrap(err))
		}
	}
	if err := cli.CheckOutputs(cmd, "html"); err != nil || len(args) == 0 {
		return err
	}
	contents, _, err := c.Input.Newest(args[0]) // only flags and bandwidths matter
	if err != nil {
		return err
	}
	dir := contents.Directory
	network, err := c.Input.Network(dir)
	if err != nil {
		return err
	}
	c.Config.Source = "the consensus of " + dir.Consensus.ValidAfter.Format(time.DateTime)
	c.Config.Relays, err = Scale(ShapeOf(network), c.Relays, c.Capacity*(1<<20))
	return err
}

// Run runs the experiment on a network shaped like args[0], if that is given.
func (c *Command) Run(cmd *cobra.Command, args []string) error {
	if err := c.configure(cmd, args); err != nil {
		return err
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "This takes about %v.\n", c.Config.Estimate().Round(10*time.Second))
	c.Config.Progress = func(step string) { fmt.Fprintf(cmd.ErrOrStderr(), "%s...\n", step) }
	result, err := Run(cmd.Context(), c.Config)
	if err != nil {
		return err
	}
	if result.Bottleneck.CPUBound {
		cli.Warnf(cmd, "the CPU may be the bottleneck: %s", result.Bottleneck.Reasons[0])
	}
	result.Warnings = cli.Warnings(cmd)
	// A failure of one output must not cost the other.
	if c.JSON {
		err = cli.WriteJSON(cmd.OutOrStdout(), result)
	} else {
		err = cli.WriteTable(cmd, result.WriteText)
	}
	if c.HTML != "" {
		err = errors.Join(err, atomicfile.Stream(c.HTML, result.WriteHTML))
	}
	return err
}

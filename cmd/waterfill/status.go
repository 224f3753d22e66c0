package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/status"
)

func newStatus() *cobra.Command {
	var c status.Command
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what a running proxy is doing",
		Long: `Show a running proxy: whether it is ready and what it waits for, tor's state, the
consensus, the weights in force, the guards, each circuit with its streams, and
the failures of the last hour. Destinations are shown only if the proxy was given
--log-destinations.

Your guards can identify you: do not post this output.`,
		Args: cobra.NoArgs,
		RunE: c.Run,
	}
	cli.AddStateDir(cmd, &c.StateDir, "the proxy's state `directory`")
	cmd.Flags().BoolVar(&c.JSON, "json", false, "print a line of JSON")
	cmd.Flags().BoolVar(&c.Watch, "watch", false, "print it again every second, until interrupted")
	cmd.Flags().BoolVar(&c.Check, "check", false, "print one line, and exit 0 only if the proxy is ready and protected")
	cmd.MarkFlagsMutuallyExclusive("check", "watch")
	return cmd
}

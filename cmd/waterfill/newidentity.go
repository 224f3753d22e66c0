package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
)

func newNewIdentity() *cobra.Command {
	var stateDir string
	cmd := &cobra.Command{
		Use:   "new-identity",
		Short: "Have a running proxy use fresh circuits",
		Long: `Keep a running proxy's later connections off the circuits of its earlier ones.
Open connections go on, and the guards stay. Applications keep whatever else
identifies you, such as cookies.

Tor acts on this at most once in ten seconds. Under --steer guards the command
waits for that. Otherwise only connections to onion services may lag.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if stateDir == "" {
				return cli.ErrNoStateDir
			}
			if _, err := proxysock.Ask(cmd.Context(), stateDir, proxysock.NewIdentity); err != nil {
				return err
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "New connections will use fresh circuits.")
			return err
		},
	}
	cli.AddStateDir(cmd, &stateDir, "the proxy's state `directory`")
	return cmd
}

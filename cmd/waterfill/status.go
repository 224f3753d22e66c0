package main

import (
	"bytes"
	"errors"
	"fmt"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
)

func init() { commands = append(commands, newStatusCommand, newIdentityCommand) }

const watchInterval = time.Second

type statusFlags struct {
	stateDir    string
	json, watch bool
}

func newStatusCommand() *cobra.Command {
	var f statusFlags
	cmd := &cobra.Command{
		Use:   "status",
		Short: "Show what a running proxy is doing",
		Long: `Show a running proxy: whether it is ready and what it waits for, tor's state, the
consensus, the weights in force, the guards, each circuit with its streams, and
the failures of the last hour. Destinations are shown only if the proxy was given
--log-destinations.

Your guards can identify you: do not post this output.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	addProxyDirFlag(cmd, &f.stateDir)
	cmd.Flags().BoolVar(&f.json, "json", false, "print a line of JSON")
	cmd.Flags().BoolVar(&f.watch, "watch", false, "print it again every second, until interrupted")
	return cmd
}

func addProxyDirFlag(cmd *cobra.Command, dir *string) {
	cmd.Flags().StringVar(dir, "state-dir", defaultStateDir(), "the proxy's state `directory`")
	_ = cmd.MarkFlagDirname("state-dir") // fails only for an unknown flag
}

func (f *statusFlags) run(cmd *cobra.Command) error {
	if f.stateDir == "" {
		return errNoStateDir
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	for first := true; ; first = false {
		status, err := proxysock.Ask(ctx, f.stateDir, proxysock.Status)
		if f.watch && ctx.Err() != nil {
			return nil //nolint:nilerr // Ctrl-C is how watching ends
		} else if err != nil {
			return explainNoProxy(err)
		}
		var screen bytes.Buffer
		if f.json {
			err = writeJSON(&screen, status)
		} else {
			if f.watch && isTerminal(out) {
				screen.WriteString("\x1b[H\x1b[2J")
			} else if !first {
				screen.WriteString("\n")
			}
			err = writeStatus(&screen, status, time.Now())
		}
		if err == nil {
			_, err = screen.WriteTo(out)
		}
		if err != nil || !f.watch {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(watchInterval):
		}
	}
}

func explainNoProxy(err error) error {
	if errors.Is(err, proxysock.ErrNoProxy) {
		return fmt.Errorf(`%w; start one with "waterfill proxy", or give the --state-dir that it was given`, err)
	}
	return err
}

func newIdentityCommand() *cobra.Command {
	var stateDir string
	cmd := &cobra.Command{
		Use:   "new-identity",
		Short: "Have a running proxy use fresh circuits",
		Long: `Keep a running proxy's later connections off the circuits of its earlier ones.
Open connections go on, and the guards stay. Applications keep whatever else
identifies you, such as cookies.

Where tor builds the circuits, as for onion services and under --steer guards, it
acts on this at most once in ten seconds.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if stateDir == "" {
				return errNoStateDir
			}
			if _, err := proxysock.Ask(cmd.Context(), stateDir, proxysock.NewIdentity); err != nil {
				return explainNoProxy(err)
			}
			_, err := fmt.Fprintln(cmd.OutOrStdout(), "New connections will use fresh circuits.")
			return err
		},
	}
	addProxyDirFlag(cmd, &stateDir)
	return cmd
}

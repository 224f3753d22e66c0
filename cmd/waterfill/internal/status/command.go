// Package status is the body of "waterfill status": see [Command].
package status

import (
	"bytes"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
)

const watchInterval = time.Second

// A Command shows what a running proxy is doing. Its fields are the flags.
type Command struct {
	StateDir           string
	JSON, Watch, Check bool
}

// Run asks the proxy once, or until it is interrupted.
func (c *Command) Run(cmd *cobra.Command, _ []string) error {
	if c.StateDir == "" {
		return cli.ErrNoStateDir
	}
	if c.Check {
		return c.check(cmd)
	}
	ctx, out := cmd.Context(), cmd.OutOrStdout()
	for first := true; ; first = false {
		status, err := proxysock.Ask(ctx, c.StateDir, proxysock.Status)
		if c.Watch && ctx.Err() != nil {
			return nil //nolint:nilerr // Ctrl-C is how watching ends
		} else if err != nil {
			return err
		}
		var screen bytes.Buffer
		if c.JSON {
			err = cli.WriteJSON(&screen, status)
		} else {
			if c.Watch && cli.IsTerminal(out) {
				screen.WriteString("\x1b[H\x1b[2J")
			} else if !first {
				screen.WriteString("\n")
			}
			err = writeStatus(&screen, status, time.Now())
		}
		if err == nil {
			_, err = screen.WriteTo(out)
		}
		if err != nil || !c.Watch {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(watchInterval):
		}
	}
}

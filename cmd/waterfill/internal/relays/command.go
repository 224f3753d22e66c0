// Package relays is the body of "waterfill relays": see [Command].
package relays

import (
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/selector"
)

// A Command lists the relays of a consensus. Its fields are the flags.
type Command struct {
	Input     *cli.Input
	Schemes   *cli.Schemes
	Port      uint16
	Position  string
	JSON, CSV bool
}

// Run lists the relays of args[0].
func (c *Command) Run(cmd *cobra.Command, args []string) error {
	only := slices.IndexFunc(allPositions, func(p selector.Position) bool { return p.String() == c.Position })
	if only < 0 && cmd.Flags().Changed("position") {
		return cli.Usagef("--position %q: want guard, middle or exit", c.Position)
	}
	schemes, err := c.Schemes.All()
	if err != nil {
		return err
	}
	countries, ases, err := c.Schemes.Operators.Available()
	if err != nil {
		return err
	}
	network, err := c.Input.NewestNetwork(args[0])
	if err != nil {
		return err
	}
	list := New(network, countries.Of, ases.Of)
	for _, s := range schemes {
		table, err := selector.NewTable(network, s.Scheme)
		if err != nil {
			return fmt.Errorf("%s: %w", s.Name, err)
		}
		c.Schemes.Warn(table.Weights())
		list.Add(s.Name, table, selector.Target{Port: c.Port})
	}
	if only >= 0 {
		if list.Keep(allPositions[only]); list.Len() == 0 {
			cli.Warnf(cmd, "no relay has a chance as %s for port %d", c.Position, c.Port)
		}
	}
	switch {
	case c.JSON:
		return list.WriteJSON(cmd.OutOrStdout(), cli.Warnings(cmd))
	case c.CSV:
		return list.WriteCSV(cmd.OutOrStdout())
	}
	return list.WriteText(cmd.OutOrStdout(), cli.WarningsForTable(cmd))
}

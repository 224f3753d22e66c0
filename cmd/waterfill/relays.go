package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/relays"
	"github.com/waterfill/waterfill/selector"
)

func init() { commands = append(commands, newRelays) }

type relaysCommand struct {
	cmd       *cobra.Command
	input     *input
	schemes   *schemeFlags
	port      uint16
	position  string
	json, csv bool
}

func newRelays() *cobra.Command {
	var c relaysCommand
	c.cmd = &cobra.Command{
		Use:   "relays INPUT",
		Short: "List the relays, with their chances under each scheme",
		Long: `List the relays of a consensus, with the chance of each as guard, middle and exit
under each scheme: its weight, over that of all relays that may serve there.`,
		Example: `  waterfill relays /var/lib/tor --position guard | head -20
  waterfill relays cached-consensus --onionoo details.json --position exit --port 25 --csv`,
		Args: cobra.ExactArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args[0]) },
	}
	c.input = addInput(c.cmd)
	c.schemes = addSchemeListFlag(c.cmd, "abwrs", "wf", "wf-spread")
	c.input.addOnionoo(c.schemes.operators)
	flags := c.cmd.Flags()
	flags.Uint16Var(&c.port, "port", 443, "the chances are those of a path to this `port`")
	flags.StringVar(&c.position, "position", "", "list only the relays with a chance in this `position`, the likeliest first: guard, middle or exit")
	flags.BoolVar(&c.json, "json", false, "print a line of JSON for each relay")
	flags.BoolVar(&c.csv, "csv", false, "print a row of CSV for each relay")
	c.cmd.MarkFlagsMutuallyExclusive("json", "csv")
	offerValues(c.cmd, "position", "guard", "middle", "exit")
	return c.cmd
}

func (c *relaysCommand) run(arg string) error {
	if c.port == 0 {
		return usageError{errors.New("--port must be from 1 to 65535")}
	}
	positions := []selector.Position{selector.Guard, selector.Middle, selector.Exit}
	only := slices.IndexFunc(positions, func(p selector.Position) bool { return p.String() == c.position })
	if only < 0 && c.cmd.Flags().Changed("position") {
		return usageError{fmt.Errorf("--position %q: want guard, middle or exit", c.position)}
	}
	c.schemes.operators.onlyIPv4()
	schemes, err := c.schemes.all()
	if err != nil {
		return err
	}
	countries, ases, err := c.schemes.operators.available()
	if err != nil {
		return err
	}
	network, err := c.input.newestNetwork(arg)
	if err != nil {
		return err
	}
	list := relays.New(network, countries.locator(), ases.locator())
	for _, s := range schemes {
		table, err := selector.NewTable(network, s.Scheme)
		if err != nil {
			return fmt.Errorf("%s: %w", s.name, err)
		}
		c.schemes.warn(table.Weights())
		list.Add(s.name, table, selector.Target{Port: c.port})
	}
	if only >= 0 {
		if list.Keep(positions[only]); list.Len() == 0 {
			warnf(c.cmd, "no relay has a chance as %s for port %d", c.position, c.port)
		}
	}
	switch {
	case c.json:
		return list.WriteJSON(c.cmd.OutOrStdout(), warnings(c.cmd))
	case c.csv:
		return list.WriteCSV(c.cmd.OutOrStdout())
	}
	return list.WriteText(c.cmd.OutOrStdout(), warningsForTable(c.cmd))
}

package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/relays"
)

func newRelays() *cobra.Command {
	var c relays.Command
	cmd := &cobra.Command{
		Use:   "relays INPUT",
		Short: "List the relays, with their chances under each scheme",
		Long: `List the relays of a consensus, with the chance of each as guard, middle and exit
under each scheme: its weight, over that of all relays that may serve there.`,
		Example: `  waterfill relays /var/lib/tor --position guard | head -20
  waterfill relays cached-consensus --onionoo details.json --position exit --port 25 --csv`,
		Args: cobra.ExactArgs(1),
		RunE: c.Run,
	}
	c.Input = cli.AddInput(cmd)
	c.Schemes = cli.AddSchemes(cmd, "abwrs", "wf", "wf-spread")
	c.Input.AddOnionoo(c.Schemes)
	flags := cmd.Flags()
	cli.AddPort(cmd, &c.Port, "the chances are those of a path to this `port`")
	flags.StringVar(&c.Position, "position", "", "list only the relays with a chance in this `position`, the likeliest first: guard, middle or exit")
	flags.BoolVar(&c.JSON, "json", false, "print a line of JSON for each relay")
	flags.BoolVar(&c.CSV, "csv", false, "print a row of CSV for each relay")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	cli.OfferValues(cmd, "position", "guard", "middle", "exit")
	return cmd
}

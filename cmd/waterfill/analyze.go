package main

import (
	"strings"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/analyze"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
)

func newAnalyze() *cobra.Command {
	var c analyze.Command
	cmd := &cobra.Command{
		Use:   "analyze INPUT...",
		Short: "Compare how well the schemes hide a client, and what they cost",
		Long: `Compare how well the schemes hide a client, and what they cost.

The first rows decide a choice, and show how each scheme loses: to operators who hide
their families, and to an attacker who shapes its relays to suit. That attack is the
best that a search finds, and so a lower bound. Several consensuses give a time series.
Families need descriptors: a data directory has them, or see --onionoo and
--descriptors.

Without --selector the table compares the schemes that a user chooses among. JSON
and CSV then have ` + strings.Join(analyze.RecordedSchemes, ", ") + ".",
		Example: `  waterfill analyze /var/lib/tor
  waterfill analyze /var/lib/tor --selector abwrs,wf-trim --html report.html
  waterfill analyze cached-consensus --onionoo details.json
  waterfill analyze consensuses-2026-01.tar.xz --selector abwrs,wf-trim --csv > january.csv`,
		Args: cobra.MinimumNArgs(1),
		RunE: c.Run,
	}
	c.Input = cli.AddInput(cmd)
	c.Schemes = cli.AddSchemes(cmd, "abwrs", "wf", "wf-capped", "wf-spread", "wf-trim")
	c.Input.AddOnionoo(c.Schemes)
	c.Input.AddSameSubnet()
	flags := cmd.Flags()
	cli.AddPort(cmd, &c.Port, "the destination `port`")
	cli.AddBudget(cmd, &c.Budget, "the `share` of the network's bandwidth that the worst attack adds; 0 skips that search")
	flags.BoolVar(&c.JSON, "json", false, "print a line of JSON for each consensus")
	flags.BoolVar(&c.CSV, "csv", false, "print a row of CSV for each consensus and scheme")
	flags.StringVar(&c.HTML, "html", "", "also write a self-contained page with pictures to `file`")
	flags.StringVar(&c.SVG, "svg", "", "also write the water-level picture to `file`")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	return cmd
}

package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/analyze"
)

func init() { commands = append(commands, newAnalyzeCommand) }

// recordedSchemes are the default of JSON and CSV, which no width limits.
var recordedSchemes = []string{"abwrs", "wf", "wf-equalized", "wf-family", "wf-subnet", "wf-capped", "wf-spread"}

type analyzeCommand struct {
	cmd       *cobra.Command
	input     *input
	schemes   *schemeFlags
	port      uint16
	json, csv bool
	html, svg string
}

func newAnalyzeCommand() *cobra.Command {
	var c analyzeCommand
	c.cmd = &cobra.Command{
		Use:   "analyze INPUT...",
		Short: "Compare how well the schemes hide a client, and what they cost",
		Long: `Compare how well the schemes hide a client, and what they cost.

The figures are exact, not sampled. Several consensuses give a time series.
Families need descriptors: a data directory has them, or see --onionoo and
--descriptors.

Without --selector the table compares the schemes that a user chooses among.
JSON and CSV then have ` + strings.Join(recordedSchemes, ", ") + ".",
		Example: `  waterfill analyze /var/lib/tor
  waterfill analyze /var/lib/tor --selector abwrs,wf-spread --html report.html
  waterfill analyze cached-consensus --onionoo details.json
  waterfill analyze consensuses-2026-01.tar.xz --csv > january.csv`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args) },
	}
	c.input = addInput(c.cmd)
	c.schemes = addSchemeListFlag(c.cmd, "abwrs", "wf", "wf-capped", "wf-spread")
	c.input.addOnionoo(c.schemes.operators)
	c.input.addSameSubnet()
	flags := c.cmd.Flags()
	flags.Uint16Var(&c.port, "port", 443, "the destination `port`")
	flags.BoolVar(&c.json, "json", false, "print a line of JSON for each consensus")
	flags.BoolVar(&c.csv, "csv", false, "print a row of CSV for each consensus and scheme")
	flags.StringVar(&c.html, "html", "", "also write a self-contained page with pictures to `file`")
	flags.StringVar(&c.svg, "svg", "", "also write the water-level picture to `file`")
	c.cmd.MarkFlagsMutuallyExclusive("json", "csv")
	return c.cmd
}

func (c *analyzeCommand) run(inputs []string) error {
	a, err := c.newAnalysis()
	if err != nil {
		return err
	}
	// A failure late in a long run should cost no more than it must: what was
	// measured is still printed, and one file that fails does not stop the other.
	readErr := (&analyzeSeries{analyzeCommand: c, analysis: a}).read(inputs)
	a.Notes = c.schemes.operators.notes()
	errs := []error{readErr}
	if a.Len() > 0 && !c.json && !c.csv {
		errs = append(errs, writeTable(c.cmd, a.WriteText))
	}
	if readErr != nil {
		return errors.Join(errs...) // a file would not show that it is incomplete
	}
	if c.html != "" {
		page := a.Page()
		page.Warnings = warnings(c.cmd)
		errs = append(errs, writeFile(c.html, page.WriteHTML))
	}
	if c.svg != "" {
		if chart, ok := a.WaterLevel(); ok {
			errs = append(errs, writeFile(c.svg, chart.WriteSVG))
		} else {
			errs = append(errs, fmt.Errorf("not writing %s: none of the schemes has a water level in this consensus", c.svg))
		}
	}
	return errors.Join(errs...)
}

func (c *analyzeCommand) newAnalysis() (*analyze.Analysis, error) {
	if c.port == 0 {
		return nil, usageError{errors.New("--port must be from 1 to 65535")}
	}
	if err := checkOutputs(c.cmd, "html", "svg"); err != nil {
		return nil, err
	}
	c.schemes.operators.onlyIPv4()
	if (c.json || c.csv) && !c.schemes.chosen {
		c.schemes.names = recordedSchemes
	}
	schemes, err := c.schemes.all()
	if err != nil {
		return nil, err
	}
	a := &analyze.Analysis{Port: c.port}
	for _, s := range schemes {
		a.Schemes = append(a.Schemes, analyze.Scheme{Name: s.name, Summary: s.summary, Scheme: s.Scheme})
	}
	countries, ases, err := c.schemes.operators.available()
	if a.Country, a.AS = countries.locator(), ases.locator(); ases != nil {
		a.ASName = ases.name
	}
	return a, err
}

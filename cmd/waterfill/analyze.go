package main

import (
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/analyze"
	"github.com/waterfill/waterfill/internal/geo"
	"github.com/waterfill/waterfill/internal/geoip"
)

func init() { commands = append(commands, newAnalyzeCommand) }

// recordedSchemes are the default of JSON and CSV, which no width limits.
var recordedSchemes = []string{"abwrs", "wf", "wf-equalized", "wf-family", "wf-subnet", "wf-capped", "wf-spread"}

type analyzeCommand struct {
	cmd       *cobra.Command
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

INPUT is a consensus file, a tor data directory, an archive, or - for standard
input. The figures are exact, not sampled. Several consensuses give a time
series. Families need descriptors: a data directory has them, or see --onionoo
and --descriptors.

Without --selector the table compares the schemes that a user chooses among.
JSON and CSV then have ` + strings.Join(recordedSchemes, ", ") + ".",
		Example: `  waterfill analyze /var/lib/tor
  waterfill analyze /var/lib/tor --selector abwrs,wf-spread --html report.html
  waterfill analyze cached-consensus --onionoo details.json
  waterfill analyze consensuses-2026-01.tar.xz --csv > january.csv`,
		Args: cobra.MinimumNArgs(1),
		RunE: func(_ *cobra.Command, args []string) error { return c.run(args) },
	}
	addInputFlags(c.cmd)
	c.schemes = addSchemeListFlag(c.cmd, "abwrs", "wf", "wf-capped", "wf-spread")
	c.schemes.operators.addOnionoo()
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
	readErr := c.read(a, inputs)
	a.Notes = c.schemes.operators.notes()
	errs := []error{readErr}
	if a.Len() > 0 && !c.json && !c.csv {
		errs = append(errs, a.WriteText(c.cmd.OutOrStdout()))
	}
	if readErr != nil {
		return errors.Join(errs...) // a file would not show that it is incomplete
	}
	if c.html != "" {
		errs = append(errs, writeFile(c.html, a.Page().WriteHTML))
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
	operators := c.schemes.operators
	if len(operators.geoip) == 0 && operators.onionoo == "" {
		// Relays are located by IPv4 address, and the other table is the larger.
		operators.geoip = slices.DeleteFunc(geoip.Installed(), func(path string) bool { return filepath.Base(path) == "geoip6" })
	}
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
	if countries, err := operators.countries(); err == nil {
		a.Country = countries.of
	} else if !errors.Is(err, geo.ErrNoDatabase) {
		return nil, err
	}
	ases, err := operators.ases()
	if ases != nil {
		a.AS, a.ASName = ases.of, ases.name
	}
	return a, err
}

// read adds the inputs to a, and prints JSON and CSV as they come.
func (c *analyzeCommand) read(a *analyze.Analysis, inputs []string) error {
	var (
		previous time.Time
		repeated int
		pathless []error
	)
	err := c.schemes.operators.eachInput(inputs, func(dir *consensusparse.Directory) error {
		if a.Len() > 0 && dir.Consensus.ValidAfter.Equal(previous) {
			repeated++
			return nil
		}
		n, err := offlineNetwork(dir)
		if err != nil {
			return err
		}
		result, err := a.Add(n)
		if errors.Is(err, anonymity.ErrNoPath) {
			pathless = append(pathless, err)
			return nil
		} else if err != nil {
			return err
		}
		previous = result.ValidAfter
		for _, w := range a.Weights() {
			c.schemes.warn(w)
		}
		switch {
		case c.json:
			return writeJSON(c.cmd.OutOrStdout(), result)
		case c.csv:
			return result.WriteCSV(c.cmd.OutOrStdout(), a.Len() == 1)
		}
		return nil
	})
	switch {
	case err != nil:
		return err
	case a.Len() == 0 && len(pathless) > 0:
		return pathless[0]
	case a.Len() == 0:
		return errors.New("the input holds no consensus")
	case len(pathless) > 0:
		warnf(c.cmd, "consensuses left out for want of a path: %d; the first: %v", len(pathless), pathless[0])
	}
	if repeated > 0 {
		warnf(c.cmd, "consensuses left out for repeating an earlier one's time: %d", repeated)
	}
	return nil
}

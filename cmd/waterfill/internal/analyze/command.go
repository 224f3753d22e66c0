package analyze

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/atomicfile"
)

// RecordedSchemes are the default of JSON and CSV, which no width limits.
var RecordedSchemes = []string{"abwrs", "wf", "wf-equalized", "wf-family", "wf-subnet", "wf-capped", "wf-spread"}

// A Command is "waterfill analyze". Its fields are the flags.
type Command struct {
	Input     *cli.Input
	Schemes   *cli.Schemes
	Port      uint16
	Budget    float64
	JSON, CSV bool
	HTML, SVG string

	cmd *cobra.Command
}

// Run analyses the inputs.
func (c *Command) Run(cmd *cobra.Command, inputs []string) error {
	c.cmd = cmd
	a, err := c.newAnalysis()
	if err != nil {
		return err
	}
	// A failure late in a long run should cost no more than it must: what was
	// measured is still printed, and one file that fails does not stop the other.
	readErr := (&series{Command: c, analysis: a}).read(inputs)
	a.Notes = c.Schemes.Operators.Notes()
	errs := []error{readErr}
	if a.Len() > 0 && !c.JSON && !c.CSV {
		errs = append(errs, cli.WriteTable(c.cmd, a.WriteText))
	}
	if readErr != nil {
		return errors.Join(errs...) // a file would not show that it is incomplete
	}
	if c.HTML != "" {
		page := a.Page()
		page.Warnings = cli.Warnings(c.cmd)
		errs = append(errs, atomicfile.Stream(c.HTML, page.WriteHTML))
	}
	if c.SVG != "" {
		if chart, ok := a.WaterLevel(); ok {
			errs = append(errs, atomicfile.Stream(c.SVG, chart.WriteSVG))
		} else {
			errs = append(errs, fmt.Errorf("not writing %s: none of the schemes has a water level in this consensus", c.SVG))
		}
	}
	return errors.Join(errs...)
}

func (c *Command) newAnalysis() (*Analysis, error) {
	if err := cli.CheckOutputs(c.cmd, "html", "svg"); err != nil {
		return nil, err
	}
	if c.JSON || c.CSV {
		c.Schemes.Default(RecordedSchemes)
	}
	schemes, err := c.Schemes.All()
	if err != nil {
		return nil, err
	}
	countries, ases, err := c.Schemes.Operators.Available()
	return &Analysis{Schemes: schemes, Port: c.Port, Budget: c.Budget, Country: countries.Of, AS: ases.Of, ASName: ases.Name}, err
}

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"slices"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

func newGuards() *cobra.Command {
	var (
		dir    string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "guards [TOR_DATA_DIR]",
		Short: "Show the saved guards",
		Long: `Show the guards that a client has saved, in its order of preference.
This changes nothing, and works while the client runs.

Given a tor's data directory or state file, it shows that tor's guards, and which
of them waterfill drew. "proxy --steer guards" keeps its guards in the folder
"tor" of the state directory.

Circuits use the first one or two primary guards that can be reached. A guard
is confirmed once it has carried a circuit. Dates are set back by up to 12
days, so that the file does not tell when you used Tor.

Your guards can identify you: do not post this output.`,
		Args: cobra.MaximumNArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if len(args) == 1 {
				if cmd.Flags().Changed("state-dir") {
					return cli.Usagef("give a tor's data directory or --state-dir, not both")
				}
				if dir = args[0]; isFile(dir) && filepath.Base(dir) == torstate.Name {
					dir = filepath.Dir(dir)
				}
			}
			if dir == "" {
				return cli.ErrNoStateDir
			}
			guards, outlook, err := readGuards(dir, len(args) == 1)
			switch {
			case errors.Is(err, fs.ErrNotExist):
				return fmt.Errorf("no guards are saved in %s: \"waterfill proxy\" draws them when it first runs", dir)
			case err != nil:
				return err
			case asJSON:
				return writeGuardsJSON(cmd.OutOrStdout(), guards)
			}
			if err = writeGuards(cmd.OutOrStdout(), guards); err == nil {
				_, err = io.WriteString(cmd.OutOrStdout(), outlook)
			}
			return err
		},
	}
	cli.AddStateDir(cmd, &dir, "the client's state `directory`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a line of JSON for each guard")
	return cmd
}

// A guardRow is a guard of ours or of tor's.
type guardRow struct {
	Sample        string    `json:"sample"`
	InUse         *bool     `json:"in_use,omitzero"`
	Identity      string    `json:"identity"`
	Nickname      string    `json:"nickname"`
	Primary       *bool     `json:"primary,omitzero"`
	SampledOn     time.Time `json:"sampled_on"`
	ConfirmedOn   time.Time `json:"confirmed_on,omitzero"`
	UnlistedSince time.Time `json:"unlisted_since,omitzero"`
	// These are set for tor's alone, whose state says nothing of InUse and Primary.
	DrawnBy string `json:"drawn_by,omitzero"`
	Scheme  string `json:"scheme,omitzero"`
}

// readGuards returns the guards in a state directory or a tor's data directory,
// and for tor's what lies ahead.
func readGuards(dir string, torFirst bool) (rows []guardRow, outlook string, err error) {
	saved, err := selector.ReadGuards(dir)
	if torFirst || errors.Is(err, fs.ErrNotExist) || err == nil && len(saved) == 0 {
		for _, torDir := range []string{dir, filepath.Join(dir, "tor")} {
			if file, err := torstate.Load(torDir); !errors.Is(err, fs.ErrNotExist) {
				if err != nil {
					return nil, "", err
				}
				rows, outlook = readTorsGuards(torDir, file)
				return rows, outlook, nil
			}
		}
	}
	for _, g := range saved {
		rows = append(rows, guardRow{Sample: g.Sample.String(), InUse: &g.InUse, Identity: g.Identity.String(), Nickname: g.Nickname,
			Primary: &g.Primary, SampledOn: g.SampledOn, ConfirmedOn: g.ConfirmedOn, UnlistedSince: g.UnlistedSince})
	}
	return rows, "", err
}

func readTorsGuards(dir string, file *torstate.File) (rows []guardRow, outlook string) {
	consensus := new(consensusparse.Consensus) // without one, the lifetimes are tor's defaults
	if d, err := consensusparse.Load(dir); err == nil {
		consensus = d.Consensus
	}
	for _, sample := range file.Samples() {
		guards := file.Guards(sample)
		rows = append(rows, torsGuards(guards)...)
		if slices.ContainsFunc(guards, torstate.Guard.Ours) || sample == torstate.Default && len(file.Samples()) == 1 {
			outlook += fmt.Sprintf("\nSample %q:\n%s", sample, describeForecast(preselect.NewLimits(consensus).Forecast(guards, time.Now())))
		}
	}
	return rows, outlook
}

func torsGuards(guards []torstate.Guard) (rows []guardRow) {
	for _, g := range guards {
		row := guardRow{Sample: string(g.Sample), Identity: g.Identity.String(), Nickname: g.Nickname,
			SampledOn: g.SampledOn, ConfirmedOn: g.ConfirmedOn, UnlistedSince: g.UnlistedSince, DrawnBy: "tor", Scheme: g.Scheme}
		if g.Ours() {
			row.DrawnBy = "waterfill"
		}
		rows = append(rows, row)
	}
	return rows
}

func writeGuards(w io.Writer, guards []guardRow) error {
	if len(guards) == 0 {
		_, err := fmt.Fprintln(w, "No guards have been drawn yet.")
		return err
	}
	date := func(t time.Time) string {
		if t.IsZero() {
			return "-"
		}
		return t.Format(time.DateOnly)
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for i, g := range guards {
		if i == 0 || g.Sample != guards[i-1].Sample {
			if i > 0 {
				fmt.Fprintln(table)
			}
			use := "not in use"
			if g.InUse == nil {
				use = "tor's"
			} else if *g.InUse {
				use = "in use"
			}
			fmt.Fprintf(table, "Sample %q (%s)\nfingerprint\tnickname\tsampled\tconfirmed\tstatus\n", g.Sample, use)
		}
		var status []string
		if g.Primary != nil && *g.Primary {
			status = append(status, "primary")
		}
		if g.Scheme != "" {
			status = append(status, fmt.Sprintf("drawn by %s (%s)", g.DrawnBy, g.Scheme))
		} else if g.DrawnBy != "" {
			status = append(status, "drawn by "+g.DrawnBy)
		}
		if !g.UnlistedSince.IsZero() {
			status = append(status, "unlisted since "+date(g.UnlistedSince))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\n", g.Identity, cmp.Or(g.Nickname, "-"),
			date(g.SampledOn), date(g.ConfirmedOn), cmp.Or(strings.Join(status, ", "), "-"))
	}
	fmt.Fprintln(table, "\nDates are blurred: each is set back at random, by up to a tenth of a guard's lifetime (12 days).")
	return table.Flush()
}

func writeGuardsJSON(w io.Writer, guards []guardRow) error {
	for _, g := range guards {
		if err := cli.WriteJSON(w, g); err != nil {
			return err
		}
	}
	return nil
}

package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/protect"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

type guardsFlags struct {
	stateDir string
	tor      *cli.TorFiles
	asJSON   bool
}

func newGuards() *cobra.Command {
	var f guardsFlags
	cmd := &cobra.Command{
		Use:   "guards [TOR_DATA_DIR]",
		Short: "Show the saved guards",
		Long: `Show the guards that a client has saved, in its order of preference.
This changes nothing, and works while the client runs.

Given a tor's data directory or state file, it shows that tor's guards, who drew
each, and whether tor is protected. Give its torrc too, if that limits its guards.
"proxy --steer guards" keeps its guards in the folder "tor" of the state directory.

Circuits use the first one or two primary guards that can be reached. A guard
is confirmed once it has carried a circuit. Dates are set back by up to 12
days, so that the file does not tell when you used Tor.

Your guards can identify you: do not post this output.`,
		Args: cobra.MaximumNArgs(1),
		RunE: f.run,
	}
	cli.AddStateDir(cmd, &f.stateDir, "the client's state `directory`")
	f.tor = cli.AddTorFiles(cmd)
	cmd.Flags().BoolVar(&f.asJSON, "json", false, "print a line of JSON for each guard")
	return cmd
}

func (f *guardsFlags) run(cmd *cobra.Command, args []string) error {
	path := f.stateDir
	if len(args) == 1 {
		if cmd.Flags().Changed("state-dir") {
			return cli.Usagef("give a tor's data directory or --state-dir, not both")
		}
		path = args[0]
	}
	if path == "" {
		return cli.ErrNoStateDir
	}
	guards, verdict, err := f.read(cmd, path, len(args) == 1)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("no guards are saved in %s: \"waterfill proxy\" draws them when it first runs", path)
	case err != nil:
		return err
	case f.asJSON:
		return writeGuardsJSON(cmd.OutOrStdout(), guards, verdict)
	}
	if err = writeGuards(cmd.OutOrStdout(), guards); err == nil && verdict != (circuit.Verdict{}) {
		_, err = io.WriteString(cmd.OutOrStdout(), "\n"+render.Verdict(verdict))
	}
	return err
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
	DrawnBy      string `json:"drawn_by,omitzero"`
	Scheme       string `json:"scheme,omitzero"`
	SchemeParams string `json:"scheme_params,omitzero"`
	Inherited    bool   `json:"inherited,omitzero"`
	// Verdict is the same on every line.
	Verdict circuit.Verdict `json:"verdict,omitzero"`
}

// read returns the guards in a state directory, a tor's data directory or a file of
// either, and for a tor's the verdict.
func (f *guardsFlags) read(cmd *cobra.Command, path string, torFirst bool) (rows []guardRow, v circuit.Verdict, err error) {
	if isFile(path) && filepath.Base(path) != "guards.json" {
		return f.readTors(cmd, path)
	} else if isFile(path) {
		path, torFirst = filepath.Dir(path), false
	}
	saved, err := selector.ReadGuards(path)
	if torFirst || errors.Is(err, fs.ErrNotExist) || err == nil && len(saved) == 0 {
		for _, dir := range []string{path, filepath.Join(path, "tor")} {
			state := filepath.Join(dir, torstate.Name)
			if _, err := os.Lstat(state); !errors.Is(err, fs.ErrNotExist) {
				rows, v, err = f.readTors(cmd, state)
				if dir != path && v.Protected {
					v.Command = "" // the proxy renews its own tor's guards
				}
				return rows, v, err
			}
		}
	}
	for _, g := range saved {
		rows = append(rows, guardRow{Sample: g.Sample.String(), InUse: &g.InUse, Identity: g.Identity.String(), Nickname: g.Nickname,
			Primary: &g.Primary, SampledOn: g.SampledOn, ConfirmedOn: g.ConfirmedOn, UnlistedSince: g.UnlistedSince})
	}
	return rows, v, err
}

// readTors reads a tor's state file, by whatever name.
func (f *guardsFlags) readTors(cmd *cobra.Command, path string) (rows []guardRow, v circuit.Verdict, err error) {
	file, err := torstate.Read(path)
	if err != nil {
		return nil, v, err
	}
	for _, context := range file.Contexts() {
		rows = append(rows, torsGuards(context, file.Guards(context))...)
	}
	inUse := filepath.Base(path) == torstate.Name
	switch {
	case len(rows) > 0:
	case file.Has("EntryGuard"):
		return nil, v, fmt.Errorf("%s has its guards in the format of tor 0.2, which today's tor ignores", path)
	case !inUse && !file.Has("TorVersion") && !file.Has("LastWritten"):
		return nil, v, fmt.Errorf("%s is not a state file of tor's: it has no Guard, TorVersion or LastWritten line", path)
	}
	c := preselect.Config{Now: time.Now}
	if c.Tor, c.Options, err = f.tor.Read(cmd, filepath.Dir(path)); err != nil {
		return nil, v, err
	}
	judged, err := preselect.Inspect(c, file)
	if err != nil {
		judged.Reason = err.Error()
	}
	if protect.Manages(filepath.Dir(path)) {
		judged.Command = "" // "waterfill protect" renews them
	}
	if !inUse {
		judged.Command = "" // which would change another file
		cli.Warnf(cmd, "tor reads only the file named %q; the verdict is for a tor that had this one", torstate.Name)
	}
	return rows, circuit.Verdict(judged), nil
}

func torsGuards(context guardsample.Context, guards []guardsample.Guard) (rows []guardRow) {
	for _, g := range guards {
		row := guardRow{
			Sample: string(context), Identity: g.Identity.String(), Nickname: g.Nickname,
			SampledOn: g.SampledOn.UTC(), ConfirmedOn: g.ConfirmedOn.UTC(), UnlistedSince: g.UnlistedSince.UTC(),
			DrawnBy: "tor", Scheme: g.Scheme.Name, SchemeParams: g.Scheme.Params, Inherited: g.Inherited,
		}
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
			status = append(status, fmt.Sprintf("drawn by %s (%s)", g.DrawnBy, guardsample.Scheme{Name: g.Scheme, Params: g.SchemeParams}))
		} else if g.DrawnBy != "" {
			status = append(status, "drawn by "+g.DrawnBy)
		}
		if g.Inherited {
			status = append(status, "confirmed before waterfill ran")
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

func writeGuardsJSON(w io.Writer, guards []guardRow, verdict circuit.Verdict) error {
	for _, g := range guards {
		g.Verdict = verdict
		if err := cli.WriteJSON(w, g); err != nil {
			return err
		}
	}
	return nil
}

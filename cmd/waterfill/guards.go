package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/selector"
)

func init() { commands = append(commands, newGuardsCommand) }

// defaultStateDir returns where a client's state goes unless --state-dir says
// otherwise, or "" if the user has no home directory. It is never a cache or
// temporary directory, since a client that loses its state draws new guards.
func defaultStateDir() string {
	// The XDG specification says to ignore a relative path.
	base := os.Getenv("XDG_STATE_HOME")
	if filepath.IsAbs(base) {
		return filepath.Join(base, "waterfill")
	}
	var err error
	if runtime.GOOS == "darwin" || runtime.GOOS == "windows" {
		base, err = os.UserConfigDir()
	} else {
		base, err = os.UserHomeDir()
		base = filepath.Join(base, ".local", "state")
	}
	if err != nil {
		return ""
	}
	return filepath.Join(base, "waterfill")
}

var errNoStateDir = usageError{errors.New("no state directory: name one with --state-dir")}

func newGuardsCommand() *cobra.Command {
	var (
		dir    string
		asJSON bool
	)
	cmd := &cobra.Command{
		Use:   "guards",
		Short: "Show the saved guards",
		Long: `Show the guards that a client has saved, in its order of preference.
This changes nothing, and works while the client runs.

Circuits use the first one or two primary guards that can be reached. A guard
is confirmed once it has carried a circuit. Dates are set back by up to 12
days, so that the file does not tell when you used Tor.

Your guards can identify you: do not post this output.`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if dir == "" {
				return errNoStateDir
			}
			guards, err := selector.ReadGuards(dir)
			if errors.Is(err, fs.ErrNotExist) {
				return fmt.Errorf("no guards are saved in %s: \"waterfill proxy\" draws them when it first runs", dir)
			} else if err != nil {
				return err
			}
			if asJSON {
				return writeGuardsJSON(cmd.OutOrStdout(), guards)
			}
			return writeGuards(cmd.OutOrStdout(), guards)
		},
	}
	cmd.Flags().StringVar(&dir, "state-dir", defaultStateDir(), "the client's state `directory`")
	cmd.Flags().BoolVar(&asJSON, "json", false, "print a line of JSON for each guard")
	_ = cmd.MarkFlagDirname("state-dir") // fails only for an unknown flag
	return cmd
}

func writeGuards(w io.Writer, guards []selector.GuardStatus) error {
	if len(guards) == 0 {
		_, err := fmt.Fprintln(w, "No guards have been drawn yet.")
		return err
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for i, g := range guards {
		if i == 0 || g.Sample != guards[i-1].Sample {
			if i > 0 {
				fmt.Fprintln(table)
			}
			use := "not in use"
			if g.InUse {
				use = "in use"
			}
			fmt.Fprintf(table, "Sample %q (%s)\nfingerprint\tnickname\tsampled\tconfirmed\tstatus\n", g.Sample, use)
		}
		confirmed := "-"
		if !g.ConfirmedOn.IsZero() {
			confirmed = g.ConfirmedOn.Format(time.DateOnly)
		}
		var status []string
		if g.Primary {
			status = append(status, "primary")
		}
		if !g.UnlistedSince.IsZero() {
			status = append(status, "unlisted since "+g.UnlistedSince.Format(time.DateOnly))
		}
		fmt.Fprintf(table, "%v\t%s\t%s\t%s\t%s\n", g.Identity, cmp.Or(g.Nickname, "-"),
			g.SampledOn.Format(time.DateOnly), confirmed, cmp.Or(strings.Join(status, ", "), "-"))
	}
	return table.Flush()
}

func writeGuardsJSON(w io.Writer, guards []selector.GuardStatus) error {
	type line struct {
		Sample        string    `json:"sample"`
		InUse         bool      `json:"in_use"`
		Identity      string    `json:"identity"`
		Nickname      string    `json:"nickname"`
		Primary       bool      `json:"primary"`
		SampledOn     time.Time `json:"sampled_on"`
		ConfirmedOn   time.Time `json:"confirmed_on,omitzero"`
		UnlistedSince time.Time `json:"unlisted_since,omitzero"`
	}
	for _, g := range guards {
		l := line{g.Sample.String(), g.InUse, g.Identity.String(), g.Nickname, g.Primary, g.SampledOn, g.ConfirmedOn, g.UnlistedSince}
		if err := writeJSON(w, l); err != nil {
			return err
		}
	}
	return nil
}

package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

type preselectFlags struct {
	schemes                 *cli.Schemes
	torrc, binary, stateDir string
	replace, dryRun         bool
}

func newPreselect() *cobra.Command {
	var f preselectFlags
	cmd := &cobra.Command{
		Use:   "preselect TOR_DATA_DIR",
		Short: "Give a stopped tor guards that a scheme draws",
		Long: `Draw guards by a scheme, from the consensus in a stopped tor's data directory, and
write them into its state file. Tor then builds its own circuits through them,
with classic middles and exits. Nothing of waterfill's needs to run.

Guards that tor has confirmed stay first until they expire, unless you give
--replace. Running this again only tops the sample up. Do so every month: after
four, the guards have expired, and tor silently draws its own.

Give tor's torrc, or its exclusions and bridges cannot be taken into account.
The old file is kept as ` + preselect.BackupName + `.`,
		Example: `  sudo systemctl stop tor
  sudo waterfill preselect /var/lib/tor --selector wf --torrc /etc/tor/torrc
  sudo systemctl start tor`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	f.schemes = cli.AddScheme(cmd, "auto")
	flags := cmd.Flags()
	flags.StringVar(&f.torrc, "torrc", "", "tor's configuration `file` (default: none)")
	flags.StringVar(&f.binary, "tor", "", "the tor `program`, which reads the torrc (default: from PATH)")
	flags.StringVar(&f.stateDir, "state-dir", "", "put first the guards saved in this `directory`, for a proxy that joins this tor")
	flags.BoolVar(&f.replace, "replace", false, "drop the guards that this scheme did not draw, even confirmed ones")
	flags.BoolVar(&f.dryRun, "dry-run", false, "show the result, and change nothing")
	return cmd
}

func (f *preselectFlags) run(cmd *cobra.Command, dir string) error {
	scheme, err := f.schemes.One()
	if err != nil {
		return err
	}
	if f.binary != "" && f.torrc == "" {
		return cli.Usagef("--tor has no effect without --torrc")
	}
	c := preselect.Config{
		Tor:      torproc.Config{Binary: f.binary, TorrcFile: f.torrc, DataDir: dir},
		Selector: f.schemes.Client(scheme, selector.LocalGuardsWarning), DryRun: f.dryRun, Now: time.Now,
	}
	if f.replace {
		c.Keep = preselect.KeepScheme
	}
	if f.stateDir != "" {
		if c.Saved, err = selector.ReadGuards(f.stateDir); err != nil {
			return err
		}
	}
	// Tor Browser keeps its torrc, and so its bridges, in the data directory.
	if beside := filepath.Join(dir, "torrc"); f.torrc == "" && isFile(beside) {
		cli.Warnf(cmd, "%s is not being read: give it with --torrc", beside)
	}
	if f.torrc != "" {
		if c.Options, err = torproc.Options(cmd.Context(), c.Tor); err != nil {
			return err
		}
	}
	r, err := preselect.Run(cmd.Context(), c)
	switch {
	case errors.Is(err, selector.ErrNoNetwork), errors.Is(err, selector.ErrNotLive), errors.Is(err, selector.ErrFewDescriptors):
		return fmt.Errorf("%w; use tor for a minute, stop it, and try again", err)
	case err != nil:
		return err
	}
	if r.LastTor.Ended() {
		cli.Warnf(cmd, "tor %v was the last to use this directory, and %s", r.LastTor, torversion.EndedWarning)
	}
	if r.Weights.Name == "abwrs" {
		cli.Warnf(cmd, "these are the classic weights, by which tor draws its guards anyway; --selector wf gives Waterfilling")
	}
	return f.report(cmd.OutOrStdout(), dir, r)
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func (f *preselectFlags) report(w io.Writer, dir string, r *preselect.Result) error {
	var text strings.Builder
	path := filepath.Join(dir, torstate.Name)
	change := fmt.Sprintf("%d guards kept, %d added and %d dropped, under the weights %s", len(r.Guards)-r.Added, r.Added, r.Dropped, r.Weights.Name)
	switch {
	case !r.Changed:
		fmt.Fprintf(&text, "%s needs no change: %d guards kept.\n", path, len(r.Guards))
	case f.dryRun:
		if err := writeGuards(&text, torsGuards(r.Guards)); err != nil {
			return err
		}
		fmt.Fprintf(&text, "\nWould write %s: %s.\nThis was a dry run. A real one draws afresh.\n", path, change)
	default:
		fmt.Fprintf(&text, "Wrote %s: %s.\n", path, change)
	}
	if r.Backup != "" {
		fmt.Fprintf(&text, "The old file is %s.\n", r.Backup)
	}
	if r.Sample == torstate.Restricted {
		text.WriteString("The torrc allows so few guards that tor keeps a separate sample for them, which this is.\n")
	}
	_, err := io.WriteString(w, text.String()+describeForecast(r.Forecast))
	return err
}

func describeForecast(f preselect.Forecast) (text string) {
	if f.Foreign > 0 {
		text = fmt.Sprintf("Confirmed guards that tor drew itself: %d. They stay first until they expire, by %s at the latest,\nunless \"waterfill preselect --replace\" drops them.\n",
			f.Foreign, f.ForeignUntil.Format(time.DateOnly))
	}
	if f.Until.IsZero() {
		return text + "No guard that waterfill drew is left: tor draws its own, by classic weights.\n"
	}
	return text + fmt.Sprintf("Waterfill's guards last until about %s, and then tor goes back to classic weights.\nRun \"waterfill preselect\" again in the month before.\n", f.Until.Format(time.DateOnly))
}

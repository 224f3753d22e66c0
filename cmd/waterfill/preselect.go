package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

// fetchTimeout keeps a run from cron from waiting for ever, with tor stopped.
const fetchTimeout = 10 * time.Minute

type preselectFlags struct {
	schemes                *cli.Schemes
	tor                    *cli.TorFiles
	stateDir               string
	replace, fetch, dryRun bool
}

func newPreselect() *cobra.Command {
	var f preselectFlags
	cmd := &cobra.Command{
		Use:   "preselect TOR_DATA_DIR",
		Short: "Give a stopped tor guards that a scheme draws",
		Long: `Draw guards by a scheme, from the consensus in a stopped tor's data directory, and
write them into its state file. Tor then builds its own circuits through them,
with classic middles and exits. Nothing of waterfill's needs to run.

It ends by saying whether tor is protected, and until when or why not. Guards that
tor confirmed before the first run stay first until they expire, unless you give
--replace. Run this again every month: after four, the guards have expired, and
tor silently draws its own. Without --selector, it uses the scheme of the last run.

Give tor's torrc, or its exclusions and bridges cannot be taken into account.
The old file is kept as ` + preselect.BackupName + `.`,
		Example: `  sudo systemctl stop tor
  sudo waterfill preselect /var/lib/tor --selector ` + preselect.Recommended + ` --torrc /etc/tor/torrc --fetch
  sudo systemctl start tor`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error { return f.run(cmd, args[0]) },
	}
	f.schemes = cli.AddScheme(cmd, "auto")
	f.tor = cli.AddTorFiles(cmd)
	flags := cmd.Flags()
	flags.StringVar(&f.stateDir, "state-dir", "", "put first the guards saved in this `directory`, for a proxy that joins this tor")
	flags.BoolVar(&f.replace, "replace", false, "drop the guards of other schemes, and those that tor confirmed before the first run")
	flags.BoolVar(&f.fetch, "fetch", false, "if tor's directory is too old to draw from, run a tor that downloads it")
	flags.BoolVar(&f.dryRun, "dry-run", false, "show the result, and change nothing")
	cmd.MarkFlagsMutuallyExclusive("fetch", "dry-run")
	return cmd
}

func (f *preselectFlags) run(cmd *cobra.Command, dir string) error {
	c, err := f.config(cmd, dir)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeoutCause(cmd.Context(), fetchTimeout, fmt.Errorf("no directory after %v", fetchTimeout))
	defer cancel()
	r, err := preselect.Run(ctx, c)
	if err != nil {
		return f.explain(cmd, c, err)
	}
	for _, text := range r.AllWarnings() {
		cli.Warnf(cmd, "%s", text)
	}
	if r.Weights.Name == "abwrs" {
		cli.Warnf(cmd, "these are the classic weights, by which tor draws its guards anyway; --selector %s cuts the largest operators", preselect.Recommended)
	}
	return f.report(cmd.OutOrStdout(), dir, r)
}

func (f *preselectFlags) config(cmd *cobra.Command, dir string) (c preselect.Config, err error) {
	if last, ok := preselect.LastScheme(dir); ok && !cmd.Flags().Changed("selector") {
		if err := f.schemes.Restore(preselect.SchemeFlags(last)); err != nil {
			return c, fmt.Errorf("the last run asked for the scheme %v; give --selector, as that cannot be asked for here: %w", last, err)
		}
	}
	scheme, err := f.schemes.One()
	if err != nil {
		return c, err
	}
	if f.tor.Binary != "" && f.tor.Torrc == "" && !f.fetch {
		return c, cli.Usagef("--tor has no effect without --torrc or --fetch")
	}
	// Tor Browser keeps its torrc, and so its bridges, in the data directory.
	if known := f.unreadTorrc(dir); known != "" {
		if f.fetch {
			return c, fmt.Errorf("%s may name a proxy or bridges, which --fetch must not go around; run:\n  %s", known, again(cmd, dir, "--torrc", known))
		}
		cli.Warnf(cmd, "%s is not being read: give it with --torrc", known)
	}
	c = preselect.Config{
		Selector: f.schemes.Client(scheme, selector.LocalGuardsWarning), Flags: typed(cmd, "asn-db", "geoip", "onionoo"),
		Fetch: f.fetch, DryRun: f.dryRun, Now: time.Now,
	}
	announce := sync.OnceFunc(func() { fmt.Fprintln(cmd.ErrOrStderr(), "Fetching tor's directory…") })
	c.OnFetch = func(control.Bootstrap) { announce() }
	if f.replace {
		c.Keep = guardsample.KeepScheme
	}
	if f.stateDir != "" {
		if c.Saved, err = selector.ReadGuards(f.stateDir); err != nil {
			return c, err
		}
	}
	c.Tor, c.Options, err = f.tor.Read(cmd, dir)
	return c, err
}

// unreadTorrc returns the torrc that seems to go with a data directory, if none was given.
func (f *preselectFlags) unreadTorrc(dir string) string {
	if f.tor.Torrc != "" {
		return ""
	}
	return preselect.GuessTorrc(dir)
}

// typed returns flags as the user gave them: those named, or else all but --dry-run.
func typed(cmd *cobra.Command, only ...string) (args []string) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		if f.Name == "dry-run" || len(only) > 0 && !slices.Contains(only, f.Name) {
			return
		}
		values := []string{f.Value.String()}
		if list, ok := f.Value.(pflag.SliceValue); ok {
			values = list.GetSlice()
		}
		for _, value := range values {
			switch {
			case f.Value.Type() != "bool":
				args = append(args, "--"+f.Name, value)
			case value == "true":
				args = append(args, "--"+f.Name)
			}
		}
	})
	return args
}

// again returns the command that is running, with more arguments.
func again(cmd *cobra.Command, dir string, more ...string) string {
	return preselect.Command(slices.Concat([]string{dir}, typed(cmd), more)...)
}

// explain adds to a failure what to do about it, and prints the verdict on the unchanged state.
func (f *preselectFlags) explain(cmd *cobra.Command, c preselect.Config, err error) error {
	dir := c.Tor.DataDir
	var torrc []string
	if known := f.unreadTorrc(dir); known != "" {
		torrc = []string{"--torrc", known}
	}
	file, stateErr := torstate.Load(dir)
	switch {
	case errors.Is(err, preselect.ErrNeedsTorrc):
		if torrc == nil {
			torrc = []string{"--torrc", preselect.SomeTorrc}
		}
		return fmt.Errorf("%w:\n  %s", err, again(cmd, dir, torrc...))
	case preselect.IsLack(err) && !f.fetch:
		advice := "to download what it lacks, run"
		if stateErr != nil {
			advice = "if that is tor's DataDirectory, run"
		}
		err = fmt.Errorf("%w; %s:\n  %s", err, advice, again(cmd, dir, append(torrc, "--fetch")...))
	}
	if stateErr != nil {
		return err
	}
	if v, unknown := preselect.Inspect(c, file); unknown == nil {
		if !errors.Is(err, preselect.ErrRunning) {
			v.Command = "" // the failure comes first
		}
		fmt.Fprint(cmd.OutOrStdout(), "Nothing was changed.\n", render.Verdict(circuit.Verdict(v)))
	}
	return err
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode().IsRegular()
}

func (f *preselectFlags) report(w io.Writer, dir string, r *preselect.Result) error {
	var text strings.Builder
	path, s := filepath.Join(dir, torstate.Name), r.Samples[0]
	change := fmt.Sprintf("%d guards kept, %d added and %d dropped, under the weights %v", len(s.Guards)-s.Added, s.Added, s.Dropped, r.Scheme)
	switch {
	case !r.Changed:
		fmt.Fprintf(&text, "%s needs no change: %d guards kept.\n", path, len(s.Guards))
	case f.dryRun:
		if err := writeGuards(&text, torsGuards(s.Context, s.Guards)); err != nil {
			return err
		}
		fmt.Fprintf(&text, "\nWould write %s: %s.\n", path, change)
	default:
		fmt.Fprintf(&text, "Wrote %s: %s.\n", path, change)
	}
	if s.Added > 0 && r.Weights.Local {
		text.WriteString(render.Wrap("Those weights are: " + r.Weights.Reason + "."))
	}
	if s.Unconfirmed > 0 {
		fmt.Fprintf(&text, "Tor had turned to %s of its own, now unconfirmed and behind waterfill's.\n", render.Counted(s.Unconfirmed, "guard", "guards"))
	}
	if r.Backup != "" {
		fmt.Fprintf(&text, "The old file is %s.\n", r.Backup)
	}
	if len(r.Samples) > 1 {
		text.WriteString("The torrc allows about a fifth of all guards, where tor may use either of two samples. Both have these guards.\n")
	} else if s.Context == guardsample.Restricted {
		text.WriteString("The torrc allows so few guards that tor keeps a separate sample for them, which this is.\n")
	}
	if f.dryRun && r.Changed {
		text.WriteString("This was a dry run. A real one draws afresh, and would end as follows.\n")
	}
	_, err := io.WriteString(w, text.String()+render.Verdict(circuit.Verdict(r.Verdict)))
	return err
}

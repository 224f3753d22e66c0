package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/protect"
	"github.com/waterfill/waterfill/internal/preselect"
)

func newProtect() *cobra.Command {
	c := protect.Command{Machine: protect.ThisMachine}
	cmd := &cobra.Command{
		Use:   "protect",
		Short: "Give your own tor guards that a scheme draws, and keep it so",
		Long: `Find this machine's tor, and give it guards that a scheme draws. Tor then builds
its own circuits through them. It finds Debian's tor, its instances and Tor
Browser's; --torrc describes any other. At a terminal it first shows what it will
do, and asks.

Under systemd it stops and starts tor, has the guards topped up before each start,
and adds a daily timer that restarts tor if they are about to run out. Elsewhere
it prints a line for cron or a launcher. The scheme and --keep-current are
remembered.

The first run replaces the guards that tor has drawn. That is one more draw, and
so one more chance of a hostile guard. --keep-current waits for them to expire.

Tor's files are read and written as the user who owns its data directory.`,
		Example: `  sudo waterfill protect
  sudo waterfill protect --check
  sudo waterfill protect --undo`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              c.Run,
	}
	c.Schemes = cli.AddScheme(cmd, preselect.Recommended)
	c.Files = cli.AddTorFiles(cmd)
	flags := cmd.Flags()
	flags.Lookup("torrc").Usage = "the configuration `file` of the tor to protect (default: find the tor)"
	flags.StringVar(&c.Instance, "instance", "", "the `name` of an instance of Debian's tor; the main one is \"default\"")
	flags.BoolVar(&c.KeepCurrent, "keep-current", false, "let tor use the guards that it has until they expire")
	flags.BoolVarP(&c.Yes, "yes", "y", false, "go ahead without asking")
	flags.BoolVar(&c.DryRun, "dry-run", false, "show what would be done, and change nothing")
	flags.BoolVar(&c.Check, "check", false, "change nothing, and exit 0 only if tor is protected now and for another week")
	flags.BoolVar(&c.JSON, "json", false, "with --check, print the verdict as a line of JSON")
	flags.BoolVar(&c.Renew, "renew", false, "only top up the guards, as systemd and cron do; silent if nothing is needed")
	flags.BoolVar(&c.Undo, "undo", false, "remove all that this command has added; tor keeps its guards")
	cmd.MarkFlagsMutuallyExclusive("check", "renew", "undo")
	cmd.MarkFlagsMutuallyExclusive("check", "renew", "dry-run")
	for _, name := range []string{"torrc", "defaults-torrc", "tor"} {
		cmd.MarkFlagsMutuallyExclusive("instance", name)
	}
	return cmd
}

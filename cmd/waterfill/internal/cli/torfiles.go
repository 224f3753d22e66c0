package cli

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
)

// TorFiles are the flags that describe a tor that somebody else starts.
type TorFiles struct{ Torrc, Defaults, Binary string }

// AddTorFiles gives cmd --torrc, --defaults-torrc and --tor.
func AddTorFiles(cmd *cobra.Command) *TorFiles {
	f := new(TorFiles)
	flags := cmd.Flags()
	flags.StringVar(&f.Torrc, "torrc", "", "tor's configuration `file` (default: none)")
	flags.StringVar(&f.Defaults, "defaults-torrc", "", "the `file` that tor reads before its torrc (default: any torrc-defaults beside that)")
	flags.StringVar(&f.Binary, "tor", "", "the tor `program`, which reads the torrc (default: from PATH)")
	return f
}

// Read returns how to run that tor, and its options. Those are nil if no file was named.
func (f *TorFiles) Read(cmd *cobra.Command, dataDir string) (torproc.Config, control.Options, error) {
	c := torproc.Config{Binary: f.Binary, TorrcFile: f.Torrc, DefaultsFile: f.Defaults, DataDir: dataDir}
	if !cmd.Flags().Changed("defaults-torrc") {
		c.DefaultsFile = torproc.DefaultsBeside(f.Torrc)
	}
	if c.TorrcFile == "" && c.DefaultsFile == "" {
		return c, nil, nil
	}
	options, err := torproc.Options(cmd.Context(), c)
	return c, options, err
}

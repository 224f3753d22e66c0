package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxy"
)

func newProxy() *cobra.Command {
	c := proxy.Command{Steering: proxy.Paths, LogFormat: proxy.Text}
	cmd := &cobra.Command{
		Use:   "proxy",
		Short: "Run a SOCKS proxy into Tor, on paths that a scheme chooses",
		Long: `Start a tor, or with --control join a running one, and choose the path of every
stream on its SocksPort. Onion services keep tor's own paths. The address to
give to applications is printed once a circuit has been built. "waterfill status"
shows what the proxy is doing, and SIGHUP has tor read its torrc again.

With --steer guards the scheme chooses only the guards, and tor builds its own
circuits. That is all that wf-trim needs, on circuits that have conflux and look
like any other tor's. Tor is restarted when its guards need renewing, a few times
a year.

The path options of the torrc hold. One that cannot be honoured stops the proxy.
On Ctrl-C a tor that was started ends, and one that was joined gets its settings
back. After any other end, a joined tor holds new streams back.`,
		Example: `  waterfill proxy --selector wf-trim --steer guards
  curl --proxy socks5h://` + proxy.DefaultListen + ` https://example.org/

  waterfill proxy --selector wf-trim
  waterfill proxy --control unix:/run/tor/control`,
		Args: cobra.NoArgs,
		RunE: c.Run,
	}
	c.Schemes = cli.AddScheme(cmd, "auto", cli.Extra("tor", "leave paths to tor, as a baseline", nil))
	flags := cmd.Flags()
	cli.AddOneOf(cmd, &c.Steering, "steer", "`what` the scheme chooses: paths, or only the guards", proxy.Paths, proxy.Guards)
	cli.AddStateDir(cmd, &c.StateDir, "the `directory` for guards and tor's data")
	flags.StringVar(&c.Listen, "listen", "", "the SocksPort: `host:port`, a port on loopback, unix:/path or auto (default: the torrc's, or else "+proxy.DefaultListen+")")
	flags.StringVar(&c.Torrc, "torrc", "", "tor's configuration `file` (default: none)")
	flags.StringVar(&c.Binary, "tor", "", "the tor `program` (default: from PATH)")
	flags.StringVar(&c.Control, "control", "", "join the tor with this control port: `host:port`, a port on loopback, or unix:/path")
	flags.StringVar(&c.PasswordFile, "password-file", "", "a `file` with the control password (default: use tor's cookie)")
	flags.BoolVarP(&c.Verbose, "verbose", "v", false, "log every path, and all of tor's notices")
	cli.AddOneOf(cmd, &c.LogFormat, "log-format", "the log's `form`: text, or json for one object a line", proxy.Text, proxy.JSON)
	flags.BoolVar(&c.LogDestinations, "log-destinations", false, "name destinations in the log")
	for _, name := range []string{"listen", "torrc", "tor"} {
		cmd.MarkFlagsMutuallyExclusive("control", name)
	}
	return cmd
}

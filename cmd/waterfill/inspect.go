package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/inspect"
)

func newInspect() *cobra.Command {
	var c inspect.Command
	cmd := &cobra.Command{
		Use:   "inspect INPUT",
		Short: "Show what a document holds, and who signed it",
		Long: `Show what a consensus holds, how many of its relays have descriptors, and who
signed it. Of several, the newest is shown.

Signatures are checked against today's directory authorities, unless you name
others. That takes their key certificates, which a tor data directory has in
cached-certs. A good signature says who wrote a consensus, not that it is current.`,
		Example: `  waterfill inspect /var/lib/tor --verify
  waterfill inspect consensuses-2015-05.tar.xz --certs certs.tar.xz --authorities torrc --verify`,
		Args: cobra.ExactArgs(1),
		RunE: c.Run,
	}
	c.Input = cli.AddInput(cmd)
	flags := cmd.Flags()
	flags.BoolVar(&c.Verify, "verify", false, "fail unless more than half of the authorities gave a good signature")
	flags.StringArrayVar(&c.Certs, "certs", nil, "also take key certificates from this file, folder or archive (`PATH`; may be repeated)")
	flags.StringVar(&c.Authorities, "authorities", "", "trust this `SET`: v3 identities joined by commas, or a file of them or of DirAuthority lines")
	flags.StringVar(&c.At, "at", "valid-after", "certificates must not have expired at this `TIME`: valid-after, now, or YYYY-MM-DD [HH:MM:SS] in UTC")
	flags.BoolVar(&c.JSON, "json", false, "print JSON")
	cli.OfferValues(cmd, "at", "valid-after", "now")
	return cmd
}

package main

import (
	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/simulate"
)

func newSimulate() *cobra.Command {
	var c simulate.Command
	cmd := &cobra.Command{
		Use:   "simulate INPUT...",
		Short: "Measure the time until a client's first compromised stream",
		Long: `Follow many clients through a series of consensuses, and report how soon an
adversary holds both the guard and the exit of one of their streams.

Each consensus stays in force until the next; the last is held still up to --days.`,
		Example: `  waterfill simulate cached-consensus --days 150 --guards torps --num-guards 3 \
      --adv-guard 480310 --adv-exit 282607
  waterfill simulate consensuses-2026-0*.tar.xz --user typical --adv-top 20 --html out.html
  waterfill simulate consensuses-2026-0*.tar.xz --onionoo details.json \
      --selector abwrs,wf-trim --adv-top-families 10 --adv-hide
  waterfill simulate consensuses-2026-0*.tar.xz --selector abwrs,wf-trim --adv-best`,
		Args: cobra.MinimumNArgs(1),
		RunE: c.Run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&c.Config.Clients, "clients", 1000, "the `number` of clients for each scheme")
	flags.Var((*cli.Days)(&c.Config.Duration), "days", "the `days` to simulate, or a duration such as 12h (default: as long as the input lasts)")
	flags.Uint64Var(&c.Config.Seed, "seed", 0, "the `number` that fixes the result (default: a random one, which is printed)")
	flags.IntVar(&c.Config.Jobs, "jobs", 0, "the `number` of threads that run clients (default: one a core)")
	flags.IntVar(&c.Config.Cohort, "cohort", 0, "the `number` of each scheme's clients in memory at once; the input is read again for the next (default: what fits in about 500 MB)")
	flags.StringVar(&c.Clients.User, "user", "simple=600", "the user `model`: simple=SECONDS, typical, irc, bittorrent, best, worst or trace=FILE")
	flags.DurationVar(&c.Clients.TracePeriod, "trace-period", 0, "the `time` after which a trace repeats, such as 90m or 7d (default: whole days)")
	flags.StringVar(&c.Clients.Guards, "guards", "tor", "the guard `rules`: tor (today's) or torps")
	flags.IntVar(&c.Clients.NumGuards, "num-guards", 0, "the `number` of guards in use at once (default: the consensus's; 1 for torps)")
	flags.StringVar(&c.Clients.Lifetime, "guard-lifetime", "", "a guard's lifetime in `days`; for torps also a range (default: the consensus's; 60-90 for torps)")
	cli.OfferValues(cmd, "user", "simple=600", "typical", "irc", "bittorrent", "best", "worst", "trace=")
	cli.OfferValues(cmd, "guards", "tor", "torps")
	a := &c.Adversary
	flags.StringArrayVar(&a.AddGuards, "adv-guard", nil, "add a guard, or N guards, of this consensus bandwidth each: `BW[xN]`")
	flags.StringArrayVar(&a.AddExits, "adv-exit", nil, "add an exit, or N exits, of this consensus bandwidth each: `BW[xN]`")
	flags.BoolVar(&a.Split, "adv-split", false, "split the added bandwidth into relays at each scheme's water level")
	flags.BoolVar(&a.Best, "adv-best", false, "add the relays found to hold most of each scheme's paths, for --budget or the added bandwidth")
	cli.AddBudget(cmd, &a.Budget, "the `share` of the network's bandwidth that --adv-best adds")
	flags.StringSliceVar(&a.Relays, "adv-relays", nil, "take over these `relays`, named as tor or waterfill prints them, or those listed in @FILE")
	flags.StringSliceVar(&a.Family, "adv-family", nil, "take over the families of these `relays`, named likewise")
	flags.IntVar(&a.Top, "adv-top", 0, "take over the `N` relays with the most bandwidth")
	flags.IntVar(&a.TopGuards, "adv-top-guards", 0, "take over the `N` guards with the most bandwidth")
	flags.IntVar(&a.TopExits, "adv-top-exits", 0, "take over the `N` exits with the most bandwidth")
	flags.IntVar(&a.TopFamilies, "adv-top-families", 0, "take over the `N` families with the most bandwidth")
	flags.StringSliceVar(&a.Ranges, "adv-subnet", nil, "take over the relays in these `ranges`, such as 192.0.0.0/16")
	flags.StringSliceVar(&a.ASes, "adv-as", nil, "take over the relays in the ASes with these `numbers` (needs --asn-db or --onionoo)")
	flags.StringSliceVar(&a.Countries, "adv-country", nil, "take over the relays in the countries with these `codes`")
	flags.BoolVar(&a.Hide, "adv-hide", false, "the relays that are taken over declare no family")
	flags.StringVar(&a.Arrival, "adv-from", "", "the adversary arrives at this `time`: 30d after the start, 2026-01-15 or 2026-01-15T06:00:00Z")
	c.Input = cli.AddInput(cmd)
	c.Schemes = cli.AddSchemes(cmd, "abwrs", "wf")
	c.Input.AddOnionoo(c.Schemes)
	c.Input.AddSameSubnet()
	flags.BoolVar(&c.JSON, "json", false, "print JSON instead of the table")
	flags.BoolVar(&c.CSV, "csv", false, "print a row of CSV for each client instead of the table")
	cmd.MarkFlagsMutuallyExclusive("json", "csv")
	flags.StringVar(&c.HTML, "html", "", "also write a page with a plot to this `file`")
	flags.StringVar(&c.TorPSFormat, "torps-format", "", "print every stream in a `format` of TorPS: normal, network-adv or relay-adv")
	flags.StringVar(&c.TorPSDir, "torps-dir", "", "write those streams to simulate.SCHEME.out in this `folder` instead; of several schemes, each in a subfolder")
	cli.OfferValues(cmd, "torps-format", string(simulate.Normal), string(simulate.NetworkAdv), string(simulate.RelayAdv))
	return cmd
}

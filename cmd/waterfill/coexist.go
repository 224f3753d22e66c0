package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/coexist"
)

func newCoexist() *cobra.Command {
	var c coexist.Command
	cmd := &cobra.Command{
		Use:   "coexist [INPUT]",
		Short: "Measure classic and Waterfilling clients on one private network",
		Long: `Start a private network of rate-limited relays, shaped like INPUT or like a
built-in network, and time real downloads through it: with all clients classic,
half and half, and all Waterfilling, under light and heavy load.

The defaults take about a quarter of an hour, and need an otherwise idle machine. The
result says so if the CPU, not the relays' limits, may have set the pace.`,
		Example: `  waterfill coexist --html coexist.html
  waterfill coexist cached-consensus --selector wf-equalized --runs 10 --duration 1m`,
		Args: cobra.MaximumNArgs(1),
		RunE: c.Run,
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVar(&c.Relays, "relays", 20, "the `number` of relays")
	flags.Float64Var(&c.Capacity, "capacity", 8, "what the exits can carry together, in `MiB/s`")
	flags.IntVar(&c.Config.Clients, "clients", 100, "the `number` of clients, a tenth of them bulk clients")
	flags.IntVar(&c.Config.Runs, "runs", 4, "the `number` of runs of each load and mix")
	flags.DurationVar(&c.Config.Duration, "duration", 15*time.Second, "the `time` during which each run starts downloads")
	flags.DurationVar(&c.Config.Delay, "delay", 20*time.Millisecond, "the `time` that each link takes, each way")
	flags.Uint64Var(&c.Config.Seed, "seed", 0, "the `number` that fixes the schedule of downloads (default: a random one, which is printed)")
	c.Input = cli.AddInput(cmd)
	c.Schemes = cli.AddScheme(cmd, "wf", cli.Extra("flat-guards", "all guards weighed alike: a bad scheme, to see that the test can fail", coexist.FlatGuards()))
	flags.BoolVar(&c.JSON, "json", false, "print JSON instead of the tables")
	flags.StringVar(&c.HTML, "html", "", "also write a page with plots to this `file`")
	return cmd
}

package main

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/selector"
)

func init() { commands = append(commands, newPaths) }

type pathsOptions struct {
	port   uint16
	count  uint
	seed   uint64
	asJSON bool
}

func newPaths() *cobra.Command {
	var o pathsOptions
	cmd := &cobra.Command{
		Use:     "paths INPUT",
		Short:   "Draw paths from a consensus, each for a new client",
		Long:    "Draw paths from a consensus, each for a new client, and print guard, middle and exit.",
		Example: "  waterfill paths /var/lib/tor --selector wf -n 5",
		Args:    cobra.ExactArgs(1),
	}
	schemes := addSchemeFlag(cmd, "auto")
	schemes.operators.addOnionoo()
	addInputFlags(cmd)
	flags := cmd.Flags()
	flags.Uint16Var(&o.port, "port", 443, "the destination `port`")
	flags.UintVarP(&o.count, "count", "n", 10, "draw `N` paths")
	flags.Uint64Var(&o.seed, "seed", 0, "a `number` that makes the draws repeatable (default: cryptographic randomness)")
	flags.BoolVar(&o.asJSON, "json", false, "print a JSON object for each path")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return o.run(cmd, schemes, args[0]) }
	return cmd
}

func (o *pathsOptions) run(cmd *cobra.Command, schemes *schemeFlags, input string) error {
	if o.port == 0 {
		return usageError{fmt.Errorf("--port must be from 1 to 65535, not %d", o.port)}
	}
	scheme, err := schemes.one()
	if err != nil {
		return err
	}
	contents, err := schemes.operators.loadContents(input)
	if err != nil {
		return err
	}
	dir := contents.Directory
	network, err := offlineNetwork(dir)
	if err != nil {
		return err
	}
	table, err := selector.NewTable(network, scheme)
	if err != nil {
		return err
	}
	weights := table.Weights()
	fmt.Fprintf(cmd.ErrOrStderr(), "waterfill: weights in force: %s (%s)\n", weights.Name, weights.Reason)
	schemes.warnClient(weights, steerPaths)
	if all, described := len(dir.Consensus.Relays), dir.Described(); described < all {
		warnf(cmd, "%d of %d relays have no descriptor: their families are unknown, and where their policy is too, the Exit flag stands in for it",
			all-described, all)
	}

	req := selector.Request{Target: selector.Target{Port: o.port}, Guards: selector.NewClient}
	if cmd.Flags().Changed("seed") {
		req.Rand = rand.NewPCG(o.seed, 0)
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	defer out.Flush() // whole lines, also on failure
	for range o.count {
		if err := cmd.Context().Err(); err != nil {
			return err
		}
		path, err := table.Select(req)
		if err != nil {
			return err
		}
		if err := o.print(out, path); err != nil {
			return err
		}
	}
	return out.Flush()
}

func (o *pathsOptions) print(w io.Writer, p selector.Path) error {
	if !o.asJSON {
		_, err := fmt.Fprintf(w, "%-61v %-61v %v\n", p.Guard, p.Middle, p.Exit)
		return err
	}
	return writeJSON(w, struct {
		Guard  string `json:"guard"`
		Middle string `json:"middle"`
		Exit   string `json:"exit"`
	}{p.Guard.Identity.String(), p.Middle.Identity.String(), p.Exit.Identity.String()})
}

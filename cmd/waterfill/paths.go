package main

import (
	"bufio"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

type pathsOptions struct {
	input  *cli.Input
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
		Long:    "Draw paths from a consensus, each for a new client, and print guard, middle and\nexit, and then their addresses.",
		Example: "  waterfill paths /var/lib/tor --selector wf-trim -n 5",
		Args:    cobra.ExactArgs(1),
	}
	schemes := cli.AddScheme(cmd, "auto")
	o.input = cli.AddInput(cmd)
	o.input.AddOnionoo(schemes)
	o.input.AddSameSubnet()
	flags := cmd.Flags()
	cli.AddPort(cmd, &o.port, "the destination `port`")
	flags.UintVarP(&o.count, "count", "n", 10, "draw `N` paths")
	flags.Uint64Var(&o.seed, "seed", 0, "a `number` that makes the draws repeatable (default: cryptographic randomness)")
	flags.BoolVar(&o.asJSON, "json", false, "print a JSON object for each path")
	cmd.RunE = func(cmd *cobra.Command, args []string) error { return o.run(cmd, schemes, args[0]) }
	return cmd
}

func (o *pathsOptions) run(cmd *cobra.Command, schemes *cli.Schemes, arg string) error {
	scheme, err := schemes.One()
	if err != nil {
		return err
	}
	network, err := o.input.NewestNetwork(arg)
	if err != nil {
		return err
	}
	table, err := selector.NewTable(network, scheme)
	if err != nil {
		return err
	}
	weights := table.Weights()
	fmt.Fprintf(cmd.ErrOrStderr(), "waterfill: weights in force: %s (%s)\n", weights.Name, weights.Reason)
	schemes.WarnClient(weights, selector.LocalWarning)

	req := selector.Request{Target: selector.Target{Port: o.port}, Guards: selector.NewClient}
	if cmd.Flags().Changed("seed") {
		req.Rand = rand.NewPCG(o.seed, 0)
	}
	out := bufio.NewWriter(cmd.OutOrStdout())
	defer out.Flush() // whole lines, also on failure
	for i := range o.count {
		if err := cmd.Context().Err(); err != nil {
			return err
		}
		path, err := table.Select(req)
		if err != nil {
			return o.input.Explain(err)
		}
		if err := o.print(cmd, out, path, i == 0); err != nil {
			return err
		}
	}
	return out.Flush()
}

// print puts the header and the warnings with the first path.
func (o *pathsOptions) print(cmd *cobra.Command, w io.Writer, p selector.Path, first bool) error {
	guard, middle, exit := p.Guard.Addr.Addr(), p.Middle.Addr.Addr(), p.Exit.Addr.Addr()
	if o.asJSON {
		line := drawnPath{p.Guard.Identity, p.Middle.Identity, p.Exit.Identity, guard, middle, exit, nil}
		if first {
			line.Warnings = cli.Warnings(cmd)
		}
		return cli.WriteJSON(w, line)
	}
	const columns = "%-61v %-61v %-61v %-15v %-15v %v\n"
	if first {
		for _, text := range cli.WarningsForTable(cmd) {
			fmt.Fprintf(w, "# Warning: %s.\n", text)
		}
		fmt.Fprintf(w, columns, "# guard", "middle", "exit", "guard_address", "middle_address", "exit_address")
	}
	_, err := fmt.Fprintf(w, columns, p.Guard, p.Middle, p.Exit, guard, middle, exit)
	return err
}

type drawnPath struct {
	Guard         consensusparse.Fingerprint `json:"guard"`
	Middle        consensusparse.Fingerprint `json:"middle"`
	Exit          consensusparse.Fingerprint `json:"exit"`
	GuardAddress  netip.Addr                 `json:"guard_address"`
	MiddleAddress netip.Addr                 `json:"middle_address"`
	ExitAddress   netip.Addr                 `json:"exit_address"`
	Warnings      []string                   `json:"warnings,omitempty"`
}

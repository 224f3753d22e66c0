package main

import (
	"bytes"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/selector/wf"
)

func newAnnotate() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "annotate INPUT",
		Short: "Write a consensus with Waterfilling weights in it",
		Long: `Annotate does the authorities' part of Waterfilling. It writes the consensus with
UseWaterfilling=1 among its parameters, and a wfbw line for each relay of a
filled pool. Nothing else changes, so the old signatures no longer hold.`,
		Example: `  waterfill annotate /var/lib/tor -o annotated
  waterfill paths annotated --selector auto`,
		Args: cobra.ExactArgs(1),
	}
	in := cli.AddInput(cmd)
	schemes := cli.AddScheme(cmd, "wf")
	in.AddOnionoo(schemes)
	output := cmd.Flags().StringP("output", "o", "", "write to this `file`, not to standard output")

	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		scheme, err := schemes.One()
		if err != nil {
			return err
		}
		if err := wf.Publishable(scheme); err != nil {
			return cli.Usage(err)
		}
		if err := cli.CheckOutputs(cmd, "output"); err != nil {
			return err
		}
		input, unknown, err := in.Newest(args[0])
		if err != nil {
			return err
		}
		document, weights, err := wf.Annotate(input.Text, input.Directory.Descriptors, scheme)
		if err != nil {
			return err
		}
		unknown.OfWeights(weights).Warn(cmd)
		schemes.Warn(weights)
		write := func(w io.Writer) error {
			_, err := w.Write(document)
			return err
		}
		if *output == "" || *output == "-" {
			err = write(cmd.OutOrStdout())
		} else {
			err = atomicfile.Stream(*output, write)
		}
		if err != nil {
			return err
		}
		if lines := bytes.Count(document, []byte("\nwfbw ")); lines == 0 {
			cli.Warnf(cmd, "wrote no wfbw lines, because %s gives the footer's own weights here", scheme.Name)
		} else {
			fmt.Fprintf(cmd.ErrOrStderr(), "waterfill: wrote the weights of %s for %d of %d relays\n",
				scheme.Name, lines, len(input.Directory.Consensus.Relays))
		}
		cli.Warnf(cmd, "the old signatures no longer hold: tor accepts this consensus only if its authorities sign it again")
		return nil
	}
	return cmd
}

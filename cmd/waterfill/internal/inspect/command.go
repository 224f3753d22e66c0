// Package inspect is the body of "waterfill inspect": see [Command].
package inspect

import (
	"fmt"
	"io"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
)

// A Command shows what a document holds, and who signed it. Its fields are the flags.
type Command struct {
	Input           *cli.Input
	Verify, JSON    bool
	Certs           []string
	Authorities, At string
}

// Run inspects args[0].
func (c *Command) Run(cmd *cobra.Command, args []string) error {
	opts, err := c.verifyOptions(cmd)
	if err != nil {
		return err
	}
	in, bar, err := c.Input.Open(args)
	if err != nil {
		return err
	}
	in.Auxiliary = append(in.Auxiliary, c.Certs...)
	read := in.Survey
	if c.Verify {
		read = in.Newest
	}
	contents, err := read(cmd.Context())
	bar.Close()
	if err != nil {
		return err
	}
	result, verifyErr := inspect(contents, opts)
	if result.inspectedConsensus != nil {
		result.warnOfAbsent(cmd, opts.Authorities)
	}
	if result.Warnings = cli.Warnings(cmd); c.JSON {
		err = cli.WriteJSON(cmd.OutOrStdout(), result)
	} else {
		err = cli.WriteTable(cmd, func(w io.Writer) error { return result.writeText(w, time.Now()) })
	}
	if err == nil && c.Verify && verifyErr != nil {
		return fmt.Errorf("%s: %w%s", contents.Name, verifyErr, result.hint())
	}
	return err
}

// verifyOptions leaves At zero for the document's own time, which is not known yet.
func (c *Command) verifyOptions(cmd *cobra.Command) (opts consensusparse.VerifyOptions, err error) {
	if opts.At, err = parseVerifyTime(c.At); err != nil {
		return opts, cli.Usage(err)
	}
	// An empty value, as from an unset variable, must not mean the default set.
	if cmd.Flags().Changed("authorities") {
		opts.Authorities, err = readAuthorities(c.Authorities)
	}
	return opts, err
}

func parseVerifyTime(s string) (time.Time, error) {
	switch s {
	case "valid-after":
		return time.Time{}, nil
	case "now":
		return time.Now().Truncate(time.Second), nil
	}
	if t, _, ok := cli.ParseTime(s); ok {
		return t, nil
	}
	return time.Time{}, fmt.Errorf("--at %q: want valid-after, now, or YYYY-MM-DD [HH:MM:SS]", s)
}

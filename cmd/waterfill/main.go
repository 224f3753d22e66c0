// Waterfill chooses Tor paths by classic or Waterfilling weights, steers a
// real tor along them, and compares the schemes. Run "waterfill help".
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

// commands holds a constructor for each subcommand. Each file adds its own.
var commands []func() *cobra.Command

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "waterfill",
		Short:         "Choose Tor paths by classic or Waterfilling weights",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	for _, build := range commands {
		cmd := build()
		spellAlike(cmd)
		root.AddCommand(cmd)
	}
	return root
}

// A usageError is a mistake on the command line that a command finds itself.
type usageError struct{ error }

// run executes one command line and returns the exit status: 0 on success,
// 1 on failure and 2 on bad usage.
func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot()
	// Whatever fails before a command's body starts is cobra refusing the line.
	started := false
	for _, cmd := range root.Commands() {
		body := cmd.RunE
		cmd.RunE = func(cmd *cobra.Command, args []string) error {
			started = true
			return body(cmd, args)
		}
	}
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	cmd, err := root.ExecuteContextC(withWarningLog(ctx))
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "waterfill:", err)
	if _, usage := errors.AsType[usageError](err); usage || !started {
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return 2
	}
	return 1
}

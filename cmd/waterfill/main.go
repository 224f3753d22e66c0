// Waterfill chooses Tor paths by classic or Waterfilling weights, steers a
// real tor along them, and compares the schemes. Run "waterfill help".
//
// Each command has one file here, with its help and its flags. A body that outgrows
// that file is the type Command of the package under internal that bears its name.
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

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/protect"
)

func main() {
	protect.ServeIfWorker()
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once.
	context.AfterFunc(ctx, stop)
	os.Exit(run(ctx, os.Args[1:], os.Stdin, os.Stdout, os.Stderr))
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:           "waterfill",
		Short:         "Choose Tor paths by classic or Waterfilling weights",
		SilenceErrors: true,
		SilenceUsage:  true,
	}
	root.AddCommand(
		newProtect(), newProxy(), newStatus(), newNewIdentity(), newPreselect(), newGuards(),
		newPaths(), newInspect(), newAnnotate(), newAnalyze(), newRelays(), newSimulate(),
		newDemo(), newTestnet(), newCoexist(), newVersion(), newManual(),
	)
	for _, cmd := range root.Commands() {
		cli.SpellAlike(cmd)
	}
	return root
}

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
	cmd, err := root.ExecuteContextC(cli.WithWarningLog(ctx))
	if err == nil {
		return 0
	}
	if errors.Is(err, cli.ErrReported) {
		return 1
	}
	fmt.Fprintln(stderr, "waterfill:", err)
	if _, misused := errors.AsType[cli.UsageError](err); misused || !started {
		fmt.Fprintf(stderr, "Run '%s --help' for usage.\n", cmd.CommandPath())
		return 2
	}
	return 1
}

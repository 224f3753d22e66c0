package main

import (
	"fmt"
	"testing"

	"github.com/spf13/pflag"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/testkit/promises"
)

func TestCommandLineIsRecorded(t *testing.T) {
	var lines []string
	for _, cmd := range visibleCommands(newRoot()) {
		lines = append(lines, cmd.Name())
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			lines = append(lines, fmt.Sprintf("%s --%s", cmd.Name(), f.Name))
			if f.Shorthand != "" {
				lines = append(lines, fmt.Sprintf("%s -%s", cmd.Name(), f.Shorthand))
			}
		})
	}
	for _, name := range cli.SchemeNames() {
		lines = append(lines, "--selector "+name)
	}
	promises.Check(t, "command.txt", lines)
}

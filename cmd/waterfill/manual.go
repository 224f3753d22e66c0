package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
)

// newManual is for scripts/deb.sh. The pages are made from the help, so the two agree.
func newManual() *cobra.Command {
	return &cobra.Command{
		Use:    "__manual FOLDER DATE",
		Short:  "Write the manual pages",
		Hidden: true,
		Args:   cobra.ExactArgs(2),
		RunE: func(cmd *cobra.Command, args []string) error {
			for _, c := range append(visibleCommands(cmd.Root()), cmd.Root()) {
				if err := os.WriteFile(filepath.Join(args[0], pageName(c)+".1"), []byte(manualPage(c, args[1])), 0o644); err != nil {
					return err
				}
			}
			return nil
		},
	}
}

func visibleCommands(parent *cobra.Command) (commands []*cobra.Command) {
	for _, c := range parent.Commands() {
		if c.IsAvailableCommand() {
			commands = append(commands, c)
		}
	}
	return commands
}

func pageName(c *cobra.Command) string { return strings.ReplaceAll(c.CommandPath(), " ", "-") }

// manualPage returns a command's help in the macros of man(7).
func manualPage(c *cobra.Command, date string) string {
	var page strings.Builder
	fmt.Fprintf(&page, ".TH %s 1 %s waterfill\n.nh\n.ad l\n", strings.ToUpper(pageName(c)), date)
	fmt.Fprintf(&page, ".SH NAME\n%s \\- %s\n", pageName(c), roff(c.Short))
	fmt.Fprintf(&page, ".SH SYNOPSIS\n%s\n", roff(c.UseLine()))
	if c.Long != "" {
		page.WriteString(".SH DESCRIPTION\n" + paragraphs(c.Long))
	}
	if c.HasAvailableLocalFlags() {
		page.WriteString(".SH OPTIONS\n")
	}
	c.LocalFlags().VisitAll(func(f *pflag.Flag) {
		value, usage := pflag.UnquoteUsage(f)
		name := "--" + f.Name
		if f.Shorthand != "" {
			name = "-" + f.Shorthand + ", " + name
		}
		switch {
		case f.Name == "state-dir" && f.DefValue != "": // which is that of whoever builds the page
			usage += " (default: $STATE_DIRECTORY, $XDG_STATE_HOME/waterfill or ~/.local/state/waterfill)"
		case f.DefValue != "" && f.DefValue != "0" && f.DefValue != "false" && f.DefValue != "[]":
			usage += " (default: " + f.DefValue + ")"
		}
		fmt.Fprintf(&page, ".TP\n\\fB%s\\fR \\fI%s\\fR\n%s\n", roff(name), roff(value), roff(usage))
	})
	if c.Example != "" {
		page.WriteString(".SH EXAMPLES\n" + paragraphs(c.Example))
	}
	if c.HasParent() {
		page.WriteString(".SH SEE ALSO\n.BR waterfill (1),\n")
	} else {
		page.WriteString(".SH COMMANDS\n")
		for _, sub := range visibleCommands(c) {
			fmt.Fprintf(&page, ".TP\n.BR %s (1)\n%s\n", pageName(sub), roff(sub.Short))
		}
		page.WriteString(".SH SEE ALSO\n")
	}
	return page.String() + ".BR tor (1),\nand the manual in /usr/share/doc/waterfill.\n"
}

// paragraphs lets text flow, but starts a new line for each one that is indented.
func paragraphs(text string) string {
	var out strings.Builder
	for line := range strings.Lines(text) {
		line = strings.TrimRight(line, "\n")
		switch {
		case line == "":
			out.WriteString(".PP\n")
		case line[0] == ' ':
			out.WriteString(".br\n" + roff(line) + "\n.br\n")
		default:
			out.WriteString(roff(line) + "\n")
		}
	}
	return out.String()
}

// roff returns a line of text that holds no request and no escape, and whose hyphens can be pasted.
func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`, "~", `\(ti`, "\n", " ").Replace(text)
}

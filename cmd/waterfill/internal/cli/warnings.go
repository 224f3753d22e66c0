package cli

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// A warningLog remembers what one run of a command has warned of, so that its
// tables, pages and JSON can say the same.
type warningLog struct {
	mu sync.Mutex
	// general leaves out those about the figures of particular consensuses.
	all, general []string
}

// maxLogged bounds the log of a command that runs for months.
const maxLogged = 200

type warningLogKey struct{}

// WithWarningLog returns the context for one run of a command.
func WithWarningLog(ctx context.Context) context.Context {
	return context.WithValue(ctx, warningLogKey{}, new(warningLog))
}

func logOf(cmd *cobra.Command) *warningLog {
	if ctx := cmd.Context(); ctx != nil {
		if log, ok := ctx.Value(warningLogKey{}).(*warningLog); ok {
			return log
		}
	}
	return new(warningLog)
}

// Warnf warns of something that holds for the whole run.
func Warnf(cmd *cobra.Command, format string, args ...any) {
	warn(cmd, fmt.Sprintf(format, args...), true)
}

// warnOfFigures warns of something that may be otherwise in the next consensus.
func warnOfFigures(cmd *cobra.Command, text string) { warn(cmd, text, false) }

func warn(cmd *cobra.Command, text string, general bool) {
	text = render.Printable(text)
	PrintWarning(cmd, text)
	log := logOf(cmd)
	log.mu.Lock()
	defer log.mu.Unlock()
	switch {
	case len(log.all) > maxLogged:
		return
	case len(log.all) == maxLogged:
		text, general = "further warnings are on standard error alone", true
	}
	if log.all = append(log.all, text); general {
		log.general = append(log.general, text)
	}
}

// WarningPrefix begins each warning.
const WarningPrefix = "waterfill: warning: "

// PrintWarning writes to standard error alone.
func PrintWarning(cmd *cobra.Command, text string) {
	stderr := cmd.ErrOrStderr()
	if IsTerminal(stderr) {
		fmt.Fprint(stderr, "\r\x1b[K") // a progress bar may hold the line
	}
	fmt.Fprintln(stderr, WarningPrefix+text)
}

// Warnings returns those given so far. It is never nil, so that JSON has a list.
func Warnings(cmd *cobra.Command) []string {
	log := logOf(cmd)
	log.mu.Lock()
	defer log.mu.Unlock()
	return append([]string{}, log.all...)
}

// GeneralWarnings is [Warnings] less those about particular consensuses.
func GeneralWarnings(cmd *cobra.Command) []string {
	log := logOf(cmd)
	log.mu.Lock()
	defer log.mu.Unlock()
	return append([]string{}, log.general...)
}

// WarningsForTable returns those that a table must repeat, because it goes to a
// file or a pipe, where standard error will not be beside it.
func WarningsForTable(cmd *cobra.Command) []string {
	if IsTerminal(cmd.OutOrStdout()) {
		return nil
	}
	return Warnings(cmd)
}

// WriteTable prints a table, and the warnings below it.
func WriteTable(cmd *cobra.Command, write func(io.Writer) error) error {
	if err := write(cmd.OutOrStdout()); err != nil {
		return err
	}
	var out strings.Builder
	for i, text := range WarningsForTable(cmd) {
		if i == 0 {
			out.WriteString("\n")
		}
		out.WriteString(render.Wrap("Warning: " + text + "."))
	}
	_, err := io.WriteString(cmd.OutOrStdout(), out.String())
	return err
}

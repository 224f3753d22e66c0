package status

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// check prints one line, which names no guard.
func (c *Command) check(cmd *cobra.Command) error {
	status, err := proxysock.Ask(cmd.Context(), c.StateDir, proxysock.Status)
	if err != nil {
		status = circuit.Status{Waiting: err.Error()}
	}
	v, line := judge(status)
	if c.JSON {
		err = cli.WriteJSON(cmd.OutOrStdout(), v)
	} else {
		_, err = fmt.Fprintln(cmd.OutOrStdout(), render.Escaped(line))
	}
	if err == nil && !v.Protected {
		return cli.ErrReported
	}
	return err
}

// judge gives the verdict on a whole proxy. No date can fail it, since a proxy renews its own guards.
func judge(s circuit.Status) (v circuit.Verdict, line string) {
	switch {
	case !s.Ready:
		return circuit.Verdict{Scheme: s.Weights.Name, Reason: s.Waiting}, "NOT ready: " + s.Waiting + "."
	case s.Weights.Name == "":
		v = circuit.Verdict{Reason: "the proxy leaves paths and guards to tor"}
	case s.Verdict == circuit.Verdict{} && s.Weights.Name == "abwrs":
		return circuit.Verdict{Protected: true, Scheme: "abwrs"}, "Ready, but only with abwrs: those are the classic weights, which any tor uses."
	case s.Verdict == circuit.Verdict{}:
		return circuit.Verdict{Protected: true, Scheme: s.Weights.Name}, "Ready: paths are drawn by " + s.Weights.Name + "."
	default:
		v = s.Verdict
	}
	return v, render.VerdictLine(v)
}

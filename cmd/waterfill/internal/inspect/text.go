package inspect

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

func (r inspection) writeText(w io.Writer, now time.Time) error {
	t := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	if r.inspectedConsensus != nil {
		r.writeSummary(t, now)
	}
	fmt.Fprintf(t, "Input holds\t%s\n", r.Found)
	if r.inspectedConsensus != nil {
		r.writeSignatures(t)
	}
	return t.Flush()
}

func (c *inspectedConsensus) writeSummary(w io.Writer, now time.Time) {
	state := "current"
	if now.After(c.ValidUntil) {
		state = "expired"
	} else if now.Before(c.ValidAfter) {
		state = "not yet valid"
	}
	var flags, weights []string
	for _, flag := range []string{"Guard", "Exit", "BadExit", "Fast", "Stable"} {
		flags = append(flags, render.Number(float64(c.Flags[flag]), 0)+" "+flag)
	}
	for _, key := range []string{"Wgg", "Wmg", "Wee", "Wme", "Wgd", "Wmd", "Wed"} {
		if value, ok := c.Weights[key]; ok {
			weights = append(weights, fmt.Sprintf("%s=%d", key, value))
		}
	}
	if weights == nil {
		weights = []string{"none"}
	}
	switched := "UseWaterfilling is not set"
	if value, ok := c.Params["UseWaterfilling"]; ok {
		switched = fmt.Sprint("UseWaterfilling=", value)
	}
	fmt.Fprintf(w, "File\t%s\n", render.Printable(c.File))
	fmt.Fprintf(w, "Consensus\t%s flavour, method %d\n", c.Flavor, c.Method)
	fmt.Fprintf(w, "Valid\t%s to %s UTC (%s)\n", c.ValidAfter.Format(time.DateTime), c.ValidUntil.Format(time.DateTime), state)
	fmt.Fprintf(w, "Relays\t%s (%s)\n", render.Number(float64(c.Relays), 0), strings.Join(flags, ", "))
	fmt.Fprintf(w, "Described\t%s (%s)\n", render.Number(float64(c.Described), 0), render.Percent(float64(c.Described)/float64(max(c.Relays, 1)), 1))
	fmt.Fprintf(w, "Weights\t%s\n", strings.Join(weights, " "))
	fmt.Fprintf(w, "Waterfilling\t%s; %s with published weights\n", switched, render.Counted(c.PublishedWeights, "relay", "relays"))
}

func (c *inspectedConsensus) writeSignatures(w io.Writer) {
	verdict := "NOT verified"
	if c.Verified {
		verdict = "verified"
	}
	fmt.Fprintf(w, "Signatures\t%s: %d good, %d needed, as of %s UTC\n\n", verdict, c.GoodSignatures, c.NeededSignatures, c.VerifiedAt.Format(time.DateTime))
	for _, s := range c.Signatures {
		fmt.Fprintf(w, "  %s\t%s\t%s\n", render.Printable(s.Nickname), s.Identity, s.Status)
	}
	if hint := c.hint(); !c.Verified && hint != "" {
		fmt.Fprint(w, "\n", render.Wrap("Too few signatures count"+hint+"."))
	}
}

func (n inventory) String() string {
	var parts []string
	add := func(n int, one, many string) {
		if n > 0 {
			parts = append(parts, render.Counted(n, one, many))
		}
	}
	add(n.Consensuses, "consensus", "consensuses")
	add(n.Microdescriptors, "microdescriptor", "microdescriptors")
	add(n.ServerDescriptors, "server descriptor", "server descriptors")
	add(n.Certificates, "key certificate", "key certificates")
	add(n.Skipped, "unreadable document", "unreadable documents")
	return strings.Join(parts, ", ")
}

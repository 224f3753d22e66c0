package status

import (
	"cmp"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// A sheet is aligned columns of text, which may come from tor or from applications.
type sheet struct{ *tabwriter.Writer }

func (s sheet) row(cells ...string) {
	for i := range cells {
		cells[i] = render.Escaped(cells[i])
	}
	fmt.Fprintln(s, strings.Join(cells, "\t"))
}

func (s sheet) heading(format string, args ...any) { fmt.Fprintf(s, "\n"+format+"\n", args...) }

func writeStatus(w io.Writer, s circuit.Status, now time.Time) error {
	out := sheet{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	if s.Ready {
		out.row("Proxy", "ready on "+cmp.Or(s.Tor.SocksAddr, "no SocksPort"))
	} else {
		out.row("Proxy", "NOT ready: "+s.Waiting)
	}
	out.row("Tor", describeTor(s.Tor))
	out.row("Consensus", describeConsensus(s.Consensus))
	switch w := s.Weights; {
	case w.Name != "":
		out.row("Weights", w.Name+": "+w.Reason)
	case s.Ready:
		out.row("Weights", "tor's own: it is not steered")
	default:
		out.row("Weights", "none yet")
	}
	if s.Verdict != (circuit.Verdict{}) {
		out.row("Verdict", render.VerdictLine(s.Verdict))
	}
	if s.Verdict.Command != "" {
		out.row("", "To mend that, stop the proxy and run: "+s.Verdict.Command)
	}
	out.guards(s.Guards)
	out.circuits(s.Circuits, s.Unattached)
	if len(s.Failures) == 0 {
		out.heading("No failures in the last hour")
	} else {
		out.heading("Recent failures")
	}
	for _, f := range s.Failures {
		out.row("", plural(f.Count, string(f.Kind)), fmt.Sprintf("%v ago", max(0, now.Sub(f.Last)).Round(time.Second)), f.Cause)
	}
	return out.Flush()
}

func plural(n int, noun string) string { return render.Counted(n, noun, noun+"s") }

func describeTor(t circuit.TorStatus) string {
	facts := []string{"not connected"}
	if t.Connected {
		facts[0] = "version " + t.Version
	}
	if t.Phase != "" {
		facts = append(facts, fmt.Sprintf("at %d%% (%s)", t.Bootstrap, t.Phase))
	}
	if t.Problem != "" {
		facts = append(facts, fmt.Sprintf("reports %q", t.Problem))
	}
	if t.Idle {
		facts = append(facts, "idle")
	}
	return strings.Join(facts, ", ")
}

func describeConsensus(c circuit.ConsensusStatus) string {
	if c.ValidAfter.IsZero() {
		return "none yet"
	}
	return fmt.Sprintf("valid from %s to %s; %s of %s described, which is %d%% of paths (%.0f%% needed)",
		c.ValidAfter.UTC().Format(time.DateTime), c.ValidUntil.UTC().Format(time.DateTime+" MST"),
		render.Number(float64(c.Described), 0), plural(c.Relays, "relay"), int(100*c.Coverage), 100*c.CoverageNeeded)
}

// marks joins the words that apply.
type marks []string

func (m *marks) add(applies bool, word string) {
	if applies {
		*m = append(*m, word)
	}
}

func (m marks) String() string { return strings.Join(m, ", ") }

// guards leaves out the reserves that have never been needed.
func (s sheet) guards(guards []circuit.GuardStatus) {
	s.heading("%s", plural(len(guards), "guard"))
	reserves := 0
	for _, g := range guards {
		var m marks
		m.add(g.Primary, "primary")
		m.add(g.Confirmed, "confirmed")
		m.add(g.Unreachable, "UNREACHABLE")
		m.add(g.Attempts > 0, fmt.Sprintf("%d of %s held", g.Successes, plural(g.Attempts, "circuit")))
		if len(m) == 0 {
			reserves++
		} else {
			s.row("", g.Identity.String(), cmp.Or(g.Nickname, "-"), m.String())
		}
	}
	if reserves > 0 {
		s.row("", fmt.Sprintf("and %d in reserve", reserves))
	}
}

func (s sheet) circuits(circuits []circuit.Circuit, unattached []circuit.StreamStatus) {
	s.heading("%s", plural(len(circuits), "circuit"))
	for _, c := range circuits {
		var hops []string
		for _, hop := range c.Path {
			hops = append(hops, cmp.Or(hop.Nickname, hop.Identity.String()))
		}
		var m marks
		if c.Built && len(c.Path) == 1 {
			c.Purpose = "directory"
		}
		m.add(c.Steered, "steered")
		m.add(!c.Steered, "tor's "+strings.ToLower(c.Purpose))
		m.add(!c.Built, "building")
		m.add(c.Spare, "spare")
		m.add(c.Retired, "retired")
		m.add(len(c.Streams) > 0, describeStreams(c.Streams))
		s.row("", fmt.Sprint(c.ID), cmp.Or(strings.Join(hops, " > "), "-"), m.String())
	}
	if len(unattached) > 0 {
		s.heading("Waiting for a circuit: %s", render.Escaped(describeStreams(unattached)))
	}
}

func describeStreams(streams []circuit.StreamStatus) string {
	const shown = 8
	text := plural(len(streams), "stream")
	for i, s := range streams {
		switch {
		case s.Destination == "":
		case i < shown:
			text += " " + s.Destination
		default:
			return text + " …"
		}
	}
	return text
}

package demo

import (
	"cmp"
	"fmt"
	"io"
	"math"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector"
)

// A Result is what a demonstration saw.
type Result struct{ Classic, Waterfilling Trial }

// A Trial is the downloads under one selector.
type Trial struct {
	Table   *selector.Table // the weights in force when it began
	Paths   []selector.Path // one for each page that arrived
	Retries int             // downloads that failed and were repeated
}

// guards returns the relays that can be guards, largest first.
func (t Trial) guards() (guards []*selector.Relay) {
	n := t.Table.Network()
	for i := range n.Relays() {
		if r := &n.Relays()[i]; n.Eligible(r, selector.Guard, selector.Target{}) {
			guards = append(guards, r)
		}
	}
	slices.SortFunc(guards, func(a, b *selector.Relay) int {
		return cmp.Or(cmp.Compare(b.Bandwidth, a.Bandwidth), cmp.Compare(a.Nickname, b.Nickname))
	})
	return guards
}

// expected returns the chance that guard is the first hop. No guard of this
// network conflicts with an exit, so that is just its share of the weight.
func (t Trial) expected(guard *selector.Relay) float64 {
	var own, total float64
	for _, r := range t.guards() {
		w := t.Table.Weights().Relays[r.Index][selector.Guard]
		if total += w; r.Identity == guard.Identity {
			own = w
		}
	}
	return own / total
}

// observed returns the share of the paths that had r in a position. The paths
// span several consensuses, so relays are compared by identity.
func (t Trial) observed(r *selector.Relay, pos selector.Position) float64 {
	count := 0
	for _, p := range t.Paths {
		if hops := [...]*selector.Relay{p.Guard, p.Middle, p.Exit}; hops[pos].Identity == r.Identity {
			count++
		}
	}
	return float64(count) / float64(len(t.Paths))
}

// WriteText writes each guard's share under each selector, and what that means.
func (r *Result) WriteText(w io.Writer) error {
	classic, filled := r.Classic, r.Waterfilling
	percent := func(x float64) string { return render.Percent(x, 1) }
	table := render.Table{Header: []string{"guard", "bandwidth", "abwrs expected", "observed", "wf expected", "observed"}}
	for _, g := range classic.guards() {
		table.Add(g.Nickname, render.Number(float64(g.Bandwidth), 0),
			percent(classic.expected(g)), percent(classic.observed(g, selector.Guard)),
			percent(filled.expected(g)), percent(filled.observed(g, selector.Guard)))
	}

	var b strings.Builder
	fmt.Fprintf(&b, "Each guard's share of %d downloads under classic weights (abwrs),\n", len(classic.Paths))
	fmt.Fprintf(&b, "and of %d under Waterfilling (wf):\n\n", len(filled.Paths))
	if err := table.WriteText(&b); err != nil {
		return err
	}
	giant := classic.guards()[0]
	fmt.Fprintf(&b, `
A guard sees who its clients are. Classic weights send %[2]s of them to %[1]s.
Waterfilling takes at most %[3]s of any relay's bandwidth for the guard
position (the water level), and so sends only %[4]s. The rest of %[1]s serves
in the middle, where it sees neither the client nor the site: it was the
middle of %[5]s of the downloads under wf, and of %[6]s under abwrs.

Observed shares stray from the expected ones by chance, seldom by over %.0[7]f points.

That is the paper's scheme, which on the public network favours large operators.
For a client of your own, use --selector wf-trim.
`,
		giant.Nickname, render.Percent(classic.expected(giant), 0),
		render.Number(filled.Table.Weights().Levels[selector.PoolG], 0), render.Percent(filled.expected(giant), 0),
		render.Percent(filled.observed(giant, selector.Middle), 0), render.Percent(classic.observed(giant, selector.Middle), 0),
		// Two standard deviations of an even share, which has the most.
		math.Ceil(100/math.Sqrt(float64(len(classic.Paths)))))
	if retries := classic.Retries + filled.Retries; retries > 0 {
		fmt.Fprintf(&b, "Downloads that failed and were repeated: %d.\n", retries)
	}
	_, err := io.WriteString(w, b.String())
	return err
}

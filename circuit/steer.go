package circuit

import (
	"context"
	"net"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/selector"
)

// A steering is how much of tor's choosing we do.
type steering uint8

const (
	steerPaths   steering = iota
	steerGuards           // tor builds the circuits
	steerNothing          // and chooses their guards, as a baseline
)

// torBuilds reports whether tor builds the circuits and attaches the streams.
func (s steering) torBuilds() bool { return s != steerPaths }

// A steerer is what differs between the two ways of steering:
//
//	steerpaths*.go   we choose every hop, by way of the pool and the router
//	steerguards*.go  we choose the guards, and watch where tor's circuits begin
type steerer interface {
	// giveGuards runs before our own tor starts, and checkGuards at each refresh.
	// Both may wait. If checkGuards fails with [errRenew], tor is restarted.
	giveGuards(context.Context) error
	checkGuards(context.Context, *control.Conn, *config, news) error

	// The rest run under the Manager's lock.

	// joined is for a new connection, and takeStock for what tor then lists.
	joined()
	takeStock(circuits []control.Circuit, streams string)
	onCircuit(control.Circuit)
	onStream(e control.Stream, garbled error)
	// expect prepares for the stream of a dial that is connected to tor from local.
	// It returns the SOCKS password to use, or "" if any will do.
	expect(d *Dialer, call *dial, local net.Addr, host string, port uint16) (password string, err error)
	// describeGuards fills in part of a Status. It is given tor's sample if tor builds the circuits.
	describeGuards(*Status, []torGuard)
}

// A torGuard is a member of the sample that a running tor is using.
type torGuard struct {
	guardsample.Guard // without its dates, which tor does not give
	down              bool
}

func torsSample(ctx context.Context, conn *control.Conn) (sample []torGuard, err error) {
	text, err := conn.GetInfo(ctx, "entry-guards")
	for line := range strings.Lines(text) {
		// The words are those of getinfo_helper_format_single_entry_guard.
		name, status, _ := strings.Cut(strings.TrimSpace(line), " ")
		if id, err := control.ParseRelay(name); err == nil {
			g := guardsample.Guard{Identity: id, Confirmed: status != "never-connected"}
			sample = append(sample, torGuard{g, strings.HasPrefix(status, "down")})
		}
	}
	return sample, err
}

// withSchemes returns a running tor's sample, with the scheme of each guard that we drew.
func withSchemes(sample []torGuard, drawn []guardsample.Guard) []guardsample.Guard {
	guards := make([]guardsample.Guard, len(sample))
	for i, g := range sample {
		guards[i] = g.Guard
		if j := guardsample.Index(drawn, g.Identity); j >= 0 {
			guards[i].Scheme = drawn[j].Scheme
		}
	}
	return guards
}

// appendOurs appends those of a tor's stored guards that a selector drew.
func appendOurs(ours, stored []guardsample.Guard) []guardsample.Guard {
	for _, g := range stored {
		if g.Ours() {
			ours = append(ours, g)
		}
	}
	return ours
}

// describeTor returns what decides, beside its sample, which guards the running tor picks.
func (m *Manager) describeTor(n *selector.Network, c *config) guardsample.Tor {
	return preselect.Describe(n, c.guards, m.opts.clock.wall(), func(r *selector.Relay) bool {
		// One that only lacks its descriptor keeps its place (guard-spec 4.12).
		return r.Descriptor == nil || n.Eligible(r, selector.Guard, firstTarget)
	})
}

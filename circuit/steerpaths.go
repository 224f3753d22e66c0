package circuit

import (
	"context"
	"net"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/pathbias"
)

// A pathSteerer chooses every hop. The pool builds its circuits, and the router gives them streams.
type pathSteerer struct {
	m      *Manager
	sharer sharer
}

func newPathSteerer(m *Manager) *pathSteerer {
	m.router.add(m.main)
	return &pathSteerer{m: m, sharer: sharer{m: m}}
}

// giveGuards gives tor's own circuits the guards of the steered ones.
func (p *pathSteerer) giveGuards(ctx context.Context) error {
	if p.m.main.lasting() == nil {
		return nil
	}
	_, err := p.m.preselect(ctx, p.m.preselection())
	if ctx.Err() != nil {
		return err
	}
	p.sharer.notGiven = err // steered paths do not depend on it
	return nil
}

func (p *pathSteerer) checkGuards(ctx context.Context, conn *control.Conn, c *config, n news) error {
	main := p.m.main
	guards, table := main.lasting(), main.selector.Table()
	// With bridges tor has no other first hops anyway.
	if n.lacking == nil && guards != nil && table != nil && main.err == nil && !c.rules.UseBridges {
		return p.sharer.share(ctx, conn, c, guards, table)
	}
	return nil
}

func (p *pathSteerer) joined() { p.sharer.forget() }

func (p *pathSteerer) takeStock(circuits []control.Circuit, streams string) {
	p.m.pool.takeStock(circuits)
	p.m.router.takeStock(streams)
}

func (p *pathSteerer) onCircuit(c control.Circuit) { p.m.pool.onCircuit(c) }

func (p *pathSteerer) onStream(e control.Stream, garbled error) {
	m := p.m
	m.router.onStream(e, garbled)
	// Tor may have the missing documents by now, or need waking to fetch them.
	if e.Status == control.ControllerWait && (!m.ready() || m.outlook.incomplete && m.opts.clock.now().since(m.outlook.refreshed) > busyPoll) {
		m.requestRefresh()
	}
}

func (p *pathSteerer) expect(d *Dialer, call *dial, local net.Addr, _ string, _ uint16) (string, error) {
	return d.label(call, local), nil
}

func (p *pathSteerer) describeGuards(s *Status, _ []torGuard) {
	main := p.m.main
	for _, g := range main.sample() {
		count := main.bias.Count(g.Identity, pathbias.Build)
		s.Guards = append(s.Guards, GuardStatus{
			Hop: Hop{g.Identity, g.Nickname}, Primary: g.Primary, Confirmed: !g.ConfirmedOn.IsZero(), Unreachable: g.Unreachable,
			Attempts: int(count.Attempts), Successes: int(count.Successes),
		})
	}
}

package circuit

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// refresh brings the Manager up to date with tor's settings and directory. It
// reports whether tor is likely to have more soon.
func (m *Manager) refresh(ctx context.Context, conn *control.Conn) (expectMore bool, err error) {
	s, err := m.lease.hold(ctx, conn)
	if err != nil {
		return false, err
	}
	// Only this goroutine writes the outlook's config and network.
	c, old := s.config, m.outlook.config
	for _, text := range c.warnings {
		m.warnOnce(text)
	}
	if old == nil || old.rulesText != c.rulesText || m.follower.directory.Directory == nil && m.outlook.network != nil {
		m.dropNetwork(c)
		m.follower.rulesChanged()
	}
	socksAddr, err := m.findSocksPort(ctx, conn)
	if err != nil {
		return false, err
	}
	mappings, err := conn.GetInfo(ctx, "address-mappings/all")
	if err != nil {
		return false, err
	}
	news, err := m.follower.update(ctx, conn, c)
	if err != nil {
		return false, err
	}
	if news.network != nil {
		m.install(news.network)
	}

	m.mu.Lock()
	wanted := !c.offline && (!m.follower.greeted || m.awaiting > 0 || len(m.router.queue) > 0)
	m.mu.Unlock()
	// A tor that builds the circuits looks after its own directory, unless we are waiting for it.
	nudge, err := m.follower.nudge(ctx, conn, news, wanted && (!c.steering.torBuilds() || news.lacking != nil))
	if err == nil {
		err = m.steerer.checkGuards(ctx, conn, c, news)
	}
	if err != nil {
		return false, err
	}

	m.mu.Lock()
	defer m.unlock()
	m.waker.start(m, conn, nudge)
	if socksAddr != m.socksAddr {
		m.socksAddr, m.router.sources = socksAddr, sourceUnknown
	}
	m.router.mapsAddresses = m.router.mapsAddresses || c.mapsAddresses || len(parseMappings(mappings)) > 0
	m.follower.greeted = m.follower.greeted || wanted
	m.outlook.refreshed, m.outlook.config = m.opts.clock.now(), c
	m.outlook.incomplete, m.outlook.patientUntil, m.outlook.consensus = news.incomplete, news.patientUntil, m.follower.consensus
	if news.network != nil {
		m.noteDeadEnd(m.follower.deadEnd)
	}
	switch {
	case m.lease.outdated(s) || m.Err() != nil:
		m.setPaused(errReconfiguring)
	case c.offline:
		m.setPaused(errOffline)
	default:
		m.setPaused(news.lacking)
	}
	m.pool.predict()
	return wanted && (news.lacking != nil || news.incomplete) || m.outlook.refreshed.before(news.patientUntil), nil
}

// noteDeadEnd takes the reason why the network has no path, or nil. At the start it
// is for Ready to report an option, and later for the log.
func (m *Manager) noteDeadEnd(err error) {
	o := &m.outlook
	if o.atFault, _ = errors.AsType[*OptionError](err); err != nil && !o.deadEnd && (!o.hopeless() || m.pool.health.built) {
		m.log.Warn("every stream to an exit will be refused", "error", err)
	}
	o.deadEnd = err != nil
}

// findSocksPort returns the address of tor's first SocksPort, or "".
func (m *Manager) findSocksPort(ctx context.Context, conn *control.Conn) (string, error) {
	addrs, err := conn.Listeners(ctx, "socks")
	if err != nil || len(addrs) == 0 {
		return "", err
	}
	// A port on every address of tor's machine is where its control port is.
	if a, err := netip.ParseAddrPort(addrs[0]); err == nil && a.Addr().IsUnspecified() {
		host := "127.0.0.1"
		if network, address := control.SplitAddr(m.controlAddr); network == "tcp" {
			host, _, _ = net.SplitHostPort(address) // it has been dialled
		} else if a.Addr().Is6() {
			host = "::1"
		}
		return net.JoinHostPort(host, fmt.Sprint(a.Port())), nil
	}
	return addrs[0], nil
}

// dropNetwork ends the use of the network and circuits made under other rules,
// or for a tor that may have restarted.
func (m *Manager) dropNetwork(c *config) {
	m.weighing.Lock()
	defer m.weighing.Unlock()
	m.mu.Lock()
	defer m.unlock()
	m.outlook.network, m.outlook.config = nil, c
	m.setPaused(errReconfiguring)
	m.pool.retireIf(func(*circuit) bool { return true })
	m.pool.uplink.reset() // tor refuses a guard that its new options bar just as one with no route
	for _, l := range m.pool.lanes {
		l.configureGuards(c.guards)
	}
}

// install gives every selector a network. Streams flow while they weigh it.
func (m *Manager) install(network *selector.Network) {
	m.weighing.Lock()
	defer m.weighing.Unlock()
	m.mu.Lock()
	lanes := slices.Clone(m.pool.lanes)
	m.outlook.installing = true
	m.mu.Unlock()
	errs := make([]error, len(lanes))
	for i, l := range lanes {
		errs[i] = l.selector.Update(network)
	}
	m.mu.Lock()
	defer m.unlock()
	m.outlook.network, m.outlook.installing = network, false
	for i, l := range lanes {
		m.pool.weighed(l, errs[i])
	}
}

package circuit

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"net"
	"net/netip"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// descriptorGrace is how long after a new consensus a stream with no path
// waits for descriptors that are missing, rather than fail.
const descriptorGrace = 15 * time.Second

// More reasons for a pause.
var (
	errNoConsensus   = fmt.Errorf("%w: %w", ErrNotReady, selector.ErrNoNetwork)
	errNoDescriptors = fmt.Errorf("%w: it has too few relay descriptors", ErrNotReady)
	errNoBridge      = fmt.Errorf("%w: it has reached none of its bridges", ErrNotReady)
)

// refresh brings the Manager up to date with tor's settings and directory. It
// reports whether tor is likely to have more soon.
func (m *Manager) refresh(ctx context.Context, conn *control.Conn) (expectMore bool, err error) {
	m.mu.Lock()
	edits, old := m.edits, m.config
	m.mu.Unlock()
	s, err := m.steer(ctx, conn)
	if err != nil {
		return false, err
	}
	c, dir := s.config, &m.directory
	if old == nil || old.rulesText != c.rulesText || dir.Directory == nil && m.network != nil {
		m.dropNetwork(c)
		dir.fresh = true
	}
	socksAddr, err := m.findSocksPort(ctx, conn)
	if err != nil {
		return false, err
	}
	mappings, err := conn.GetInfo(ctx, "address-mappings/all")
	if err != nil {
		return false, err
	}
	version := dir.version
	if err := dir.update(ctx, conn, c); err != nil {
		return false, err
	}
	if dir.unreadable != nil && dir.version != version {
		m.log.Error("passing over a consensus", "error", dir.unreadable)
	}
	paused, err := m.updateNetwork(ctx, conn, c)
	if err != nil {
		return false, err
	}
	if err := m.pin(ctx, conn, s); err != nil {
		return false, err
	}

	m.mu.Lock()
	defer m.unlock()
	if socksAddr != m.socksAddr {
		m.sources = sourceUnknown
	}
	m.config, m.socksAddr, m.patientUntil = c, socksAddr, time.Time{}
	m.mapsAddresses = m.mapsAddresses || c.mapsAddresses || len(parseMappings(mappings)) > 0
	if dir.Directory != nil && !dir.complete() {
		m.patientUntil = dir.arrived.Add(descriptorGrace)
	}
	switch {
	case m.edits != edits || m.Err() != nil:
		paused = errReconfiguring
	case c.offline:
		paused = errOffline
	}
	m.setPaused(paused)
	m.predict()
	return !c.offline && (paused != nil || time.Now().Before(m.patientUntil)), nil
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
	m.network, m.config = nil, c
	m.setPaused(errReconfiguring)
	for _, d := range m.dialers {
		d.configureGuards(c.guards)
		for _, circ := range slices.Clone(d.circuits) {
			m.retire(circ)
		}
	}
}

// updateNetwork puts the directory in force if it is new and has enough
// descriptors. Until then the previous one serves. It returns why there is no
// network, if there is none.
func (m *Manager) updateNetwork(ctx context.Context, conn *control.Conn, c *config) (paused, err error) {
	dir := &m.directory
	if dir.Directory == nil {
		return cmp.Or(dir.unreadable, errNoConsensus), nil
	}
	if !dir.fresh {
		return nil, nil
	}
	torSays, err := conn.GetInfo(ctx, "status/enough-dir-info")
	if err != nil {
		return nil, err
	}
	switch {
	case c.rules.UseBridges && !slices.ContainsFunc(dir.bridges, func(b selector.Bridge) bool { return b.Descriptor != nil }):
		paused = errNoBridge
	case torSays != "1" && !dir.enough(c):
		paused = errNoDescriptors
	}
	if paused != nil {
		if m.network != nil { // only this goroutine writes it
			paused = nil
		}
		return paused, nil
	}
	rules := c.rules
	rules.Bridges = dir.bridges
	if c.countries != "" {
		if rules.Country, err = dir.countries(ctx, conn, c.countries); err != nil {
			return nil, err
		}
	}
	network, err := selector.NewNetwork(dir.Directory, rules)
	if err != nil {
		return nil, err
	}
	m.install(network)
	dir.fresh = false
	return nil, nil
}

// install gives every selector a network. Streams flow while they weigh it.
func (m *Manager) install(network *selector.Network) {
	m.weighing.Lock()
	defer m.weighing.Unlock()
	m.mu.Lock()
	dialers := slices.Collect(maps.Values(m.dialers))
	m.installing = true
	m.mu.Unlock()
	errs := make([]error, len(dialers))
	for i, d := range dialers {
		errs[i] = d.selector.Update(network)
	}
	m.mu.Lock()
	defer m.unlock()
	m.network, m.installing = network, false
	for i, d := range dialers {
		d.weighed(errs[i])
	}
}

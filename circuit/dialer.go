package circuit

import (
	"crypto/rand"
	"errors"

	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/selector"
)

// userPrefix begins the SOCKS user name of every dialer. A stream that names a
// dialer that is gone is refused, rather than given to another selector.
const userPrefix = "waterfill-dialer-"

// A Dialer makes connections on circuits of its own, which its selector
// chooses. It is safe for concurrent use, and satisfies the Dialer and
// ContextDialer interfaces of golang.org/x/net/proxy, as a [Manager] does.
type Dialer struct {
	*lane
	m      *Manager
	onPath func(Stream)
	user   string
	// closeFiles saves and unlocks a state directory that is the Dialer's own.
	closeFiles func() error

	// The Manager's lock guards the rest.
	closed    error
	identity  int
	dialCount int
	dials     map[string]*dial // by their keys
}

// newDialer opens the guards that o names. The Dialer is not yet in use.
func (m *Manager) newDialer(sel selector.Selector, o options) (*Dialer, error) {
	if sel == nil {
		return nil, errNoSelector
	}
	l := &lane{selector: sel, guards: o.guards, rand: m.opts.rand}
	d := &Dialer{lane: l, m: m, onPath: o.onPath, user: userPrefix + rand.Text(), dials: make(map[string]*dial)}
	d.closeFiles = func() error { return nil }
	switch {
	case o.guards == nil:
		// Guards are picked under the Manager's lock, which must not wait for a disk.
		guards, err := selector.OpenGuards(o.stateDir, selector.GuardLogger(m.log.urgent), selector.SaveInBackground())
		if err != nil {
			return nil, err
		}
		l.guards = guards
		l.bias = pathbias.Open(o.stateDir, func(err error) { m.log.urgent.Warn("path-bias counts are not being saved", "error", err) })
		d.closeFiles = func() error {
			l.bias.Close()
			return guards.Close()
		}
	case l.lasting() == nil:
	case m.main != nil && l.lasting() == m.main.lasting():
		l.bias = m.main.bias
	default:
		l.bias = new(pathbias.Book)
	}
	return d, nil
}

// NewDialer returns a Dialer that never shares a circuit with the Manager or
// with another Dialer. It takes the options [OnPath], [StateDir] and [Guards].
// Without the last two it shares the Manager's guards, which is the safer
// choice: every further set is another chance of a hostile guard.
func (m *Manager) NewDialer(sel selector.Selector, opts ...Option) (*Dialer, error) {
	o := collect(opts)
	switch {
	case o.forManager || o.forStart || o.replace:
		return nil, errors.New("circuit: a Dialer takes only the options OnPath, StateDir and Guards")
	case m.opts.steering.torBuilds():
		return nil, errors.New("circuit: with GuardsOnly, tor has one set of guards and builds every circuit, so there can be no further Dialer")
	}
	if o.guards == nil && o.stateDir == "" {
		o.guards = m.main.guards
	}
	m.weighing.Lock()
	defer m.weighing.Unlock()
	if err := m.Err(); err != nil {
		return nil, err
	}
	d, err := m.newDialer(sel, o)
	if err != nil {
		return nil, err
	}
	network := m.outlook.network
	if network != nil {
		if err := sel.Update(network); err != nil {
			return nil, errors.Join(err, d.closeFiles())
		}
	}
	m.mu.Lock()
	defer m.unlock()
	m.router.add(d)
	d.configureGuards(m.outlook.config.guards)
	if network != nil {
		m.pool.weighed(d.lane, nil)
	}
	m.pool.predict()
	return d, nil
}

// SocksUser returns a SOCKS user name that gives a stream to this Dialer, for
// applications that connect to [Manager.SocksAddr] themselves. Any password
// will do, and streams with different ones are isolated as tor would.
func (d *Dialer) SocksUser() string { return d.user }

// NewIdentity keeps the Dialer's later connections off the circuits of its
// earlier ones. Open connections, guards and other dialers are not affected.
func (d *Dialer) NewIdentity() {
	d.m.mu.Lock()
	defer d.m.unlock()
	d.renew()
	if d.m.opts.steering.torBuilds() {
		d.m.send("SIGNAL NEWNYM", nil) // for other applications; tor may put it off for ten seconds
	}
}

func (d *Dialer) renew() {
	d.identity++
	d.m.pool.retireIf(func(c *circuit) bool { return c.lane == d.lane && c.used() })
}

// Close fails the dials in progress, and closes the Dialer's circuits as their
// open connections end. It may be called more than once.
func (d *Dialer) Close() error { return d.shut(ErrClosed) }

func (d *Dialer) shut(reason error) error {
	d.m.mu.Lock()
	d.m.router.remove(d, reason)
	d.m.unlock()
	return d.closeFiles()
}

func (r *router) add(d *Dialer) {
	r.dialers[d.user] = d
	r.pool.add(d.lane)
}

// remove ends a Dialer's dials and waiting streams, and retires its circuits.
func (r *router) remove(d *Dialer, reason error) {
	if d.closed != nil {
		return
	}
	d.closed = reason
	delete(r.dialers, d.user)
	d.failDials(reason)
	r.refuseWaiting(reason, func(s *stream) bool { return s.dialer == d })
	r.pool.remove(d.lane)
}

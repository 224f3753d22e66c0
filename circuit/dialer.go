package circuit

import (
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/selector"
)

// userPrefix begins the SOCKS user name of every dialer. A stream that names a
// dialer that is gone is refused, rather than given to another selector.
const userPrefix = "waterfill-dialer-"

// A Dialer makes connections on circuits of its own, which its selector
// chooses. It is safe for concurrent use, and satisfies the Dialer and
// ContextDialer interfaces of golang.org/x/net/proxy, as a [Manager] does.
type Dialer struct {
	m          *Manager
	selector   selector.Selector
	guards     selector.GuardPicker
	ownsGuards bool
	onPath     func(Stream)
	user       string

	// The Manager's lock guards the rest.
	closed      error
	err         error  // why the selector has no table for the rules in force
	weights     string // the name of those in force
	guardConfig guardConfig
	identity    int
	dialCount   int
	dials       map[string]*dial // by their keys
	circuits    []*circuit       // those that may take streams
	expected    []expectation

	failures                int // circuits in a row
	restUntil, noSpareUntil time.Time
}

func newDialer(m *Manager, sel selector.Selector, o options) (*Dialer, error) {
	if sel == nil {
		return nil, errors.New("circuit: the selector is nil")
	}
	d := &Dialer{m: m, selector: sel, guards: o.guards, onPath: o.onPath, user: userPrefix + rand.Text(), dials: make(map[string]*dial)}
	if d.guards == nil && o.stateDir != "" {
		guards, err := selector.OpenGuards(o.stateDir, selector.GuardLogger(m.opts.logger))
		if err != nil {
			return nil, err
		}
		d.guards, d.ownsGuards = guards, true
	}
	d.expect(firstTarget)
	return d, nil
}

// NewDialer returns a Dialer that never shares a circuit with the Manager or
// with another Dialer. It takes the options [OnPath], [StateDir] and [Guards].
// Without the last two it shares the Manager's guards, which is the safer
// choice: every further set is another chance of a hostile guard.
func (m *Manager) NewDialer(sel selector.Selector, opts ...Option) (*Dialer, error) {
	o := collect(opts)
	if o.forManager || o.forStart {
		return nil, errors.New("circuit: a Dialer takes only the options OnPath, StateDir and Guards")
	}
	if o.guards == nil && o.stateDir == "" {
		o.guards = m.main.guards
	}
	m.weighing.Lock()
	defer m.weighing.Unlock()
	if err := m.Err(); err != nil {
		return nil, err
	}
	d, err := newDialer(m, sel, o)
	if err != nil {
		return nil, err
	}
	if m.network != nil {
		err = sel.Update(m.network)
	}
	m.mu.Lock()
	defer m.unlock()
	m.dialers[d.user] = d
	if err != nil {
		return nil, errors.Join(err, d.shut(err))
	}
	d.configureGuards(m.config.guards)
	if m.network != nil {
		d.weighed(nil)
	}
	m.predict()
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
	d.identity++
	d.retireUsed()
}

// retireUsed retires the circuits that have had a stream.
func (d *Dialer) retireUsed() {
	for _, c := range slices.Clone(d.circuits) {
		if !c.dirtySince.IsZero() {
			d.m.retire(c)
		}
	}
}

// Close fails the dials in progress, and closes the Dialer's circuits as their
// open connections end. It may be called more than once.
func (d *Dialer) Close() error {
	d.m.mu.Lock()
	defer d.m.unlock()
	return d.shut(ErrClosed)
}

func (d *Dialer) shut(reason error) error {
	m := d.m
	if m.dialers[d.user] != d {
		return nil
	}
	d.closed = reason
	delete(m.dialers, d.user)
	d.failDials(reason)
	for _, s := range m.queue {
		if s.dialer == d && s.state == streamWaiting {
			m.refuse(s, reason)
		}
	}
	for _, c := range slices.Clone(d.circuits) {
		m.retire(c)
	}
	if guards, ok := d.guards.(*selector.Guards); ok && d.ownsGuards {
		return guards.Close()
	}
	return nil
}

// configureGuards passes on the guard options that the torrc sets or stops
// setting. The others stay as the caller made them.
func (d *Dialer) configureGuards(c guardConfig) {
	guards, ok := d.guards.(*selector.Guards)
	if !ok {
		return
	}
	if c.inUse != d.guardConfig.inUse {
		guards.Configure(selector.NumEntryGuards(c.inUse))
	}
	if c.primaries != d.guardConfig.primaries {
		guards.Configure(selector.NumPrimaryGuards(c.primaries))
	}
	if c.lifetime != d.guardConfig.lifetime {
		guards.Configure(selector.GuardLifetime(c.lifetime))
	}
	d.guardConfig = c
}

// weighed takes the result of giving the selector the network in force, and
// retires the circuits that the network or the new weights rule out.
func (d *Dialer) weighed(err error) {
	m, name := d.m, d.weights
	if d.err = nil; err != nil {
		// The selector's old table may have been made under other rules.
		d.err = fmt.Errorf("weighing the consensus: %w", err)
		m.log.Error("the selector failed; its streams are refused", "error", err)
	} else if table := d.selector.Table(); table != nil && table.Weights().Name != name {
		d.weights = table.Weights().Name
		m.log.Info("weights in force", "weights", d.weights, "reason", table.Weights().Reason)
	}
	for _, c := range slices.Clone(d.circuits) {
		if d.weights != name || !m.network.Permits(c.path) {
			m.retire(c)
		}
	}
	for i := range d.expected {
		d.expected[i].hopeless = false
	}
}

// usable says why the Dialer can give no stream a circuit, if so.
func (d *Dialer) usable(now time.Time) error {
	if n := d.m.network; !n.Live(now) {
		c := n.Consensus()
		return fmt.Errorf("%w: tor's is valid from %v to %v; is the clock right?",
			selector.ErrNotLive, c.ValidAfter.Format(time.DateTime), c.ValidUntil.Format(time.DateTime+" MST"))
	}
	return d.err
}

// draw selects a path. A Selector is the caller's code and may be shared with
// another tor, so its answer is checked against this tor's rules.
func (d *Dialer) draw(req selector.Request) (selector.Path, error) {
	req.Guards = d.guards
	path, err := d.selector.Select(req)
	if err != nil {
		return selector.Path{}, err
	}
	n := d.m.network
	if path.Guard == nil || path.Middle == nil || path.Exit == nil ||
		!n.Permits(path) || !n.Carries(path, req.Target) || slices.Contains(req.AvoidExits, path.Exit.Identity) {
		path.Abandon()
		return selector.Path{}, errBadPath
	}
	return path, nil
}

var errBadPath = errors.New("the selector chose a path that tor's directory or settings do not allow")

package circuit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// A Manager wires these parts, and owns the control connection and one lock.
//
// On one goroutine, which may wait for tor:
//
//	lease     tor's settings: what we changed, and what they were
//	child     the tor that we started
//	follower  our copy of tor's directory, and when tor must be woken
//
// Under the lock, where nothing waits for tor, a disk or a log:
//
//	pool      circuits: building, spares, expiry and path bias, with a lane for each Dialer
//	uplink    the pool's way to tell a lost route from a lost guard
//	router    streams: isolation, retries, and cutting what others steer
//	waker     the lookup that wakes tor
//	health    tor's bootstrap and recent failures, to explain waits and fill a Status
//
// Its steerer works in both places, and is one of two: for whole paths, or for
// GuardsOnly, under which the pool stays idle. See steer.go.

// A Manager steers every stream of one tor. It is safe for concurrent use.
type Manager struct {
	controlAddr string
	opts        options
	log         logs
	main        *Dialer
	steerer     steerer

	ctx     context.Context // its cause is why the Manager stopped
	stop    context.CancelCauseFunc
	wake    chan struct{} // asks follow for a refresh
	done    chan struct{}
	cleanup func() // stops a tor that we started, and removes temporary files
	exitErr error  // set before done is closed

	// These may wait for tor, and run on follow's goroutine.
	child    *child // nil if tor was joined
	lease    lease
	follower follower
	// warned holds what the user has heard of tor's version and options.
	warned map[string]bool

	// weighing is held, before mu, while selectors are given a network. The
	// outlook's network is written under both.
	weighing sync.Mutex

	// These never wait. They run under mu, mostly on the connection's reader.
	mu      sync.Mutex
	outlook outlook
	pool    *pool
	router  *router
	waker   waker
	alarm   alarm // rings tick

	conn      *control.Conn // nil while tor is out of reach
	socksAddr string
	changed   chan struct{} // closed and replaced when those two or the outlook change
	awaiting  int           // calls that wait for the directory
	// newNyms are closed when tor next acts on the signal NEWNYM.
	newNyms []chan struct{}
}

// Attach joins the tor whose control port is at addr: "host:port", a port on
// loopback, or "unix:/path". One of [StateDir] and [Guards] is required. The
// context bounds only the call.
//
// From its return until [Manager.Close], all new streams of that tor are
// steered. It does not wait for tor to bootstrap: dials do, and so does
// [Manager.Ready]. If tor restarts or the connection breaks, the Manager joins
// it again. Of two Managers on one tor, the older stops with [ErrReplaced].
//
// Tor keeps its own guards for directory and onion-service circuits. Steered paths
// share them if they are as good as the selector's own, as after [Preselect].
// Otherwise there are two sets, and a warning says so.
func Attach(ctx context.Context, addr string, sel selector.Selector, opts ...Option) (*Manager, error) {
	m, err := newJoiner(sel, opts)
	if err != nil {
		return nil, err
	}
	if err := m.start(ctx, addr); err != nil {
		return nil, err
	}
	return m, nil
}

func newJoiner(sel selector.Selector, opts []Option) (*Manager, error) {
	o := collect(opts)
	if o.forStart {
		return nil, errors.New("circuit: TorBinary, Torrc, TorOption, TorLog, OnProgress and GuardsOnly are for Start alone")
	}
	return newManager(sel, o)
}

// newManager opens the guards. Its caller must go on to start or release.
func newManager(sel selector.Selector, o options) (*Manager, error) {
	if o.guards == nil && o.stateDir == "" {
		return nil, errNoGuards
	}
	if o.replace {
		return nil, errors.New("circuit: ReplaceGuards is for Preselect alone")
	}
	m := &Manager{
		opts:    o,
		log:     newLogs(o),
		wake:    make(chan struct{}, 1),
		done:    make(chan struct{}),
		cleanup: func() {},
		warned:  make(map[string]bool),
		outlook: outlook{paused: ErrNotReady},
		changed: make(chan struct{}),
	}
	m.lease.clock, m.lease.steering = o.clock, o.steering
	m.follower = follower{clock: o.clock, log: m.log}
	m.alarm.ring = m.tick
	m.pool = newPool(m, o.clock, m.log, &m.outlook, m.requestRefresh)
	m.router = newRouter(m.pool, m.Err)
	m.router.onPath, o.onPath = o.onPath, nil // the router's covers every dialer
	var err error
	if m.main, err = m.newDialer(sel, o); err != nil {
		return nil, err
	}
	m.router.main = m.main
	if o.steering.torBuilds() {
		m.steerer = newGuardSteerer(m)
	} else {
		m.steerer = newPathSteerer(m)
	}
	m.ctx, m.stop = context.WithCancelCause(context.Background())
	return m, nil
}

// start joins tor for the first time. If that fails, it releases the Manager.
func (m *Manager) start(ctx context.Context, addr string) error {
	m.controlAddr = addr
	conn, err := m.connect(ctx)
	if err != nil {
		m.stop(err)
		// What we found is what we leave, even if that is another Manager's lease.
		return errors.Join(err, m.leave(conn, m.lease.foundFree), m.release())
	}
	go func() {
		defer close(m.done)
		conn := m.follow(conn)
		// After a failure tor stays as it is, holding new streams: giving it its
		// settings back would send them along its own paths.
		clean := errors.Is(m.Err(), ErrClosed)
		if !clean {
			// "final" lets a program that prints Err itself leave this record out.
			m.log.Error("stopped steering tor", "error", m.Err(), "final", true)
		}
		m.exitErr = errors.Join(m.leave(conn, clean), m.release())
	}()
	return nil
}

// warnOnce gives a warning unless it has been given.
func (m *Manager) warnOnce(text string, attrs ...slog.Attr) {
	if !m.warned[text] {
		m.warned[text] = true
		m.log.urgent.LogAttrs(context.Background(), slog.LevelWarn, text, attrs...)
	}
}

// release frees what a stopped Manager holds.
func (m *Manager) release() error {
	m.cleanup()
	m.weighing.Lock()
	defer m.weighing.Unlock()
	m.mu.Lock()
	m.alarm.clear()
	dialers := slices.Collect(maps.Values(m.router.dialers))
	m.mu.Unlock()
	var errs []error
	for _, d := range dialers {
		errs = append(errs, d.shut(m.Err()))
	}
	m.log.backlog.Flush()
	return errors.Join(errs...)
}

// unlock lets the waiting streams follow whatever has changed, and sets the
// alarm. Then it releases mu, and runs the callbacks that were put off.
func (m *Manager) unlock() {
	after := m.router.flush()
	if m.conn != nil && m.Err() == nil {
		now := m.opts.clock.now()
		wait, needed := m.pool.nextSweep(now)
		if len(m.router.queue) > 0 {
			wait, needed = busySweep, true
		}
		if needed {
			m.alarm.within(now, wait)
		}
	}
	m.mu.Unlock()
	for _, f := range after {
		f()
	}
}

// tick does what depends on time.
func (m *Manager) tick() {
	m.mu.Lock()
	defer m.unlock()
	if m.alarm.clear(); m.conn == nil || m.Err() != nil {
		return
	}
	m.pool.sweep()
	m.warnOfWaits()
	m.router.stirred = true
}

// Close ends the Manager's circuits, with their streams, and its dialers. A tor
// that was started is stopped. One that was joined gets its settings back, and
// chooses paths itself again, unless the Manager had already stopped with an
// error. Close waits for all that, and may be called more than once.
func (m *Manager) Close() error {
	m.stop(ErrClosed)
	<-m.done
	return m.exitErr
}

// Done is closed when the Manager has stopped: see [Manager.Err].
func (m *Manager) Done() <-chan struct{} { return m.done }

// Err is nil while the Manager runs. Then it is [ErrClosed], [ErrReplaced], an
// [*OptionError] for an option that tor was given meanwhile, the refusal of a
// command by a filter on the control port, or the last words of a tor that [Start] ran.
func (m *Manager) Err() error { return context.Cause(m.ctx) }

// Ready waits until tor has a reasonably live consensus, and enough descriptors
// for paths to be chosen. It wakes a tor that has stopped fetching them. If tor's
// options then leave no path at all, it returns an [*OptionError], though the Manager
// goes on; ExcludeExitNodes only gets a warning, as onion services still work. Whether
// a circuit could be built is for [Manager.Status] to tell.
func (m *Manager) Ready(ctx context.Context) error { return m.awaitDirectory(ctx, m.ready) }

func (m *Manager) ready() bool { return m.outlook.hold(m.opts.clock.now()) == nil }

// awaitDirectory is await for a caller on whose account tor should be woken.
func (m *Manager) awaitDirectory(ctx context.Context, ok func() bool) error {
	count := func(n int) {
		m.mu.Lock()
		defer m.mu.Unlock()
		if m.awaiting += n; n > 0 && !m.ready() {
			m.requestRefresh()
		}
	}
	count(1)
	defer count(-1)
	if err := m.await(ctx, ok); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.outlook.hopeless() && m.ready() {
		return m.outlook.atFault
	}
	return nil
}

// await waits until ok, which is called under mu, returns true.
func (m *Manager) await(ctx context.Context, ok func() bool) error {
	for {
		if err := m.Err(); err != nil {
			return err
		}
		m.mu.Lock()
		done, changed := ok(), m.changed
		m.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-m.ctx.Done():
		case <-ctx.Done():
			m.mu.Lock()
			defer m.mu.Unlock()
			return withReason(context.Cause(ctx), m.held())
		}
	}
}

// withReason adds to the error of a wait what was being waited for, if known.
func withReason(err, reason error) error {
	if reason == nil || errors.Is(err, reason) {
		return err
	}
	return fmt.Errorf("%w: %w", err, reason)
}

// setPaused holds streams back for a reason, or with nil lets them go.
func (m *Manager) setPaused(reason error) {
	m.outlook.paused = reason
	close(m.changed)
	m.changed = make(chan struct{})
	m.router.stirred = true
}

// SocksAddr returns the address of tor's first SocksPort, as "host:port" or
// "unix:/path". It is empty while tor has none.
func (m *Manager) SocksAddr() string {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.socksAddr
}

// DialContext is [Dialer.DialContext] with the Manager's selector and guards.
func (m *Manager) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	return m.main.DialContext(ctx, network, address)
}

// Dial is [Manager.DialContext] without a context.
func (m *Manager) Dial(network, address string) (net.Conn, error) {
	return m.main.Dial(network, address)
}

// NewIdentity is [Dialer.NewIdentity] for the Manager's own dials and the
// streams of other applications. Tor's NEWNYM signal covers every dialer.
func (m *Manager) NewIdentity() { m.main.NewIdentity() }

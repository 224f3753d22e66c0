package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"sync"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// A Manager steers every stream of one tor. It is safe for concurrent use.
//
// Three goroutines share its state: the control connection's reader, which
// routes streams; follow, which keeps up with tor's settings and directory;
// and tick, which keeps time.
type Manager struct {
	controlAddr string
	opts        options
	log         *slog.Logger
	main        *Dialer // also serves the streams of other applications

	ctx     context.Context // its cause is why the Manager stopped
	stop    context.CancelCauseFunc
	wake    chan struct{} // asks follow for a refresh
	done    chan struct{}
	cleanup func() // stops a tor that we started, and removes temporary files
	exitErr error  // set before done is closed

	// These belong to follow.
	lease     lease
	directory directory

	// weighing is held, before mu, while selectors are given a network.
	weighing sync.Mutex
	network  *selector.Network // written under both locks

	mu sync.Mutex
	// conn is nil while tor is out of reach.
	conn *control.Conn
	// paused says why streams must wait for now; nil if they need not.
	paused error
	// changed is closed and replaced when conn, paused or socksAddr changes.
	changed   chan struct{}
	socksAddr string
	sources   sourceView
	config    *config
	// edits counts changes to tor's settings, so that a refresh can tell whether
	// what it read is still true.
	edits int
	// userEdits holds what others have set our options to since the last refresh.
	userEdits map[string]string
	// unsteered is set while tor attaches streams itself, as after a reload.
	unsteered bool
	// mapsAddresses is set if tor may rewrite a destination.
	mapsAddresses bool
	pinned        string    // tor's EntryNodes, if they are our guards
	patientUntil  time.Time // descriptors may still be arriving until then
	lastStream    time.Time // by the wall clock, which runs on while the machine sleeps
	wakingUntil   time.Time // tor may still be catching up after a long rest until then
	installing    bool      // selectors may be a network ahead of us
	dialers       map[string]*Dialer
	circuits      map[control.CircuitID]*circuit
	building      int // circuits that count against MaxClientCircuitsPending
	streams       map[control.StreamID]*stream
	queue         []*stream // streams that need a circuit, oldest first
	after         []func()  // to run once mu is released
}

// Attach joins the tor whose control port is at addr: "host:port", or
// "unix:/path". One of [StateDir] and [Guards] is required. The context bounds
// only the call.
//
// From its return until [Manager.Close], all new streams of that tor are
// steered. It does not wait for tor to bootstrap: dials do, and so does
// [Manager.Ready]. If tor restarts or the connection breaks, the Manager joins
// it again. Of two Managers on one tor, the older stops with [ErrReplaced].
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
		return nil, errors.New("circuit: TorBinary, Torrc, TorOption and TorLog are for Start alone")
	}
	return newManager(sel, o)
}

// newManager opens the guards. Its caller must go on to start or release.
func newManager(sel selector.Selector, o options) (*Manager, error) {
	if o.guards == nil && o.stateDir == "" {
		return nil, errNoGuards
	}
	m := &Manager{
		opts:       o,
		log:        cmp.Or(o.logger, slog.New(slog.DiscardHandler)),
		wake:       make(chan struct{}, 1),
		done:       make(chan struct{}),
		cleanup:    func() {},
		paused:     ErrNotReady,
		changed:    make(chan struct{}),
		lastStream: time.Now().Round(0),
		circuits:   make(map[control.CircuitID]*circuit),
		streams:    make(map[control.StreamID]*stream),
	}
	o.onPath = nil // the Manager's covers every dialer
	var err error
	if m.main, err = newDialer(m, sel, o); err != nil {
		return nil, err
	}
	m.dialers = map[string]*Dialer{m.main.user: m.main}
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
		var ticker sync.WaitGroup
		ticker.Go(m.tick)
		conn := m.follow(conn)
		ticker.Wait()
		// After a failure tor stays as it is, holding new streams: giving it its
		// settings back would send them along its own paths.
		clean := errors.Is(m.Err(), ErrClosed)
		if !clean {
			m.log.Error("stopped steering tor", "error", m.Err())
		}
		m.exitErr = errors.Join(m.leave(conn, clean), m.release())
	}()
	return nil
}

// release frees what a stopped Manager holds.
func (m *Manager) release() error {
	m.cleanup()
	m.weighing.Lock()
	defer m.weighing.Unlock()
	m.mu.Lock()
	defer m.unlock()
	var errs []error
	for _, d := range m.dialers {
		errs = append(errs, d.shut(m.Err()))
	}
	return errors.Join(errs...)
}

// unlock releases mu, and then runs the callbacks that were put off.
func (m *Manager) unlock() {
	after := m.after
	m.after = nil
	m.mu.Unlock()
	for _, f := range after {
		f()
	}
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
// [*OptionError] for an option that tor was given meanwhile, or the last words
// of a tor that [Start] ran.
func (m *Manager) Err() error { return context.Cause(m.ctx) }

// Ready waits until tor has enough of the directory for paths to be chosen.
func (m *Manager) Ready(ctx context.Context) error {
	return m.await(ctx, func() bool { return m.paused == nil })
}

// await waits until ok, which is called under mu, returns true.
func (m *Manager) await(ctx context.Context, ok func() bool) error {
	for {
		if err := m.Err(); err != nil {
			return err
		}
		m.mu.Lock()
		done, paused, changed := ok(), m.paused, m.changed
		m.mu.Unlock()
		if done {
			return nil
		}
		select {
		case <-changed:
		case <-m.ctx.Done():
		case <-ctx.Done():
			return withReason(context.Cause(ctx), paused)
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
	m.paused = reason
	close(m.changed)
	m.changed = make(chan struct{})
	m.dispatch()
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

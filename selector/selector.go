// Package selector chooses Tor paths. Most programs get a [Selector] by passing a
// scheme such as wf.Trim to [New], and hand it to package circuit. A program with no tor
// process calls [NewNetwork] and [Selector.Update] for each consensus, and
// [Selector.Select] for each circuit.
//
// Each layer answers one question. A [Network] says which relays may serve
// where, and which may not meet. A [Scheme] says how much each relay weighs,
// and nothing else. A [Table] joins the two and draws paths. [Guards] keep a
// client's first hops. The rules are those of C tor 0.4.9 without conflux.
package selector

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"
)

// A Selector chooses paths for one client, on the latest network it was given.
// Its methods are safe for concurrent use.
type Selector interface {
	// Update weighs a network and puts it in force. If the scheme fails, the
	// previous network stays in force for as long as it is reasonably live.
	Update(*Network) error

	// Select draws a path. It fails with [ErrNoNetwork], [ErrNotLive],
	// [ErrFewDescriptors] or a [*NoRelayError] rather than bend a rule.
	Select(Request) (Path, error)

	// Table returns the network and weights in force: nil before the first Update.
	Table() *Table
}

var (
	// ErrNoNetwork means that a Selector has not been given a network yet.
	ErrNoNetwork = errors.New("no consensus yet")

	// ErrNotLive means that the consensus is more than a day from being valid.
	ErrNotLive = errors.New("no reasonably live consensus")

	// ErrGuardsPending means that a guard would do, but not yet: it is down or
	// deferred, lacks its descriptor, is still being saved, or cannot be drawn until
	// more families are known. Select again soon.
	ErrGuardsPending = errors.New("no guard can be used yet")
)

// An Option configures a Selector.
type Option func(*engine)

// WithGuards gives a Selector the guards for requests that bring none. Without
// it they live in memory, and a restart draws new ones: a real client should
// pass the result of [OpenGuards].
func WithGuards(g *Guards) Option {
	return func(e *engine) { e.guards = g }
}

// New returns a Selector that draws by the weights of scheme.
func New(scheme Scheme, opts ...Option) Selector {
	e := &engine{scheme: scheme}
	for _, opt := range opts {
		opt(e)
	}
	if e.guards == nil {
		e.guards = NewGuards()
	}
	return e
}

type engine struct {
	scheme Scheme
	guards *Guards

	updating sync.Mutex // keeps a slow Update from overwriting a later one
	table    atomic.Pointer[Table]
}

func (e *engine) Update(n *Network) error {
	e.updating.Lock()
	defer e.updating.Unlock()
	t, err := NewTable(n, e.scheme)
	if err != nil {
		return err
	}
	e.table.Store(t)
	return nil
}

func (e *engine) Table() *Table { return e.table.Load() }

func (e *engine) Select(req Request) (Path, error) {
	t := e.table.Load()
	if t == nil {
		return Path{}, ErrNoNetwork
	}
	if req.Now.IsZero() {
		req.Now = time.Now()
	}
	if !t.net.Live(req.Now) {
		c := t.net.consensus
		return Path{}, fmt.Errorf("%w: the latest is valid from %s to %s, and the clock says %s", ErrNotLive,
			c.ValidAfter.Format(time.RFC3339), c.ValidUntil.Format(time.RFC3339), req.Now.UTC().Format(time.RFC3339))
	}
	if err := t.net.checkCoverage(); err != nil {
		return Path{}, err
	}
	if req.Guards == nil {
		req.Guards = e.guards
	}
	return t.Select(req)
}

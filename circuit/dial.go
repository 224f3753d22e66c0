package circuit

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// A dial is a call of DialContext in progress.
type dial struct {
	key       string // in Dialer.dials: its source address, or else its password
	source    string // as tor would report it; empty on a Unix socket
	identity  int
	fail      context.CancelCauseFunc
	confirmed chan selector.Path // receives once, when the stream is known to be where it should
	stream    *stream
	limit     *time.Timer // fails the dial when tor should long have
}

// leaveToTor confirms a stream to an onion service. Tor alone then bounds the
// wait, since a service that asks for proof of work may take any time.
func (call *dial) leaveToTor() {
	call.limit.Stop()
	call.confirmed <- selector.Path{}
}

func (d *Dialer) failDials(reason error) {
	for _, dial := range d.dials {
		dial.fail(reason)
	}
}

// A Conn is a connection through tor. DialContext returns a *Conn.
type Conn struct {
	net.Conn
	path selector.Path
}

// Path returns the relays that carry the connection. They are nil for an onion
// service, and under [GuardsOnly] if the SocksPort is a Unix socket. Of a conflux
// set, whose legs share only the exit, it is one leg.
func (c *Conn) Path() selector.Path { return c.path }

// CloseWrite sends what has been written, and then an end of file. Tor has no
// half-closed streams: it ends this one in both directions, so read any answer first.
func (c *Conn) CloseWrite() error {
	if conn, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		return conn.CloseWrite()
	}
	return errors.ErrUnsupported
}

// Dial is [Dialer.DialContext] without a context.
func (d *Dialer) Dial(network, address string) (net.Conn, error) {
	return d.DialContext(context.Background(), network, address)
}

// DialContext connects to a TCP address through tor. A host name is resolved by
// the exit. It returns a [*Conn], and only once tor has confirmed that the
// stream is on the chosen path.
//
// While tor is bootstrapping, out of reach or without a network, it waits: until
// ctx ends, or for tor's SocksTimeout. An onion service that asks for proof of
// work may take longer. Its errors are [net.Error] values that wrap the reason:
// see [ErrClosed] and those beside it.
func (d *Dialer) DialContext(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := d.connect(ctx, network, address)
	for errors.Is(err, errSourceHidden) {
		conn, err = d.connect(ctx, network, address)
	}
	if err != nil {
		return nil, &dialError{address, err}
	}
	return conn, nil
}

func (d *Dialer) connect(ctx context.Context, network, address string) (*Conn, error) {
	if network != "tcp" && network != "tcp4" && network != "tcp6" {
		return nil, net.UnknownNetworkError(network)
	}
	host, port, err := splitAddress(address)
	if err != nil {
		return nil, err
	}
	m := d.m
	m.mu.Lock()
	// A little over tor's own limit, which gives the better reason.
	limit := m.outlook.config.socksTimeout + 5*time.Second
	m.mu.Unlock()
	ctx, fail := context.WithCancelCause(ctx)
	defer fail(nil)
	call := &dial{fail: fail, confirmed: make(chan selector.Path, 1), limit: time.AfterFunc(limit, func() { fail(ErrTimeout) })}
	defer call.limit.Stop()

	socksAddr, err := d.register(ctx, call)
	if err != nil {
		return nil, err
	}
	defer func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if d.dials[call.key] == call {
			delete(d.dials, call.key)
		}
	}()

	socksNetwork, socksAddress := control.SplitAddr(socksAddr)
	conn, err := m.opts.dial(ctx, socksNetwork, socksAddress)
	if err != nil {
		m.requestRefresh() // tor moves and closes listeners without a word
		return nil, d.explain(ctx, call, fmt.Errorf("%w: %w", ErrNotReady, err))
	}
	keep := context.AfterFunc(ctx, func() { conn.Close() })
	// Tor isolates by password the streams that it attaches itself, so each new
	// one would cost a circuit.
	password := fmt.Sprint("identity-", call.identity)
	if isOnion(host) {
		call.leaveToTor()
	} else {
		var label string
		m.mu.Lock()
		label, err = m.steerer.expect(d, call, conn.LocalAddr(), host, port)
		m.mu.Unlock()
		password = cmp.Or(label, password)
	}
	if err == nil {
		err = socksConnect(conn, d.user, password, host, port)
	}
	if err == nil {
		select {
		case path := <-call.confirmed:
			if keep() {
				return &Conn{conn, path}, nil
			}
		case <-ctx.Done():
		}
	}
	conn.Close()
	if malformed := checkOnion(host); malformed != nil && ctx.Err() == nil && (errors.Is(err, ErrStreamFailed) || errors.Is(err, ErrForbidden)) {
		return nil, malformed
	}
	return nil, d.explain(ctx, call, err)
}

// register waits until tor is known to hold new streams for us, and returns
// where to connect.
func (d *Dialer) register(ctx context.Context, call *dial) (socksAddr string, err error) {
	m := d.m
	if m.SocksAddr() == "" {
		m.catchUp(ctx)
		m.requestRefresh()
	}
	waitErr := m.await(ctx, func() bool {
		switch {
		case d.closed != nil:
			err = d.closed
		case m.conn == nil || m.router.unsteered || errors.Is(m.outlook.paused, errReconfiguring):
			return false
		case m.outlook.config.offline:
			err = errOffline
		case m.socksAddr == "":
			err = fmt.Errorf("%w: it has no SocksPort", ErrNotReady)
		default:
			d.dialCount++
			socksAddr, call.key, call.identity = m.socksAddr, dialPrefix+strconv.Itoa(d.dialCount), d.identity
			d.dials[call.key] = call
		}
		return true
	})
	if waitErr != nil {
		err = waitErr
	}
	return socksAddr, err
}

// catchUp waits for the events of whatever the caller has just told tor over
// another connection, such as to enable its network.
func (m *Manager) catchUp(ctx context.Context) {
	m.mu.Lock()
	conn := m.conn
	m.mu.Unlock()
	// Tor may answer a command before it sends the events that it has queued.
	for i := 0; conn != nil && i < 2; i++ {
		_, _ = conn.GetInfo(ctx, "version") // only the wait matters
	}
}

// explain returns the best reason for a failed dial. The Manager gives its own
// before it has tor close a stream, so that is never too late.
func (d *Dialer) explain(ctx context.Context, call *dial, err error) error {
	if ctx.Err() != nil {
		err = context.Cause(ctx)
	}
	vague := errors.Is(err, ErrStreamFailed) && ctx.Err() == nil
	waited := errors.Is(err, ErrTimeout) || errors.Is(err, context.DeadlineExceeded) || errors.Is(err, context.Canceled)
	if vague {
		d.m.catchUp(ctx) // tor's event says more than its SOCKS reply
	}
	d.m.mu.Lock()
	defer d.m.mu.Unlock()
	switch s := call.stream; {
	case vague && s != nil && s.ended != "":
		return errEnded(s.ended)
	case waited && s != nil:
		return withReason(err, cmp.Or(d.m.held(), s.lastErr, d.m.obstacle()))
	case waited:
		return withReason(err, d.m.obstacle())
	}
	return err
}

// splitAddress refuses what could not be a destination before tor sees it.
func splitAddress(address string) (host string, port uint16, err error) {
	host, service, err := net.SplitHostPort(address)
	if err != nil {
		return "", 0, fmt.Errorf("%w: want host:port", ErrForbidden)
	}
	n, err := strconv.ParseUint(service, 10, 16)
	if err != nil {
		return "", 0, fmt.Errorf("%w: the port is not a number up to 65535", ErrForbidden)
	}
	if host == "" || len(host) > 255 || strings.ContainsFunc(host, func(r rune) bool { return r <= ' ' || r > '~' || r == '%' }) {
		return "", 0, fmt.Errorf("%w: not a host name in ASCII", ErrForbidden)
	}
	return host, uint16(n), nil
}

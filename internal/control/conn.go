// Package control speaks tor's control protocol. Call [Dial], then the
// command methods of [Conn]; read events with [ParseCircuit] and [ParseStream].
package control

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"strings"
	"sync"
	"time"
)

// ErrClosed is wrapped by the error of every command that a broken or closed
// connection leaves unanswered.
var ErrClosed = errors.New("control connection closed")

// ErrFiltered is wrapped by the error of a command that was refused as unknown. Tor
// knows all of ours, so something stands between.
var ErrFiltered = errors.New("a filter on the control port, as in Whonix and Tails, must allow the commands that docs/proxy.md lists")

// Config holds the optional settings of [Dial].
type Config struct {
	// Password is used if tor accepts one; otherwise the cookie is.
	Password string
	// OnEvent receives events on the connection's one reader, so in order with
	// the callbacks of [Conn.Send]. It must not wait for a reply, or call Close.
	OnEvent func(Event)
	// Dial, if set, makes the connection in place of a [net.Dialer].
	Dial DialFunc
}

// A DialFunc is like [net.Dialer.DialContext].
type DialFunc func(ctx context.Context, network, address string) (net.Conn, error)

// A Conn is a control connection. It is safe for concurrent use.
type Conn struct {
	transport io.ReadWriteCloser
	onEvent   func(Event)
	wake      chan struct{} // tells the writer that there is output
	broken    chan struct{} // closed when err is set
	done      chan struct{} // closed when every callback has returned

	mu      sync.Mutex
	output  []byte
	waiting []request // in command order, which is reply order
	err     error
}

type request struct {
	command string
	then    func(Reply, error) // may be nil
}

// SplitAddr returns the network and address of a listener written as tor does:
// "host:port", "unix:/path", or just "/path". A port with no host is on loopback.
func SplitAddr(addr string) (network, address string) {
	if path, ok := strings.CutPrefix(addr, "unix:"); ok || strings.HasPrefix(addr, "/") {
		return "unix", path
	}
	if port := strings.TrimPrefix(addr, ":"); port != "" && strings.Trim(port, "0123456789") == "" {
		return "tcp", "127.0.0.1:" + port
	}
	return "tcp", addr
}

// greetingTime is how long a port may take to answer. Tor opens it before it has read its cache.
const greetingTime = 20 * time.Second

var errSilent = fmt.Errorf("no answer in %v", greetingTime)

// Dial connects to a control port and authenticates. See [SplitAddr] for addr.
func Dial(ctx context.Context, addr string, cfg Config) (*Conn, error) {
	network, address := SplitAddr(addr)
	if cfg.Dial == nil {
		cfg.Dial = new(net.Dialer).DialContext
	}
	ctx, cancel := context.WithTimeoutCause(ctx, greetingTime, errSilent)
	defer cancel()
	transport, err := cfg.Dial(ctx, network, address)
	switch {
	case err == nil:
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("reach tor's control port: %w; %s", err, joinTheGroup)
	case ctx.Err() != nil:
		return nil, fmt.Errorf("reach tor's control port at %s: %w", address, context.Cause(ctx))
	default:
		return nil, fmt.Errorf("reach tor's control port: %w; check that tor runs, with a ControlPort or ControlSocket there", err)
	}
	c := NewConn(promptAcks(transport), cfg.OnEvent)
	if err := c.Authenticate(ctx, cfg.Password); err != nil {
		c.Close()
		if errors.Is(err, errSilent) || errors.Is(err, ErrClosed) {
			err = fmt.Errorf("%w; check that %s is a ControlPort, and not another port of tor's or another program's", err, address)
		}
		return nil, err
	}
	return c, nil
}

// NewConn takes over a transport, without authenticating. onEvent is as in
// [Config], and may be nil.
func NewConn(transport io.ReadWriteCloser, onEvent func(Event)) *Conn {
	c := &Conn{
		transport: transport,
		onEvent:   onEvent,
		wake:      make(chan struct{}, 1),
		broken:    make(chan struct{}),
		done:      make(chan struct{}),
	}
	go c.run()
	return c
}

// Send queues a command and returns at once, so it may be called from a
// callback or under a lock. Unless Send fails, then (if not nil) is called
// exactly once, under the rules of [Config.OnEvent], with the reply or an error.
func (c *Conn) Send(command string, then func(Reply, error)) error {
	return c.queue(then, command)
}

// SendTogether queues commands for one write, so that tor does nothing else
// between them. Their replies are dropped.
func (c *Conn) SendTogether(commands ...string) error { return c.queue(nil, commands...) }

func (c *Conn) queue(then func(Reply, error), commands ...string) error {
	for _, command := range commands {
		// A leading "+" would make tor swallow the next commands as data.
		if strings.ContainsAny(command, "\r\n\x00") || strings.HasPrefix(command, "+") {
			return errors.New("a control command must be one line of text")
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err != nil {
		return c.err
	}
	for _, command := range commands {
		c.output = append(append(c.output, command...), "\r\n"...)
		c.waiting = append(c.waiting, request{command, then})
	}
	select {
	case c.wake <- struct{}{}:
	default:
	}
	return nil
}

// Do sends a command and waits for the reply. A refusal is an [*Error].
func (c *Conn) Do(ctx context.Context, command string) (Reply, error) {
	type answer struct {
		reply Reply
		err   error
	}
	answered := make(chan answer, 1)
	if err := c.Send(command, func(r Reply, err error) { answered <- answer{r, err} }); err != nil {
		return Reply{}, err
	}
	select {
	case a := <-answered:
		return a.reply, a.err
	case <-ctx.Done():
		return Reply{}, context.Cause(ctx)
	}
}

// Done is closed once the connection has ended and every callback has returned.
func (c *Conn) Done() <-chan struct{} { return c.done }

// Err returns why the connection ended, or nil while it lasts.
func (c *Conn) Err() error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.err
}

// Close ends the connection and waits for [Conn.Done]. It is idempotent.
func (c *Conn) Close() error {
	c.fail(ErrClosed)
	<-c.done
	return nil
}

func (c *Conn) fail(err error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.err == nil {
		c.err = err
		close(c.broken)
		c.transport.Close()
	}
}

func (c *Conn) run() {
	defer close(c.done)
	var writer sync.WaitGroup
	writer.Go(c.write)
	c.fail(fmt.Errorf("%w: %w", ErrClosed, c.read()))
	writer.Wait()
	// Send adds nothing once err is set.
	for _, r := range c.waiting {
		if r.then != nil {
			r.then(Reply{}, c.err)
		}
	}
}

func (c *Conn) read() error {
	r := NewReader(c.transport)
	for {
		reply, err := r.Read()
		if err != nil {
			return err
		}
		if reply.Code == CodeEvent {
			if c.onEvent != nil {
				c.onEvent(ParseEvent(reply))
			}
			continue
		}
		c.mu.Lock()
		if len(c.waiting) == 0 {
			c.mu.Unlock()
			return fmt.Errorf("%w: a reply of status %d answers no command", ErrProtocol, reply.Code)
		}
		r := c.waiting[0]
		c.waiting[0], c.waiting = request{}, c.waiting[1:]
		c.mu.Unlock()
		if err = reply.Err(); reply.Code == CodeFiltered {
			err = fmt.Errorf("%w to %s: %w", err, nameOf(r.command), ErrFiltered)
		}
		if r.then != nil {
			r.then(reply, err)
		}
	}
}

// nameOf returns as much of a command as a filter's rule would name, and no secret.
func nameOf(command string) string {
	verb, args, _ := strings.Cut(command, " ")
	if verb == "GETINFO" || verb == "SIGNAL" || verb == "SETEVENTS" {
		return verb + " " + args
	}
	return verb
}

// write runs apart from the reader, which must never block on a full socket.
func (c *Conn) write() {
	var batch []byte
	for {
		select {
		case <-c.broken:
			return
		case <-c.wake:
		}
		c.mu.Lock()
		batch, c.output = c.output, batch[:0]
		c.mu.Unlock()
		if len(batch) == 0 {
			continue
		}
		if _, err := c.transport.Write(batch); err != nil {
			c.fail(fmt.Errorf("%w: %w", ErrClosed, err))
			return
		}
	}
}

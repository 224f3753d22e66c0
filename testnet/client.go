package testnet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"

	"github.com/waterfill/waterfill/internal/torproc"
)

// A Client is a client tor on a private network. Its addresses and its data
// directory stay the same across restarts. It is safe for concurrent use.
type Client struct {
	network *Network
	process *process
	socks   netip.AddrPort
}

// StartClient starts a client tor, with further torrc lines if given, and
// returns when it knows enough to build circuits. With the line
// "DisableNetwork 1" it returns as soon as the control port answers.
func (n *Network) StartClient(ctx context.Context, lines ...string) (*Client, error) {
	p, err := n.newProcess(func(serial int) string { return fmt.Sprint("client-", serial) }, clientSubnet)
	if err != nil {
		return nil, err
	}
	p.client = true
	c := &Client{network: n, process: p}
	if err := n.addresses.reserve(clientSubnet, &c.socks); err != nil {
		return nil, err
	}
	if err := c.Configure(lines...); err != nil {
		return nil, err
	}
	if err = p.start(ctx); err == nil && !slices.Contains(lines, "DisableNetwork 1") {
		err = c.Sync(ctx)
	}
	if err != nil {
		c.Kill()
		return nil, err
	}
	return c, nil
}

// ControlAddr returns the host:port of the control port, which takes a cookie.
func (c *Client) ControlAddr() string { return c.process.control.String() }

// SocksAddr returns the host:port of the SOCKS port.
func (c *Client) SocksAddr() string { return c.socks.String() }

// DataDir returns tor's data directory, which also holds its torrc and notice.log.
func (c *Client) DataDir() string { return c.process.dir }

// Log returns tor's log, from its first start on.
func (c *Client) Log() string { return string(c.process.cached("notice.log")) }

// Configure replaces the further torrc lines, as of the next reload or start.
func (c *Client) Configure(lines ...string) error {
	return c.process.configure(append(torrc{c.network.ClientTorrc(), "SocksPort " + c.SocksAddr()}, lines...))
}

// Reload sends SIGHUP: tor reads its torrc again, and forgets what controllers
// have set. Reload does not wait for that.
func (c *Client) Reload() error { return c.process.reload() }

// Stop lets tor save its state and exit.
func (c *Client) Stop() { c.process.end((*torproc.Process).Stop) }

// Kill ends tor without warning.
func (c *Client) Kill() { c.process.end((*torproc.Process).Kill) }

// Restart stops tor if it is running, starts it again, and returns when its
// control port answers.
func (c *Client) Restart(ctx context.Context) error {
	c.Stop()
	return c.process.start(ctx)
}

// Sync waits until the client can build circuits, and its directory shows the
// last [Network.SetParams] or [Network.Publish]. Tor fetches on a schedule of its
// own, so after a change that takes up to half a minute.
func (c *Client) Sync(ctx context.Context) error {
	since := c.network.mirror.lastChange()
	return c.network.await(ctx, func() error {
		if err := c.process.lacks(since); err != nil {
			return err
		}
		enough, err := c.process.getInfo(ctx, "status/enough-dir-info")
		if err == nil && enough != "1" {
			err = errors.New(c.process.name + " cannot build circuits yet")
		}
		return err
	}, c.process)
}

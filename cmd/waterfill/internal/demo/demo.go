// Package demo shows Waterfilling at work without the internet. [Run] starts a
// private network of real tors with one oversized guard, downloads pages through
// it under classic and under Waterfilling weights, and counts who carried them.
package demo

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptrace"
	"net/url"
	"slices"
	"strconv"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/website"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/testnet"
)

const (
	host     = "waterfill.test" // only the exits can resolve it
	pageSize = 32 << 10

	// The limits are far above what a busy machine needs. They turn a hang into an error.
	startLimit    = 5 * time.Minute
	downloadLimit = time.Minute
	attempts      = 3
)

// relays has scarce exits, like the public network, and a first guard that is
// larger than all the others together.
var relays = []testnet.Relay{
	{Nickname: "giant", Bandwidth: 16000, Guard: true},
	{Nickname: "guard2", Bandwidth: 3000, Guard: true},
	{Nickname: "guard3", Bandwidth: 3000, Guard: true},
	{Nickname: "guard4", Bandwidth: 2000, Guard: true},
	{Nickname: "middle1", Bandwidth: 600},
	{Nickname: "middle2", Bandwidth: 400},
	{Nickname: "exit1", Bandwidth: 4000, Exit: true},
	{Nickname: "exit2", Bandwidth: 3000, Exit: true},
}

// An Observer is told how a demonstration is getting on, one call at a time.
type Observer interface {
	// Stage says what begins now.
	Stage(text string)
	// Trial says that the downloads under some weights begin.
	Trial(selector.Weights)
	// Downloaded says that one more page has arrived whole.
	Downloaded(selector.Path)
}

// Run downloads the given number of pages under each selector. It leaves no
// process and no file behind.
func Run(ctx context.Context, downloads int, o Observer) (result *Result, err error) {
	site, err := website.Start()
	if err != nil {
		return nil, err
	}
	defer site.Close()

	starting, cancel := context.WithTimeoutCause(ctx, startLimit, fmt.Errorf("not ready after %v", startLimit))
	defer cancel()
	network, err := testnet.Start(starting, testnet.Config{Relays: relays, Progress: o.Stage})
	if err != nil {
		return nil, fmt.Errorf("starting the private network: %w", err)
	}
	defer func() {
		o.Stage("stopping the network")
		err = errors.Join(err, network.Close())
	}()
	network.AddHost(host, site.Addr().Addr())
	page, err := url.Parse(site.URL(pageSize))
	if err != nil {
		return nil, err
	}
	page.Host = net.JoinHostPort(host, strconv.Itoa(int(site.Addr().Port())))

	o.Stage("starting a client tor and taking over its path selection")
	manager, err := steerClient(starting, network)
	if err != nil {
		return nil, fmt.Errorf("starting the client: %w", err)
	}
	defer manager.Close()

	result = &Result{}
	if result.Classic, err = runTrial(ctx, manager, abwrs.New(), page.String(), downloads, o); err != nil {
		return nil, err
	}
	if result.Waterfilling, err = runTrial(ctx, manager, wf.New(), page.String(), downloads, o); err != nil {
		return nil, err
	}
	return result, nil
}

// steerClient returns once the client can use every relay. Tor would settle for
// fewer, and the first paths would then be drawn by other shares than expected.
func steerClient(ctx context.Context, network *testnet.Network) (*circuit.Manager, error) {
	client, err := network.StartClient(ctx)
	if err != nil {
		return nil, err
	}
	sel := abwrs.New()
	manager, err := circuit.Attach(ctx, client.ControlAddr(), sel, circuit.Guards(selector.NewClient))
	if err != nil {
		return nil, err
	}
	unusable := func(node testnet.Node) bool {
		table := sel.Table()
		if table == nil {
			return true
		}
		r := table.Network().Lookup(node.Identity)
		return r == nil || r.Descriptor == nil
	}
	for tick := time.Tick(100 * time.Millisecond); slices.ContainsFunc(network.Relays(), unusable); {
		select {
		case <-tick:
		case <-manager.Done():
			return nil, manager.Err()
		case <-ctx.Done():
			return nil, errors.Join(fmt.Errorf("waiting for the relays' descriptors: %w", context.Cause(ctx)), manager.Close())
		}
	}
	return manager, nil
}

func runTrial(ctx context.Context, m *circuit.Manager, sel selector.Selector, page string, downloads int, o Observer) (Trial, error) {
	// A real client keeps its guard for months, so each download plays a new one.
	dialer, err := m.NewDialer(sel, circuit.Guards(selector.NewClient))
	if err != nil {
		return Trial{}, err
	}
	defer dialer.Close()

	trial := Trial{Table: sel.Table()}
	o.Trial(trial.Table.Weights())
	for failures := 0; len(trial.Paths) < downloads; {
		dialer.NewIdentity()
		path, err := download(ctx, dialer, page)
		switch {
		case err == nil:
			trial.Paths, failures = append(trial.Paths, path), 0
			o.Downloaded(path)
		case ctx.Err() != nil:
			return Trial{}, context.Cause(ctx)
		default:
			trial.Retries++
			if failures++; failures == attempts {
				return Trial{}, fmt.Errorf("a download under %s failed %d times: %w", trial.Table.Weights().Name, attempts, err)
			}
		}
	}
	return trial, nil
}

// download fetches the page on a new connection, and returns the path on which
// tor has confirmed that it ran.
func download(ctx context.Context, dialer *circuit.Dialer, page string) (selector.Path, error) {
	ctx, cancel := context.WithTimeout(ctx, downloadLimit)
	defer cancel()
	var path selector.Path
	ctx = httptrace.WithClientTrace(ctx, &httptrace.ClientTrace{GotConn: func(info httptrace.GotConnInfo) {
		path = info.Conn.(*circuit.Conn).Path()
	}})
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, page, nil)
	if err != nil {
		return path, err
	}
	transport := &http.Transport{DialContext: dialer.DialContext, DisableKeepAlives: true}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return path, err
	}
	defer resp.Body.Close()
	n, err := io.Copy(io.Discard, resp.Body)
	if err == nil && (resp.StatusCode != http.StatusOK || n != pageSize) {
		err = fmt.Errorf("got %s and %d bytes; want %d", resp.Status, n, pageSize)
	}
	return path, err
}

//go:build unix

package main

import (
	"context"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"github.com/cretz/bine/tor"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector/wf"
)

func startBine(ctx context.Context, t *testing.T, conf *tor.StartConf) *tor.Tor {
	conf.DataDir, conf.ProcessCreator = t.TempDir(), &torRunner{t: t}
	b, err := tor.Start(ctx, conf)
	check(t, err)
	t.Cleanup(func() { stopTor(b) })
	return b
}

func getInfo(t *testing.T, b *tor.Tor, key string) string {
	t.Helper()
	info, err := b.Control.GetInfo(key)
	check(t, err)
	return info[0].Val
}

func getConf(t *testing.T, b *tor.Tor, key string) string {
	t.Helper()
	conf, err := b.Control.GetConf(key)
	check(t, err)
	return conf[0].Val
}

func sendTo(streams chan<- circuit.Stream) circuit.Option {
	return circuit.OnPath(func(s circuit.Stream) { streams <- s })
}

// fetchSteered gets the page through bine's own Dialer, and asks tor, through
// bine's own control connection, whether the stream is on the path that we chose.
func fetchSteered(ctx context.Context, t *testing.T, b *tor.Tor, streams <-chan circuit.Stream) circuit.Stream {
	t.Helper()
	dialer, err := b.Dialer(ctx, nil) // enables the network, and waits for tor to bootstrap
	check(t, err)
	u, err := url.Parse(pageURL)
	check(t, err)
	conn, err := dialer.DialContext(ctx, "tcp", u.Host)
	check(t, err)
	defer conn.Close()
	var s circuit.Stream
	select {
	case s = <-streams:
	case <-ctx.Done():
		t.Fatal("the stream was not steered")
	}
	hops(t, s.Path.String())
	for key, want := range map[string]string{
		"stream-status":  fmt.Sprintf("%d SUCCEEDED %d ", s.ID, s.Circuit),
		"circuit-status": fmt.Sprintf("%d BUILT %v ", s.Circuit, s.Path),
	} {
		if got := getInfo(t, b, key); !strings.Contains("\n"+got, "\n"+want) {
			t.Errorf("%s lacks %q:\n%s", key, want, got)
		}
	}
	check(t, fetch(ctx, func(context.Context, string, string) (net.Conn, error) { return conn, nil }, pageURL))
	return s
}

func TestBineProgramKeepsWorking(t *testing.T) {
	ctx, torrc := join(t)
	b := startBine(ctx, t, &tor.StartConf{TorrcFile: torrc})

	// These are the lines that a program adds.
	streams := make(chan circuit.Stream, 100)
	m, err := circuit.Attach(ctx, fmt.Sprint("127.0.0.1:", b.ControlPort), wf.New(), circuit.StateDir(t.TempDir()), sendTo(streams))
	check(t, err)
	defer m.Close()

	before := fetchSteered(ctx, t, b, streams)

	// The signal reaches the Manager by an event, some time after bine has its reply.
	check(t, b.Control.Signal("NEWNYM"))
	for fetchSteered(ctx, t, b, streams).Circuit == before.Circuit {
		time.Sleep(100 * time.Millisecond)
	}

	// The private network changes its onion keys every few minutes, and a service
	// that is published at such a moment is not found.
	for try := 1; ; try++ {
		err := visitOwnOnion(ctx, b)
		if err == nil {
			break
		}
		t.Logf("onion service, try %d: %v", try, err)
		check(t, ctx.Err())
		time.Sleep(time.Second)
	}
	if len(streams) > 0 {
		t.Errorf("the onion stream was steered: %+v", <-streams)
	}

	check(t, m.Close())
	for key, want := range map[string]string{"__LeaveStreamsUnattached": "0", "__DisablePredictedCircuits": "0", "EntryNodes": ""} {
		if got := getConf(t, b, key); got != want {
			t.Errorf("after Close, %s is %q", key, got)
		}
	}
	dialer, err := b.Dialer(ctx, nil)
	check(t, err)
	check(t, fetch(ctx, dialer.DialContext, pageURL))
}

func visitOwnOnion(ctx context.Context, b *tor.Tor) error {
	ctx, cancel := context.WithTimeout(ctx, 30*time.Second)
	defer cancel()
	onion, err := b.Listen(ctx, &tor.ListenConf{Version3: true, RemotePorts: []int{80}})
	if err != nil {
		return err
	}
	defer onion.Close()
	server := &http.Server{Handler: servePage}
	defer server.Close()
	ln := onion.LocalListener
	go func() { _ = server.Serve(ln) }()
	dialer, err := b.Dialer(ctx, nil)
	if err != nil {
		return err
	}
	return fetch(ctx, dialer.DialContext, "http://"+onion.ID+".onion/")
}

func TestTorWithoutControlPort(t *testing.T) {
	ctx, torrc := join(t)
	b := startBine(ctx, t, &tor.StartConf{TorrcFile: torrc, UseEmbeddedControlConn: true, DisableCookieAuth: true})
	if port := getInfo(t, b, "net/listeners/control"); port != "" {
		t.Fatalf("tor has the control port %s", port)
	}

	streams := make(chan circuit.Stream, 100)
	send := func(command string) error {
		_, err := b.Control.SendRequest("%s", command)
		return err
	}
	m, err := circuit.AttachVia(ctx, send, wf.New(), circuit.StateDir(t.TempDir()), sendTo(streams))
	check(t, err)
	defer m.Close()
	fetchSteered(ctx, t, b, streams)
	if getConf(t, b, "CookieAuthentication") != "1" {
		t.Error("the new control port is open to every user")
	}

	check(t, m.Close())
	if port := getInfo(t, b, "net/listeners/control"); port != "" {
		t.Errorf("after Close, tor still has the control port %s", port)
	}
}

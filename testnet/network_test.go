package testnet_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/sitetest"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/testnet"
)

// relays holds one of everything that a Config can ask for.
var relays = []testnet.Relay{
	{Nickname: "big", Bandwidth: 12000, Guard: true},
	{Nickname: "guard2", Bandwidth: 2000, Guard: true},
	{Nickname: "guard3", Bandwidth: 1500, Guard: true, Delay: delay},
	{Nickname: "sister1", Bandwidth: 300, Family: "f", Subnet: "s", Without: consensusparse.Stable},
	{Nickname: "sister2", Bandwidth: 200, Family: "f", Subnet: "s", Exit: true, BadExit: true},
	{Nickname: "exit6", Bandwidth: 3000, Exit: true, IPv6: true},
	{Nickname: "slow", Bandwidth: 2000, Exit: true, ExitPolicy: "reject *:25, accept *:*", Rate: 2 * testnet.MinRate},
}

const delay, authorities = 100 * time.Millisecond, 5

// A world is the one network that the tests share, with a web server on it.
type world struct {
	*testnet.Network
	ctx  context.Context
	site *sitetest.Site
}

func TestNetwork(t *testing.T) {
	tortest.Require(t)
	ctx, cancel := context.WithTimeout(t.Context(), 8*time.Minute)
	defer cancel()
	n, err := testnet.Start(ctx, testnet.Config{Relays: relays, Authorities: authorities, Scheme: wf.Scheme()})
	if err != nil {
		t.Fatal(err)
	}
	defer n.Close()
	site, err := sitetest.Start("127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer site.Close()
	n.AddHost("site.test", site.Addr().Addr())
	w := world{n, ctx, site}

	// These spend their time waiting, so all run at once, whatever -parallel is.
	var tests sync.WaitGroup
	for name, test := range map[string]func(*testing.T){
		"directory":  w.testDirectory,
		"names":      w.testNames,
		"IPv6":       w.testIPv6,
		"rate":       w.testRate,
		"delay":      w.testDelay,
		"onion":      w.testOnion,
		"bridge":     func(t *testing.T) { w.testBridge(t, "plain", testnet.Plain) },
		"obfs4":      func(t *testing.T) { tortest.Require(t, "obfs4proxy"); w.testBridge(t, "hidden", testnet.Obfs4) },
		"client":     w.testClientRestart,
		"deployment": w.testDeployment,
	} {
		tests.Go(func() { t.Run(name, test) })
	}
	tests.Wait()
	t.Run("relay restart", w.testRelayRestart)
	t.Run("close", w.testClose)
}

func (w world) client(t *testing.T, lines ...string) *testnet.Client {
	t.Helper()
	c, err := w.StartClient(w.ctx, append(lines, `GeoIPFile ""`, `GeoIPv6File ""`)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		c.Kill()
		if t.Failed() {
			t.Log(c.Log())
		}
	})
	return c
}

func (w world) control(t *testing.T, addr string) *control.Conn {
	t.Helper()
	conn, err := control.Dial(w.ctx, addr, control.Config{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { conn.Close() })
	return conn
}

func (w world) page(host string, size int) string {
	return fmt.Sprintf("http://%s:%d/%d", host, w.site.Addr().Port(), size)
}

// get downloads a page through a client, and returns its size.
func (w world) get(c *testnet.Client, page string) (int, error) {
	req, err := http.NewRequestWithContext(w.ctx, http.MethodGet, page, nil)
	if err != nil {
		return 0, err
	}
	transport := &http.Transport{Proxy: http.ProxyURL(&url.URL{Scheme: "socks5", Host: c.SocksAddr()}), DisableKeepAlives: true}
	resp, err := transport.RoundTrip(req)
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	body, err := io.ReadAll(resp.Body)
	return len(body), err
}

// eventually retries, since tor on a starved machine times out now and then.
func (w world) eventually(t *testing.T, try func() error) {
	t.Helper()
	for err := try(); err != nil; err = try() {
		t.Log(err)
		select {
		case <-w.ctx.Done():
			t.FailNow()
		case <-time.After(500 * time.Millisecond):
		}
	}
}

func (w world) download(t *testing.T, c *testnet.Client, host string, size int) {
	t.Helper()
	w.eventually(t, func() error {
		got, err := w.get(c, w.page(host, size))
		if err == nil && got != size {
			t.Fatalf("got %d bytes, want %d", got, size)
		}
		return err
	})
}

func (w world) testDirectory(t *testing.T) {
	dir, err := w.Directory()
	if err != nil {
		t.Fatal(err)
	}
	network, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		t.Fatal(err)
	}
	listed := map[string]*selector.Relay{}
	for _, node := range w.Relays() {
		r := network.Lookup(node.Identity)
		if r == nil || r.Descriptor == nil {
			t.Fatalf("%s is not listed and described", node.Nickname)
		}
		listed[node.Nickname] = r
		for flag, want := range map[consensusparse.Flags]bool{
			consensusparse.Guard: node.Guard, consensusparse.Exit: node.Exit, consensusparse.BadExit: node.BadExit,
			consensusparse.Fast: true, consensusparse.Stable: node.Without == 0,
		} {
			if r.Flags.Has(flag) != want {
				t.Errorf("%s has the flags %v; want %v to be %t", node.Nickname, r.Flags, flag, want)
			}
		}
		if r.Bandwidth != node.Bandwidth || r.Addr != node.Addr || r.Descriptor.Policy.Allows(80) != node.Exit || r.Descriptor.PolicyIPv6.Allows(80) != node.IPv6 {
			t.Errorf("%+v is listed as %+v, %+v", node, r.Relay, r.Descriptor)
		}
	}
	for _, node := range w.Authorities() {
		if r := network.Lookup(node.Identity); r == nil || r.Bandwidth != 0 || r.Flags.Has(consensusparse.Fast) {
			t.Errorf("%s is listed as %+v", node.Nickname, r)
		}
	}
	if got := len(dir.Consensus.Signatures); got != authorities {
		t.Errorf("%d authorities signed", got)
	}
	if listed["slow"].Descriptor.Policy.Allows(25) {
		t.Error("the exit policy was lost")
	}
	if got := network.Related(listed["sister1"]); len(got) != 1 || int(got[0]) != listed["sister2"].Index {
		t.Errorf("the family of sister1 is %v", got)
	}
	if ids := listed["sister1"].Descriptor.FamilyIDs; len(ids) != 1 || !slices.Equal(ids, listed["sister2"].Descriptor.FamilyIDs) || listed["big"].Descriptor.FamilyIDs != nil {
		t.Errorf("the family ids of sister1 are %v", ids)
	}
	if network.Subnet(listed["sister1"]) != network.Subnet(listed["sister2"]) || network.Conflict(listed["big"], listed["slow"]) == w.DistinctSubnets() {
		t.Error("the subnets are not as configured")
	}
}

func (w world) testNames(t *testing.T) {
	c := w.client(t)
	w.download(t, c, "site.test", 1000)
	if w.Lookups("SITE.test") == 0 {
		t.Error("no exit asked the network's resolver")
	}
	if _, err := w.get(c, w.page("missing.test", 1)); err == nil {
		t.Error("a name that was never added resolved")
	}
}

func (w world) testIPv6(t *testing.T) {
	site, err := sitetest.Start("[::1]:0")
	if err != nil {
		t.Skip("no IPv6 loopback:", err)
	}
	defer site.Close()
	w.site = site
	w.AddHost("six.test", netip.IPv6Loopback())
	c := w.client(t, "ExitNodes exit6")
	w.download(t, c, "[::1]", 1000)
	w.download(t, c, "six.test", 1000)
}

// testRate asserts only a least duration, which no slow machine can upset.
func (w world) testRate(t *testing.T) {
	c := w.client(t, "ExitNodes slow")
	const rate = 2 * testnet.MinRate
	start := time.Now()
	w.download(t, c, "127.0.0.1", 5*rate)
	if took := time.Since(start); took < 3*time.Second {
		t.Errorf("five seconds' worth of data took %v", took)
	}
}

// testDelay also asserts only a least duration: one round trip to connect, and one for the page.
func (w world) testDelay(t *testing.T) {
	c := w.client(t, "EntryNodes guard3")
	w.download(t, c, "127.0.0.1", 1<<20)
	start := time.Now()
	w.download(t, c, "127.0.0.1", 1)
	if took := time.Since(start); took < 4*delay {
		t.Errorf("two round trips took %v", took)
	}
}

func (w world) testOnion(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "service")
	w.client(t, "HiddenServiceDir "+control.Quote(dir), fmt.Sprintf("HiddenServicePort %d %s", w.site.Addr().Port(), w.site.Addr()))
	name, err := os.ReadFile(filepath.Join(dir, "hostname"))
	if err != nil {
		t.Fatal(err)
	}
	w.download(t, w.client(t), strings.TrimSpace(string(name)), 1000)
}

func (w world) testBridge(t *testing.T, name string, transport testnet.Transport) {
	b, err := w.StartBridge(w.ctx, name, transport)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := w.StartBridge(w.ctx, name, transport); err == nil {
		t.Error("two bridges share a nickname")
	}
	c := w.client(t, b.Torrc...)
	w.download(t, c, "127.0.0.1", 1000)
	circuits, err := w.control(t, c.ControlAddr()).Circuits(w.ctx)
	if err != nil || len(circuits) == 0 {
		t.Fatalf("%d circuits, error %v", len(circuits), err)
	}
	for _, circuit := range circuits {
		if len(circuit.Path) > 0 && circuit.Path[0] != b.Identity {
			t.Errorf("a circuit starts at %s, not at the bridge", circuit.Path[0])
		}
	}
	if bytes.Contains(w.Consensus(consensusparse.NS), []byte("\nr "+name+" ")) {
		t.Error("the consensus lists the bridge")
	}
	if err := w.StopRelay(name); err != nil {
		t.Error(err)
	}
}

func (w world) testClientRestart(t *testing.T) {
	c := w.client(t)
	conn := w.control(t, c.ControlAddr())
	if err := errors.Join(c.Configure("LongLivedPorts 7"), c.Reload()); err != nil {
		t.Fatal(err)
	}
	w.eventually(t, func() error {
		options, err := conn.GetConf(w.ctx, "LongLivedPorts")
		if err == nil && options.Get("LongLivedPorts") != "7" {
			err = errors.New("not reloaded yet")
		}
		return err
	})
	c.Kill()
	<-conn.Done()
	if err := c.Reload(); err == nil {
		t.Error("a stopped client reloaded")
	}
	if err := c.Restart(w.ctx); err != nil {
		t.Fatal(err)
	}
	w.download(t, c, "127.0.0.1", 1000)

	if _, err := w.StartClient(w.ctx, "NoSuchOption 1"); err == nil || !strings.Contains(err.Error(), "NoSuchOption") {
		t.Errorf("a client with a bad option: %v", err)
	}
}

func (w world) testRelayRestart(t *testing.T) {
	if err := w.StopRelay("nobody"); err == nil {
		t.Error("an unknown relay was stopped")
	}
	if err := w.StopRelay("exit6"); err != nil {
		t.Fatal(err)
	}
	if conn, err := net.Dial("tcp", w.Relays()[5].Addr.String()); err == nil {
		conn.Close()
		t.Error("a stopped relay accepts connections")
	}
	if err := w.StartRelay(w.ctx, "exit6"); err != nil {
		t.Fatal(err)
	}
	w.download(t, w.client(t, "ExitNodes exit6"), "site.test", 1000)
}

func (w world) testClose(t *testing.T) {
	c := w.client(t, "DisableNetwork 1")
	if err := errors.Join(w.Close(), w.Close()); err != nil {
		t.Fatal(err)
	}
	addrs := []string{c.ControlAddr()}
	for _, node := range append(w.Relays(), w.Authorities()...) {
		addrs = append(addrs, node.ControlAddr)
	}
	for _, addr := range addrs {
		if conn, err := net.Dial("tcp", addr); err == nil {
			conn.Close()
			t.Errorf("a tor still listens on %s", addr)
		}
	}
	if _, err := os.Stat(w.Dir()); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("the directory is still there: %v", err)
	}
	_, err := w.StartClient(w.ctx)
	for _, err := range []error{err, c.Restart(w.ctx), w.StartRelay(w.ctx, "big"), w.Publish(w.ctx, nil), w.SetParams(w.ctx, nil)} {
		if !errors.Is(err, testnet.ErrClosed) {
			t.Errorf("after Close: got %v, want ErrClosed", err)
		}
	}
}

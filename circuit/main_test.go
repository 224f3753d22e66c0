package circuit

import (
	"context"
	"flag"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

var (
	_ proxy.Dialer        = (*Manager)(nil)
	_ proxy.ContextDialer = (*Manager)(nil)
	_ proxy.Dialer        = (*Dialer)(nil)
	_ proxy.ContextDialer = (*Dialer)(nil)
	_ net.Error           = (*dialError)(nil)
)

// patience bounds every wait. Only a failing test uses it up.
const patience = 3 * time.Minute

// The tests share one network, and each starts client tors of its own. Only the
// soak uses the victims, which it kills.
var testRelays = []testnet.Relay{
	{Nickname: "g1", Guard: true, Bandwidth: 8000},
	{Nickname: "g2", Guard: true, Bandwidth: 3000},
	{Nickname: "g3", Guard: true, Bandwidth: 2000},
	{Nickname: "g4", Guard: true, Bandwidth: 2000},
	{Nickname: "m1", Bandwidth: 2000},
	{Nickname: "e6", Exit: true, IPv6: true},
	{Nickname: "e4", Exit: true},
	// Its summary allows every port, so only a refusal tells of 127.0.0.2.
	{Nickname: "picky", Exit: true, ExitPolicy: "reject 127.0.0.2:*, accept *:*", Without: consensusparse.Stable},
	{Nickname: "victimM", Without: consensusparse.HSDir},
	{Nickname: "victimE", Exit: true, Without: consensusparse.HSDir},
}

const victims = "victimM,victimE"

var shared struct {
	once    sync.Once
	network *testnet.Network
	err     error
}

func TestMain(m *testing.M) {
	if mode := os.Getenv(childEnv); mode != "" {
		runChild(mode)
	}
	// The tests mostly wait for tor, so more of them than cores can run at once.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	goleak.VerifyTestMain(closing{m})
}

type closing struct{ *testing.M }

func (m closing) Run() int {
	code := m.M.Run()
	if shared.network != nil {
		shared.network.Close()
	}
	return code
}

func privateNetwork(t testing.TB) *testnet.Network {
	t.Helper()
	tortest.Require(t)
	shared.once.Do(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
		defer cancel()
		shared.network, shared.err = testnet.Start(ctx, testnet.Config{Relays: testRelays})
		if shared.err == nil {
			shared.network.AddHost("site.test", netip.MustParseAddr("127.0.0.1"))
			shared.network.AddHost("other.test", netip.MustParseAddr("127.0.0.1"))
			shared.network.AddHost("six.test", netip.IPv6Loopback())
		}
	})
	if shared.err != nil {
		t.Fatal(shared.err)
	}
	return shared.network
}

func node(nickname string) testnet.Node {
	nodes := shared.network.Relays()
	return nodes[slices.IndexFunc(nodes, func(n testnet.Node) bool { return n.Nickname == nickname })]
}

// A rig is a client tor of one test's own, a second controller that watches it,
// and a server that echoes.
type rig struct {
	testing.TB
	ctx  context.Context
	tor  *testnet.Client
	spy  *spy
	echo string // as site.test:port
	port string
	log  logBuffer
}

// newRig is for parallel tests.
func newRig(t *testing.T, torrc ...string) *rig {
	t.Helper()
	t.Parallel()
	return newSerialRig(t, torrc...)
}

func newSerialRig(t testing.TB, torrc ...string) *rig {
	t.Helper()
	r := newBareRig(t)
	var err error
	if r.tor, err = shared.network.StartClient(r.ctx, clientLines(torrc...)...); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		r.tor.Kill()
		if t.Failed() {
			t.Logf("tor's log:\n%s", lastLines(r.tor.Log(), 15))
		}
	})
	r.spy = r.watch(r.tor.ControlAddr())
	return r
}

// newBareRig has no tor yet.
func newBareRig(t testing.TB) *rig {
	t.Helper()
	privateNetwork(t)
	return newRigWithin(t, 4*patience)
}

// rigOn has a network of its own, and no tor yet.
func rigOn(t testing.TB, config testnet.Config, limit time.Duration) (*rig, *testnet.Network) {
	t.Helper()
	tortest.Require(t)
	r := newRigWithin(t, limit)
	network, err := testnet.Start(r.ctx, config)
	r.must(err)
	t.Cleanup(func() { network.Close() })
	network.AddHost("site.test", netip.MustParseAddr("127.0.0.1"))
	return r, network
}

func newRigWithin(t testing.TB, limit time.Duration) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), limit)
	t.Cleanup(cancel)
	r := &rig{TB: t, ctx: ctx}
	r.port = r.serveEcho("127.0.0.1:0")
	r.echo = "site.test:" + r.port
	t.Cleanup(func() {
		if t.Failed() {
			t.Logf("our log:\n%s", lastLines(r.log.String(), 40))
		}
	})
	return r
}

// clientLines keeps a client off the victims, and gives it back the one timer that
// ClientTorrc leaves short. Without GeoIP files it only starts sooner.
func clientLines(more ...string) []string {
	return append([]string{"ExcludeNodes " + victims, `GeoIPFile ""`, `GeoIPv6File ""`,
		"TestingClientMaxIntervalWithoutRequest 10 minutes"}, more...)
}

func lastLines(text string, n int) string {
	lines := strings.Split(text, "\n")
	return strings.Join(lines[max(0, len(lines)-n):], "\n")
}

func (r *rig) must(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

// serve runs handle for each connection to addr, and returns the address.
func (r *rig) serve(addr string, handle func(net.Conn)) string {
	r.Helper()
	l, err := net.Listen("tcp", addr)
	if err != nil && addr != "127.0.0.1:0" {
		r.Skipf("this machine lacks the address: %v", err)
	}
	r.must(err)
	ctx, cancel := context.WithCancel(context.Background())
	var wg sync.WaitGroup
	r.Cleanup(func() { l.Close(); cancel(); wg.Wait() })
	wg.Go(func() {
		for {
			c, err := l.Accept()
			if err != nil {
				return
			}
			wg.Go(func() {
				defer c.Close()
				defer context.AfterFunc(ctx, func() { c.Close() })()
				handle(c)
			})
		}
	})
	return l.Addr().String()
}

// serveEcho returns the port.
func (r *rig) serveEcho(addr string) string {
	r.Helper()
	addr = r.serve(addr, func(c net.Conn) { _, _ = io.Copy(struct{ io.Writer }{c}, struct{ io.Reader }{c}) })
	return addr[strings.LastIndexByte(addr, ':')+1:]
}

func (r *rig) options(more ...Option) []Option {
	logger := slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	return append([]Option{StateDir(r.TempDir()), Logger(logger), OnPath(r.checkLater)}, more...)
}

// checkLater has the spy confirm a stream's path when the test ends.
func (r *rig) checkLater(s Stream) {
	if r.spy != nil {
		r.spy.expect(s)
	}
}

// A skew moves a Manager's clocks away from the machine's.
type skew struct{ wall, mono atomic.Int64 }

func (s *skew) option(o *options) {
	system := o.clock
	o.clock.wall = func() time.Time { return system.wall().Add(time.Duration(s.wall.Load())) }
	o.clock.mono = func() time.Duration { return system.mono() + time.Duration(s.mono.Load()) }
}

func (r *rig) attach(opts ...Option) *Manager {
	r.Helper()
	return r.attachAt(r.tor.ControlAddr(), abwrs.New(), opts...)
}

func (r *rig) attachAt(addr string, sel selector.Selector, opts ...Option) *Manager {
	r.Helper()
	m, err := Attach(r.ctx, addr, sel, r.options(opts...)...)
	r.must(err)
	r.Cleanup(func() { m.Close() })
	return m
}

func ping(c net.Conn) error {
	const text = "ping"
	if err := c.SetDeadline(time.Now().Add(patience)); err != nil {
		return err
	}
	if _, err := io.WriteString(c, text); err != nil {
		return err
	}
	got := make([]byte, len(text))
	if _, err := io.ReadFull(c, got); err != nil {
		return err
	}
	if string(got) != text {
		return fmt.Errorf("the echo was %q", got)
	}
	return nil
}

// open returns a connection that has carried an echo.
func (r *rig) open(d proxy.ContextDialer, addr string) net.Conn {
	r.Helper()
	c, err := d.DialContext(r.ctx, "tcp", addr)
	r.must(err)
	r.Cleanup(func() { c.Close() })
	r.must(ping(c))
	return c
}

// path returns the path of a new connection.
func (r *rig) path(d proxy.ContextDialer, addr string) selector.Path {
	r.Helper()
	c := r.open(d, addr)
	c.Close()
	return c.(*Conn).Path()
}

// circuit returns the circuit of a new connection, as the spy saw it. The
// connection stays open, so that tor has no cause to close the circuit.
func (r *rig) circuit(d proxy.ContextDialer, addr string) uint64 {
	r.Helper()
	return uint64(r.spy.streamOf(r.open(d, addr)).circuit)
}

// try reports whether an echo came back.
func (r *rig) try(d proxy.ContextDialer, addr string) error {
	c, err := d.DialContext(r.ctx, "tcp", addr)
	if err != nil {
		return err
	}
	defer c.Close()
	return ping(c)
}

// socks returns another application's way into a SocksPort.
func socks(addr, user, password string) proxy.ContextDialer {
	var auth *proxy.Auth
	if user != "" {
		auth = &proxy.Auth{User: user, Password: password}
	}
	d, err := proxy.SOCKS5("tcp", addr, auth, proxy.Direct)
	if err != nil {
		panic(err)
	}
	return d.(proxy.ContextDialer)
}

func (r *rig) app() proxy.ContextDialer { return socks(r.tor.SocksAddr(), "", "") }

func (r *rig) eventually(what string, ok func() bool) {
	r.Helper()
	for deadline := time.Now().Add(patience); !ok(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			r.Fatalf("gave up waiting until %s", what)
		}
	}
}

// until waits for a condition on a Manager's state.
func (r *rig) until(m *Manager, what string, ok func() bool) {
	r.Helper()
	r.eventually(what, func() bool {
		m.mu.Lock()
		defer m.unlock()
		return ok()
	})
}

// settle waits until tor has our guards, and there are circuits ready. From then
// on tor closes none by itself.
func (r *rig) settle(m *Manager) {
	r.Helper()
	m.catchUp(r.ctx)
	r.until(m, "circuits are ready", func() bool {
		return m.outlook.paused == nil && m.pool.building() == 0 &&
			slices.ContainsFunc(m.main.circuits, func(c *circuit) bool { return c.state == circuitOpen && c.iso.unused() })
	})
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

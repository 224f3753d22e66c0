package circuit

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// socks4a speaks the other protocol. It sends early, if any, without waiting for tor's reply.
func (r *rig) socks4a(socksAddr string, command byte, host, port, early string) (net.Conn, netip.Addr) {
	r.Helper()
	c, err := net.Dial("tcp", socksAddr)
	r.must(err)
	r.Cleanup(func() { c.Close() })
	r.must(c.SetDeadline(time.Now().Add(patience)))
	n, err := strconv.Atoi(port)
	r.must(err)
	_, err = c.Write(append([]byte{4, command, byte(n >> 8), byte(n), 0, 0, 0, 1, 0}, host+"\x00"+early...))
	r.must(err)
	var reply [8]byte
	_, err = io.ReadFull(c, reply[:])
	r.must(err)
	if reply[1] != 0x5a {
		r.Fatalf("SOCKS4a reply %#x", reply[1])
	}
	return c, netip.AddrFrom4([4]byte(reply[4:]))
}

func TestIsolation(t *testing.T) {
	r := newRig(t, "SocksPort 127.0.0.1:auto IsolateDestAddr", "SocksPort 127.0.0.1:auto IsolateDestPort",
		"SocksPort 127.0.0.1:auto IsolateClientProtocol", "SocksPort 127.0.0.1:auto NoIsolateSOCKSAuth")
	m := r.attach()
	r.settle(m)
	// Tor lists its ports in no fixed order, so each is asked what it isolates by.
	addrs, err := r.spy.Listeners(r.ctx, "socks")
	r.must(err)
	ports := map[string]string{}
	for _, addr := range addrs {
		fields := r.spy.streamOf(r.open(socks(addr, "", ""), r.echo)).first.IsoFields
		for _, name := range fields {
			ports[name] = addr
		}
		if !slices.Contains(fields, "SOCKS_USERNAME") {
			ports["no auth"] = addr
		}
	}
	plain, otherHost, otherPort := r.tor.SocksAddr(), "other.test:"+r.port, "site.test:"+r.serveEcho("127.0.0.1:0")
	via := func(addr, user, password, dest string) uint64 { return r.circuit(socks(addr, user, password), dest) }
	check := func(name string, share bool, a, b uint64) {
		t.Helper()
		if (a == b) != share {
			t.Errorf("%s: circuits %d and %d; should they be one? %v", name, a, b, share)
		}
	}
	check("nothing", true, via(plain, "u", "p", r.echo), via(plain, "u", "p", otherHost))
	check("SOCKS_USERNAME", false, via(plain, "u", "p", r.echo), via(plain, "v", "p", r.echo))
	check("SOCKS_PASSWORD", false, via(plain, "u", "p", r.echo), via(plain, "u", "q", r.echo))
	check("NoIsolateSOCKSAuth", true, via(ports["no auth"], "u", "p", r.echo), via(ports["no auth"], "v", "q", r.echo))
	check("SESSION_GROUP", false, via(plain, "", "", r.echo), via(ports["DESTPORT"], "", "", r.echo))
	check("DESTADDR", false, via(ports["DESTADDR"], "", "", r.echo), via(ports["DESTADDR"], "", "", otherHost))
	check("DESTADDR's case", true, via(ports["DESTADDR"], "", "", r.echo), via(ports["DESTADDR"], "", "", strings.ToUpper(otherPort)))
	check("DESTPORT", false, via(ports["DESTPORT"], "", "", r.echo), via(ports["DESTPORT"], "", "", otherPort))
	for addr, share := range map[string]bool{plain: true, ports["CLIENT_PROTOCOL"]: false} {
		old, _ := r.socks4a(addr, 1, "site.test", r.port, "")
		check("CLIENT_PROTOCOL", share, uint64(r.spy.streamOf(old).circuit), via(addr, "", "", r.echo))
	}
	if shared.network.DistinctSubnets() {
		far, err := proxy.SOCKS5("tcp", plain, nil, &net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 9)}})
		r.must(err)
		check("CLIENTADDR", false, r.circuit(far.(proxy.ContextDialer), r.echo), via(plain, "", "", r.echo))
	}

	d, err := m.NewDialer(abwrs.New())
	r.must(err)
	mine, theirs, app := r.circuit(d, r.echo), r.circuit(m, r.echo), via(plain, "", "", r.echo)
	check("two dials", true, mine, r.circuit(d, otherHost))
	check("two dialers", false, mine, theirs)
	open := r.open(d, r.echo)
	d.NewIdentity()
	renewed := r.circuit(d, r.echo)
	check("NewIdentity", false, mine, renewed)
	check("another dialer's NewIdentity", true, theirs, r.circuit(m, r.echo))
	r.must(r.spy.Signal(r.ctx, "NEWNYM"))
	check("NYM_EPOCH", false, app, via(plain, "", "", r.echo))
	check("NEWNYM and a dialer", false, renewed, r.circuit(d, r.echo))
	r.must(ping(open))
}

func TestDirtyCircuitsExpire(t *testing.T) {
	onModel(t, modelConfig{torrc: map[string]string{"MaxCircuitDirtiness": "100"}}, func(r *modelRig) {
		m := r.attach()
		open, err := m.Dial("tcp", site)
		r.must(err)
		time.Sleep(99 * time.Second)
		r.path(m)
		time.Sleep(time.Second)
		r.path(m)
		sent := r.sent()
		if first := sent[0].circuit; sent[1].circuit != first || sent[2].circuit == first {
			r.Errorf("the streams went as %+v", sent)
		}
		stands := func() (ok bool) {
			time.Sleep(time.Minute)
			r.change(func(tor *model) { ok = tor.circuits[sent[0].circuit] != nil })
			return ok
		}
		if !stands() {
			r.Error("the circuit was closed under its stream")
		}
		if open.Close(); stands() {
			r.Error("the circuit outlived its last stream")
		}
	})
}

func TestResolveAndOptimisticData(t *testing.T) {
	r := newRig(t)
	m := r.attach()
	if _, addr := r.socks4a(r.tor.SocksAddr(), 0xF0, "other.test", "0", ""); addr != netip.MustParseAddr("127.0.0.1") {
		t.Errorf("RESOLVE gave %v", addr)
	}
	s := r.spy.to("other.test")[0]
	r.until(m, "the lookup is forgotten", func() bool {
		return len(s.tried) > 0 && m.pool.circuits[s.tried[0]] != nil && m.router.streams[s.first.ID] == nil
	})

	// Tor sends data ahead of the exit's answer only on a general circuit.
	c, _ := r.socks4a(r.tor.SocksAddr(), 1, "site.test", r.port, "early")
	got := make([]byte, 5)
	_, err := io.ReadFull(c, got)
	r.must(err)
	id := r.spy.streamOf(c).circuit
	r.spy.mu.Lock()
	defer r.spy.mu.Unlock()
	if purpose := r.spy.circuits[id].Purpose; string(got) != "early" || purpose != "GENERAL" {
		t.Errorf("got %q on a circuit of purpose %s", got, purpose)
	}
}

func TestIPv6OnlyDestination(t *testing.T) {
	r := newRig(t)
	port := r.serveEcho("[::1]:0")
	m := r.attach()
	for _, host := range []string{"[::1]", "six.test"} {
		for range 3 {
			m.NewIdentity()
			_, err := r.spy.Do(r.ctx, "SIGNAL CLEARDNSCACHE") // tor gives up on a name at its third failure ever
			r.must(err)
			if exit := r.path(m, host+":"+port).Exit.Nickname; exit != "e6" {
				t.Errorf("%s was reached by %s", host, exit)
			}
		}
	}
	for _, s := range r.spy.to("::1") {
		if len(s.tried) != 1 {
			t.Errorf("an IPv6 address was offered to %d exits", len(s.tried))
		}
	}
}

// exitsTried returns the exits that a stream was offered to.
func (r *rig) exitsTried(s seenStream) (exits []consensusparse.Fingerprint) {
	for _, id := range s.tried {
		exit := r.spy.hops(id)[2]
		if slices.Contains(exits, exit) {
			r.Errorf("stream %d went to %v twice", s.first.ID, exit)
		}
		exits = append(exits, exit)
	}
	return exits
}

// favouring gives one exit all the weight, so that it is tried first.
func favouring(nickname string) selector.Selector {
	return selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := abwrs.Scheme().Weigh(n)
		for i, relay := range n.Relays() {
			if err == nil && relay.Nickname != nickname {
				w.Relays[i][selector.Exit] = 0
			}
		}
		return w, err
	}))
}

func TestRetriesAndErrors(t *testing.T) {
	r := newRig(t)
	barred := "127.0.0.2:" + r.serveEcho("127.0.0.2:0")
	m := r.attachAt(r.tor.ControlAddr(), favouring("picky"))
	r.settle(m)
	guards := primaries(m)

	c := r.open(m, barred)
	if exits := r.exitsTried(r.spy.streamOf(c)); len(exits) != 2 || exits[0] != node("picky").Identity {
		t.Errorf("the exits tried were %v", exits)
	}
	expect := func(addr string, want error) {
		t.Helper()
		if err := r.try(m, addr); !errors.Is(err, want) {
			t.Errorf("%s: got %v, want %v", addr, err, want)
		}
	}
	expect("missing.test:80", ErrHostUnreachable)
	if exits := r.exitsTried(r.spy.to("missing.test")[0]); len(exits) != 3 {
		t.Errorf("a missing name went to %d exits", len(exits))
	}
	// While a connection holds this port, nothing can listen on it.
	holder, err := net.Dial("tcp", "127.0.0.1:"+r.port)
	r.must(err)
	defer holder.Close()
	// An exit on Linux loses the errno, and reports MISC or, from a stale one, INTERNAL.
	if err := r.try(m, holder.LocalAddr().String()); !errors.Is(err, ErrConnRefused) && (!errors.Is(err, ErrStreamFailed) || !strings.Contains(err.Error(), "MISC") && !strings.Contains(err.Error(), "INTERNAL")) {
		t.Errorf("a closed port: %v", err)
	}
	expect("site.test.e4.exit:80", ErrForbidden)
	expect("site.test:0", ErrForbidden)

	r.spy.set("ExitNodes", "picky")
	expect(barred, ErrExitPolicy)
	err = r.try(m, "[::1]:80")
	if noRelay, ok := errors.AsType[*selector.NoRelayError](err); !ok || noRelay.Position != selector.Exit {
		t.Errorf("with no exit for IPv6: %v", err)
	}
	if !slices.Equal(guards, primaries(m)) {
		t.Errorf("refusals by exits changed the guards from %v to %v", guards, primaries(m))
	}
}

// The wire has tor end each stream as if an exit had.
func TestFinalErrors(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	m := r.attachAt(w.addr, abwrs.New())
	for reason, want := range map[int]error{2: ErrHostUnreachable, 3: ErrConnRefused, 4: ErrExitPolicy, 5: ErrStreamFailed, 7: ErrTimeout} {
		w.rewrite(func(line string) string {
			if words := strings.Fields(line); words[0] == "ATTACHSTREAM" {
				return fmt.Sprintf("CLOSESTREAM %s %d\r\n", words[1], reason)
			}
			return line
		}, nil)
		if err := r.try(m, r.echo); !errors.Is(err, want) || err.(net.Error).Timeout() != (reason == 7) { //nolint:errorlint // callers assert so
			t.Errorf("reason %d: got %v, want %v", reason, err, want)
		}
	}
}

// An exit that never answers costs the stream one try, and the circuit its place.
func TestSilentExitIsReplaced(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	r := newSerialRig(t, "HTTPSProxy "+link.addr)
	m := r.attach()
	r.settle(m)
	silent := r.spy.streamOf(r.open(m, r.echo))
	link.stall.Lock()
	result := make(chan error, 1)
	go func() { result <- r.try(m, "other.test:"+r.port) }()
	resume := sync.OnceFunc(link.stall.Unlock)
	defer resume()
	r.until(m, "the circuit is given up", func() bool { c := m.pool.circuits[silent.circuit]; return c == nil || c.retired })
	resume()
	r.must(<-result)
	if s := r.spy.to("other.test")[0]; s.tried[0] != silent.circuit || r.spy.hops(s.tried[1])[2] == silent.path[2] {
		t.Errorf("the stream tried circuits %v, after %d", s.tried, silent.circuit)
	}
}

func TestRacesAndTimeoutsAreRetried(t *testing.T) {
	refusing := func(verb, reply string) func(*model, int) {
		return func(tor *model, times int) {
			tor.intercept = func(command string) string {
				if times == 0 || !strings.HasPrefix(command, verb) {
					return ""
				}
				times--
				return reply
			}
		}
	}
	cuttingOff := func(hops int) func(*model, int) {
		return func(tor *model, times int) { tor.cutOffAt.circuits, tor.cutOffAt.hops = times, hops }
	}
	for name, fault := range map[string]func(tor *model, times int){
		"552 on attaching":                    refusing("ATTACHSTREAM", "552 Unknown circuit"),
		"552 on extending":                    refusing("EXTENDCIRCUIT", "552 No such router"),
		"timeout at the last hop":             cuttingOff(2),
		"timeout before a slow guard answers": cuttingOff(0),
	} {
		for times, want := range map[int]error{4: nil, 1 << 20: ErrNoCircuit} {
			onModel(t, modelConfig{}, func(r *modelRig) {
				m := r.attach()
				before := guardsOf(m)
				r.change(func(tor *model) {
					tor.abandonCircuits()
					fault(tor, times)
				})
				if err := r.try(m, site); !errors.Is(err, want) {
					r.Errorf("%s, %d times: %v", name, times, err)
				}
				r.change(func(tor *model) { fault(tor, 0) })
				r.path(m)
				if after := guardsOf(m); after != before {
					r.Errorf("%s: the guards were%s\nand are%s", name, before, after)
				}
			})
		}
	}
}

func TestStreamTextStaysText(t *testing.T) {
	r := newRig(t, "DNSPort 127.0.0.1:auto")
	w := r.controlWire()
	var commands logBuffer
	w.rewrite(func(line string) string { fmt.Fprint(&commands, line); return line }, nil)
	m := r.attachAt(w.addr, abwrs.New())
	const odd = "x\r\nSIGNAL HALT\r\n"
	r.must(r.try(socks(r.tor.SocksAddr(), odd, odd+`" ISO_FIELDS=`), r.echo))
	if err := r.try(m, odd+":80"); !errors.Is(err, ErrForbidden) {
		t.Errorf("our own dial: %v", err)
	}
	if r.try(r.app(), odd+":80") == nil {
		t.Error("an application's dial connected")
	}

	// The DNSPort passes any name into events, unescaped.
	addrs, err := r.spy.Listeners(r.ctx, "dns")
	r.must(err)
	dns, err := net.Dial("udp", addrs[0])
	r.must(err)
	defer dns.Close()
	r.must(dns.SetDeadline(time.Now().Add(patience)))
	for _, name := range []string{"x\nSIGNAL HALT", "x HALT", odd} {
		_, err = dns.Write(bytes.Join([][]byte{{0, 1, 1, 0, 0, 1, 0, 0, 0, 0, 0, 0, byte(len(name))}, []byte(name), {0, 0, 1, 0, 1}}, nil))
		r.must(err)
		_, err = dns.Read(make([]byte, 512))
		r.must(err)
	}
	r.must(r.try(m, r.echo))
	if strings.Contains(r.log.String(), "lost tor") {
		t.Error("a name broke the control connection")
	}
	if strings.Contains(strings.ToUpper(commands.String()), "HALT") {
		t.Errorf("text reached a command:\n%s", commands.String())
	}
}

func TestIsolationRules(t *testing.T) {
	stream := func(id control.StreamID, port uint16, fields ...string) *isolation {
		return new(newIsolation(control.Stream{ID: id, Port: port, IsoFields: fields}, 0))
	}
	var c isolation
	c.add(stream(1, 80, "NYM_EPOCH"))
	if !c.admits(stream(2, 80, "DESTPORT")) || c.admits(stream(2, 81, "DESTPORT")) {
		t.Error("the newcomer's fields do not count")
	}
	c.add(stream(2, 81, "NYM_EPOCH"))
	if c.admits(stream(3, 80, "DESTPORT")) {
		t.Error("a circuit of mixed ports took a stream that isolates by port")
	}
	if c.admits(stream(3, 80, "NOVEL")) || c.admits(stream(3, 80)) {
		t.Error("a stream of unknown isolation shared a circuit")
	}
	c = *stream(1, 80, "DESTPORT")
	if c.admits(stream(2, 81, "NYM_EPOCH")) {
		t.Error("the fields of a circuit's streams do not count")
	}
}

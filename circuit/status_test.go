package circuit

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// status waits for a Status that is as wanted.
func (r *rig) status(m *Manager, what string, ok func(Status) bool) (s Status) {
	r.Helper()
	r.eventually(what, func() bool {
		s = m.Status(r.ctx)
		return ok(s)
	})
	return s
}

func failed(s Status, kind FailureKind, cause string) (count int) {
	for _, f := range s.Failures {
		if f.Kind == kind && strings.Contains(f.Cause, cause) {
			count += f.Count
		}
	}
	return count
}

func TestStatus(t *testing.T) {
	r := newRig(t, "ExitNodes e4")
	for _, named := range []bool{false, true} {
		var opts []Option
		if named {
			opts = append(opts, LogDestinations())
		}
		m := r.attachAt(r.tor.ControlAddr(), wf.New(), opts...)
		conn := r.open(r.app(), r.echo)
		seen := r.spy.streamOf(conn)
		for _, addr := range []string{"missing.test:80", "[::1]:4321", "missing.test:81"} {
			if r.try(r.app(), addr) == nil {
				t.Fatal(addr, "answered")
			}
		}
		s := r.status(m, "the failures show", func(s Status) bool {
			return s.Ready && failed(s, FailedStream, ErrHostUnreachable.Error()) == 2 && failed(s, FailedStream, "ExitNodes") == 1
		})
		if tor, c := s.Tor, s.Consensus; !tor.Connected || tor.Bootstrap != 100 || tor.SocksAddr != r.tor.SocksAddr() ||
			c.Relays != len(testRelays)+3 || c.Coverage < c.CoverageNeeded || c.CoverageNeeded != 0.6 || s.Weights.Name != "wf" || !s.Weights.Local {
			t.Errorf("got %+v", s)
		}
		i := slices.IndexFunc(s.Circuits, func(c Circuit) bool { return c.ID == uint64(seen.circuit) })
		if i < 0 {
			t.Fatalf("circuit %d is not among %+v", seen.circuit, s.Circuits)
		}
		c, want := s.Circuits[i], StreamStatus{ID: uint64(seen.first.ID), Connected: true}
		if named {
			want.Destination = r.echo
		}
		if !c.Steered || !c.Built || c.Spare || c.Path[2].Nickname != "e4" || !slices.Contains(c.Streams, want) ||
			!slices.EqualFunc(c.Path, seen.path, func(h Hop, id consensusparse.Fingerprint) bool { return h.Identity == id }) {
			t.Errorf("got %+v; want %+v on %v", c, want, seen.path)
		}
		if !slices.ContainsFunc(s.Guards, func(g GuardStatus) bool { return g.Hop == c.Path[0] && g.Primary && g.Confirmed }) {
			t.Errorf("%v is not a confirmed guard among %+v", c.Path[0], s.Guards)
		}
		text, err := json.Marshal(s)
		r.must(err)
		for _, secret := range []string{"site.test", "port 4321"} {
			if strings.Contains(string(text), secret) != named {
				t.Errorf("with LogDestinations %t, of %q: %s", named, secret, text)
			}
		}
		r.must(m.Close())
		if s := m.Status(r.ctx); s.Ready || s.Tor.Connected || s.Waiting != ErrClosed.Error() {
			t.Errorf("once closed: %+v", s)
		}
	}
}

func TestFailuresAreBounded(t *testing.T) {
	b := newBench(t)
	h := &b.pool.health
	for i := range 3 * maxCauses {
		h.count(FailedCircuit, "often")
		h.count(FailedStream, strings.Repeat("x", i))
		b.now = b.now.add(time.Minute)
	}
	if got := h.recent(); len(got) != maxCauses || failed(Status{Failures: got}, FailedCircuit, "often") != 3*maxCauses {
		t.Errorf("got %+v", got)
	}
	if b.now = b.now.add(failureMemory); len(h.recent()) != 0 {
		t.Errorf("an hour later: %+v", h.recent())
	}
}

func TestStuckTorIsExplained(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	const cause = "Connection refused"
	l, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.must(l.Close())
	noNetwork := "HTTPSProxy " + l.Addr().String()

	// On a first run it is the tor that fetches the directory that is stuck.
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	_, err = Start(ctx, abwrs.New(), r.options(Torrc(r.torrcFile(noNetwork)), OnProgress(func(s Status) {
		if strings.Contains(s.Waiting, cause) {
			cancel()
		}
	}))...)
	if !errors.Is(err, ErrNotReady) || !strings.Contains(err.Error(), cause) {
		t.Errorf("Start: %v", err)
	}

	r.tor, err = shared.network.StartClient(r.ctx, clientLines(noNetwork, "DisableNetwork 1")...)
	r.must(err)
	defer r.tor.Kill()
	r.spy = r.watch(r.tor.ControlAddr())
	m := r.attach()
	r.spy.set("DisableNetwork", "0")
	r.status(m, "tor's problem shows", func(s Status) bool { return !s.Ready && s.Tor.Problem == cause && strings.Contains(s.Waiting, cause) })
	if err := m.Ready(ctx); !errors.Is(err, ErrNotReady) || !strings.Contains(err.Error(), cause) {
		t.Errorf("Ready: %v", err)
	}
}

// With its directory cached, a tor that has no network looks ready.
func TestCachedDirectoryIsNotReadiness(t *testing.T) {
	r := newRig(t)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	r.must(err)
	r.must(l.Close())
	r.must(r.tor.Configure(clientLines("HTTPSProxy " + l.Addr().String())...))
	r.must(r.tor.Restart(r.ctx))
	r.spy = r.watch(r.tor.ControlAddr())
	m := r.attach()
	r.must(m.Ready(r.ctx))
	const cause = "could not reach the guard: connection refused"
	waiting := r.held()
	r.status(m, "the cause shows", func(s Status) bool {
		if s.Ready {
			t.Fatal("it is ready")
		}
		return strings.Contains(s.Waiting, cause) && failed(s, FailedCircuit, cause) > 0 && len(s.Unattached) > 0
	})
	r.eventually("the log tells", func() bool { return strings.Contains(r.log.String(), `msg="streams are waiting" error="no circuit`) })
	ctx, cancel := context.WithCancel(r.ctx)
	defer cancel()
	dialed := make(chan error, 1)
	go func() {
		_, err := m.DialContext(ctx, "tcp", r.echo)
		dialed <- err
	}()
	r.until(m, "our own stream has met the failure", func() bool { return len(m.router.queue) == 2 && m.router.queue[1].lastErr != nil })
	cancel()
	if err := <-dialed; !errors.Is(err, ErrNoCircuit) {
		t.Errorf("a dial gave %v", err)
	}
	r.status(m, "that stream's end shows", func(s Status) bool { return failed(s, FailedStream, "the application gave up") == 1 })
	r.spy.set("HTTPSProxy", "")
	r.must(<-waiting)
	r.status(m, "it is ready", func(s Status) bool { return s.Ready })
}

func TestOptionsThatLeaveNoPath(t *testing.T) {
	var guards []string
	for i := range modelGuards {
		guards = append(guards, fmt.Sprint("relay", i))
	}
	const middle, exit = "relay30", "relay31"
	for want, settings := range map[string][]string{
		"ExitNodes: it leaves no path: no exit":              {"ExitNodes", "nosuchrelay"},
		"ExcludeNodes: it leaves no path: no guard":          {"ExcludeNodes", strings.Join(guards, ",")},
		"EntryNodes: it leaves no path: no guard":            {"EntryNodes", middle},
		"ReachableAddresses: it leaves no path: no guard":    {"ReachableAddresses", "*:1"},
		"ExitNodes: it leaves no path: no middle":            {"MiddleNodes", exit, "ExitNodes", exit},
		"MiddleNodes: it leaves no path, nor does ExitNodes": {"MiddleNodes", "nobody", "ExitNodes", "nobody"},
	} {
		onModel(t, modelConfig{}, func(r *modelRig) {
			m := r.attach()
			// A circuit that tor refuses by its new options, before we hear of them, looks like this.
			m.mu.Lock()
			m.pool.uplink.outage = &outage{probing: true}
			m.mu.Unlock()
			r.set(settings...)
			err := m.Ready(r.Context())
			option, ok := errors.AsType[*OptionError](err)
			if !ok || !strings.Contains(err.Error(), want) || m.Status(r.Context()).Waiting != err.Error() {
				r.Fatalf("%q: got %v, want %q", settings, err, want)
			}
			err = r.try(m, site)
			if _, noRelay := errors.AsType[*selector.NoRelayError](err); !noRelay || !strings.Contains(err.Error(), "option "+option.Option) {
				r.Errorf("%q: a dial gave %v", settings, err)
			}
			if r.logged("every stream to an exit will be refused") != 1 {
				r.Errorf("%q: the log does not tell once", settings)
			}
			for pair := range slices.Chunk(settings, 2) {
				r.set(pair[0], "")
			}
			r.must(m.Ready(r.Context()))
			r.path(m)
		})
	}
}

func TestTorForOnionServicesAlone(t *testing.T) {
	onModel(t, modelConfig{torrc: map[string]string{"ExcludeExitNodes": "11.0.0.0/8"}}, func(r *modelRig) {
		if s := r.attach().Status(r.Context()); !strings.Contains(s.Waiting, "option ExcludeExitNodes") {
			r.Errorf("got %q", s.Waiting)
		}
	})
}

func TestStartFailsWithNoPath(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	for _, opts := range [][]Option{nil, {GuardsOnly()}} {
		_, err := Start(r.ctx, abwrs.New(), r.options(append(opts, Torrc(r.torrcFile("ExitNodes nosuchrelay")))...)...)
		if e, ok := errors.AsType[*OptionError](err); !ok || e.Option != "ExitNodes" {
			t.Errorf("Start: %v", err)
		}
	}
}

func TestMalformedOnionNames(t *testing.T) {
	const good = "aaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaaam2dqd" // a key of zeros
	if err := checkOnion("www." + good + ".Onion"); err != nil {
		t.Error(err)
	}
	r := newRig(t)
	m := r.attach()
	for name, want := range map[string]string{
		"abc": "56 characters", good[:16]: "version 2", "1" + good[1:]: "a to z", "b" + good[1:]: "checksum",
	} {
		if _, err := m.DialContext(r.ctx, "tcp", name+".onion:80"); !errors.Is(err, ErrForbidden) || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", name, err, want)
		}
		r.status(m, "the failure shows", func(s Status) bool { return failed(s, FailedStream, want) == 1 })
	}
}

func TestCloseWrite(t *testing.T) {
	r := newRig(t)
	got := make(chan string, 1)
	addr := r.serve("127.0.0.1:0", func(c net.Conn) {
		text, _ := io.ReadAll(c)
		got <- string(text)
	})
	conn, err := r.attach().DialContext(r.ctx, "tcp", addr)
	r.must(err)
	defer conn.Close()
	_, err = io.WriteString(conn, "last words")
	r.must(errors.Join(err, conn.(*Conn).CloseWrite()))
	if text := <-got; text != "last words" {
		t.Errorf("the server read %q", text)
	}
	if _, err := conn.Read(make([]byte, 1)); !errors.Is(err, io.EOF) {
		t.Errorf("reading on: %v", err)
	}
}

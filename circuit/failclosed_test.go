package circuit

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/self"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// background tries a stream of another application's.
func (r *rig) background(addr string) <-chan error {
	result := make(chan error, 1)
	go func() { result <- r.try(r.app(), addr) }()
	return result
}

// held starts a stream, and waits until tor holds it for a controller.
func (r *rig) held() <-chan error {
	r.Helper()
	before := len(r.spy.to("other.test"))
	result := r.background("other.test:" + r.port)
	r.eventually("tor holds the stream", func() bool {
		all := r.spy.to("other.test")
		if len(all) > before && len(all[before].tried) > 0 {
			r.Fatal("a stream left with nobody steering")
		}
		return len(all) > before && all[before].waited
	})
	return result
}

// steered checks that a stream of another application's gets a path of ours.
func (r *rig) steered(m *Manager) {
	r.Helper()
	r.settle(m)
	r.spy.verify()
	r.must(r.try(r.app(), r.echo))
	m.catchUp(r.ctx)
	if r.spy.verify() != 1 {
		r.Error("a stream was not steered")
	}
}

func TestReload(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	m := r.attachAt(w.addr, abwrs.New())
	old := r.open(m, r.echo)
	r.settle(m)

	// Holding back our SETCONF keeps the window open for as long as we like.
	release := make(chan struct{})
	var diverted atomic.Bool
	w.rewrite(func(line string) string {
		if strings.HasPrefix(line, "SETCONF") {
			select {
			case <-release:
				return line
			default:
				return "GETINFO version\r\n"
			}
		}
		diverted.Store(diverted.Load() || strings.HasPrefix(line, "CLOSESTREAM"))
		return line
	}, nil)
	r.must(r.tor.Configure(clientLines("ExitNodes e4")...))
	r.reload()
	if c, err := r.app().DialContext(r.ctx, "tcp", r.echo); err == nil {
		// Tor was quicker than the cut, which must still come.
		r.must(c.SetDeadline(time.Now().Add(patience)))
		if _, err := io.Copy(io.Discard, c); errors.Is(err, os.ErrDeadlineExceeded) {
			t.Error("a stream in the window was not cut")
		}
		c.Close()
	}
	if !diverted.Load() {
		t.Error("we did not cut the stream in the window")
	}
	close(release)

	if exit := r.path(m, r.echo).Exit.Nickname; exit != "e4" {
		t.Errorf("the new torrc says e4, and the exit is %s", exit)
	}
	r.steered(m)
	r.must(ping(old))
	r.must(m.Close())
	if got := r.spy.option(optLeaveStreams) + r.spy.option(optNoPrediction) + r.spy.option(optEntryNodes); got != "00" {
		t.Errorf("after Close the options are %q", got)
	}
}

func TestOurReloadLeavesTorNoCircuit(t *testing.T) {
	r := newRig(t)
	older := r.open(r.app(), r.echo)
	m := r.attach()
	open := r.open(m, r.echo)
	r.settle(m)
	before := m.Status(r.ctx).Circuits
	r.must(r.tor.Configure(clientLines("ExitNodes e4")...))
	r.must(m.Reload(r.ctx))
	spares := 0
	for _, c := range before {
		if c.Spare {
			spares++
			if slices.ContainsFunc(m.Status(r.ctx).Circuits, func(o Circuit) bool { return o.ID == c.ID }) {
				t.Errorf("the spare circuit %d outlived the reload", c.ID)
			}
		}
	}
	r.eventually("the torrc is in force", func() bool { return r.spy.option("ExitNodes") == "e4" && r.spy.option(optLeaveStreams) == "1" })
	r.steered(m)
	r.must(errors.Join(ping(older), ping(open), m.Close()))
	if spares == 0 || r.spy.option(optLeaveStreams) != "0" {
		t.Errorf("there were %d spare circuits, and tor is left with %s", spares, r.spy.option(optLeaveStreams))
	}
}

// We set tor to hold streams again at once, so only the event tells what its torrc says.
func TestReloadDuringARefreshKeepsTheUsersSetting(t *testing.T) {
	var l lease
	before := control.Options{optLeaveStreams: {"1"}, optNote: {notePrefix + `{"since":1,"was":{"` + optLeaveStreams + `":"0"}}`}}
	l.onConfChanged(control.Event{Lines: []control.Line{{Text: "CONF_CHANGED"}, {Text: optLeaveStreams + "=0"}, {Text: optNote}}})
	l.readNote(before, 0)
	after := control.Options{optLeaveStreams: {"1"}}
	if n, _ := l.readNote(after, 1); n.Was[optLeaveStreams] != "0" {
		t.Errorf("our own setting was taken for the user's: %v", n.Was)
	}
	if n, _ := l.readNote(after, 1); n.Was[optLeaveStreams] != "1" {
		t.Errorf("an old edit outranks a later torrc: %v", n.Was)
	}
}

func TestTorrcLineClosesTheWindow(t *testing.T) {
	r := newRig(t, optLeaveStreams+" 1")
	m := r.attach()
	for range 5 {
		result := r.background(r.echo)
		r.must(r.tor.Reload())
		r.must(<-result)
	}
	for _, s := range r.spy.to("site.test") {
		if !s.waited {
			t.Errorf("tor did not hold stream %d", s.first.ID)
		}
	}
	m.catchUp(r.ctx)
	if n := r.spy.verify(); n != 5 {
		t.Errorf("%d of 5 streams were steered", n)
	}
	r.must(m.Close())
	if r.spy.option(optLeaveStreams) != "1" {
		t.Error("Close undid the user's line")
	}
}

func TestControlConnectionBreaks(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	m := r.attachAt(w.addr, abwrs.New())
	old := r.open(m, r.echo)
	disconnect := func() {
		w.block(everything)
		r.until(m, "the break is noticed", func() bool { return m.conn == nil })
	}

	disconnect()
	waiting := r.held()
	ctx, cancel := context.WithTimeout(r.ctx, 100*time.Millisecond)
	defer cancel()
	if _, err := m.DialContext(ctx, "tcp", r.echo); !errors.Is(err, ErrNotReady) {
		t.Errorf("a dial during the break: %v", err)
	}
	w.block(nil)
	r.must(<-waiting)
	r.must(ping(old))
	m.catchUp(r.ctx)
	if n := r.spy.verify(); n != 2 {
		t.Errorf("%d of 2 streams were steered", n)
	}

	// With a reload as well, tor takes a path of its own until we are back.
	disconnect()
	r.reload()
	stray := r.open(r.app(), r.echo)
	w.block(nil)
	r.eventually("the stray stream is cut", func() bool { return ping(stray) != nil })
	r.must(ping(old))
	r.steered(m)
}

func TestTorRestarts(t *testing.T) {
	r := newRig(t)
	m := r.attach()
	r.open(m, r.echo)
	r.spy.verify()
	r.tor.Kill()
	r.until(m, "tor's end is noticed", func() bool { return m.conn == nil })
	dialed := make(chan error, 1)
	go func() { dialed <- r.try(m, r.echo) }()
	r.must(r.tor.Restart(r.ctx))
	r.must(<-dialed)
	// The first spy died with tor, and the second has missed some circuits.
	r.spy.mu.Lock()
	steered := len(r.spy.expected)
	r.spy.expected = nil
	r.spy.mu.Unlock()
	if steered != 1 {
		t.Error("the dial that waited for tor was not steered")
	}
	spy := r.watch(r.tor.ControlAddr())
	m.mu.Lock()
	r.spy = spy
	m.mu.Unlock()
	spy.set("ExitNodes", "e4")
	r.steered(m)
}

const childEnv = "WATERFILL_TEST_CHILD"

// runChild is a program that steers a tor until it is killed. It prints the
// control port once it is ready.
func runChild(mode string) {
	ctx, dir, arg := context.Background(), os.Args[1], os.Args[2]
	var m *Manager
	var err error
	if mode == "start" {
		m, err = Start(ctx, abwrs.New(), StateDir(dir), TorOption("DisableNetwork", "1"), TorOption("GeoIPFile", ""), TorOption("GeoIPv6File", ""))
	} else if m, err = Attach(ctx, arg, abwrs.New(), StateDir(dir)); err == nil {
		err = m.Ready(ctx)
	}
	if err != nil {
		panic(err)
	}
	fmt.Println(m.controlAddr)
	_, _ = io.Copy(io.Discard, os.Stdin) // until the test is gone
	os.Exit(1)
}

func (r *rig) child(mode, dir, arg string) (controlAddr string, kill func()) {
	r.Helper()
	cmd := self.Command(r.ctx, dir, arg)
	cmd.Env, cmd.Stderr = append(os.Environ(), childEnv+"="+mode), os.Stderr
	_, err := cmd.StdinPipe()
	r.must(err)
	out, err := cmd.StdoutPipe()
	r.must(err)
	r.must(cmd.Start())
	line, err := bufio.NewReader(out).ReadString('\n')
	r.must(err)
	return strings.TrimSpace(line), func() {
		r.must(cmd.Process.Kill())
		_ = cmd.Wait() // it says "killed"
	}
}

func TestStartedTorDiesWithUs(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	addr, kill := r.child("start", t.TempDir(), "")
	tor := r.watch(addr)
	kill()
	r.eventually("tor has ended", func() bool { return tor.Err() != nil })
}

func TestKilledAndStartedAgain(t *testing.T) {
	const users = "g1,g2,g3"
	r := newRig(t, "EntryNodes "+users, "NumPrimaryGuards 1")
	dir := t.TempDir()
	_, kill := r.child("attach", dir, r.tor.ControlAddr())
	r.must(r.try(r.app(), r.echo))
	kill()
	saved, err := selector.ReadGuards(dir)
	r.must(err)
	first := saved[slices.IndexFunc(saved, func(g selector.GuardStatus) bool { return g.Primary })].Identity

	waiting := r.held()
	m := r.attach(StateDir(dir))
	r.must(<-waiting)
	if guard := r.path(m, r.echo).Guard.Identity; guard != first {
		t.Errorf("the guard was %v, and is now %v", first, guard)
	}

	// The next Manager must not take our settings for the user's.
	next := r.attach(Guards(selector.NewClient))
	<-m.Done()
	if err := r.try(m, r.echo); !errors.Is(err, ErrReplaced) {
		t.Errorf("the older Manager: %v", err)
	}
	r.must(m.Close())
	r.eventually("another of the user's EntryNodes is used", func() bool {
		next.NewIdentity()
		guard := r.path(next, r.echo).Guard
		if !strings.Contains(users, guard.Nickname) {
			t.Fatalf("%v is not in EntryNodes", guard)
		}
		return guard.Identity != first
	})
	r.must(next.Close())
	if got := r.spy.option(optLeaveStreams) + " " + r.spy.option(optEntryNodes) + r.spy.option(optNote); got != "0 "+users {
		t.Errorf("the last Manager left %q", got)
	}
}

func TestSecondControllerAttachesStreams(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	m := r.attachAt(w.addr, abwrs.New())
	r.settle(m)
	reply, err := r.spy.Do(r.ctx, fmt.Sprintf("EXTENDCIRCUIT 0 $%v,$%v,$%v", node("g1").Identity, node("m1").Identity, node("e4").Identity))
	r.must(err)
	var theirs control.CircuitID
	_, err = fmt.Sscanf(reply.Lines[0].Text, "EXTENDED %d", &theirs)
	r.must(err)
	r.eventually("their circuit is built", func() bool { return len(r.spy.hops(theirs)) == 3 })

	// The rival always wins the race, by having our command for its own.
	for _, circuit := range []control.CircuitID{theirs, 0} {
		w.rewrite(func(line string) string {
			if words := strings.Fields(line); words[0] == "ATTACHSTREAM" {
				return fmt.Sprintf("ATTACHSTREAM %s %d\r\n", words[1], circuit)
			}
			return line
		}, nil)
		// Tor may happen to pick our circuit, which the spy would then confirm.
		if err := r.try(m, r.echo); !errors.Is(err, ErrDiverted) && (err != nil || circuit != 0) {
			t.Errorf("a dial diverted to circuit %d: %v", circuit, err)
		}
	}
	w.rewrite(nil, nil)

	// In a fair race either may win, and a stream survives only on our path.
	r.spy.mu.Lock()
	r.spy.onStream = func(e control.Stream) {
		if e.Status == control.ControllerWait {
			_ = r.spy.Send(fmt.Sprintf("ATTACHSTREAM %d %d", e.ID, theirs), nil) // it fails only at the end
		}
	}
	r.spy.mu.Unlock()
	for range 20 {
		if c, err := m.DialContext(r.ctx, "tcp", r.echo); err == nil {
			if r.spy.streamOf(c).circuit == theirs {
				t.Error("a dial returned a stream on the rival's circuit")
			}
			c.Close()
		}
		if c, err := r.app().DialContext(r.ctx, "tcp", r.echo); err == nil {
			defer c.Close()
		}
	}
	r.eventually("no stream is left on the rival's circuit", func() bool {
		return len(r.spy.find(func(s *seenStream) bool { return s.circuit == theirs && !s.closed })) == 0
	})
}

func TestCircuitExtendedByAnotherIsClosed(t *testing.T) {
	r := newRig(t, "MiddleNodes g1,g2,g3,g4")
	m := r.attach()
	r.settle(m)
	id := control.CircuitID(r.circuit(m, r.echo))
	_, err := r.spy.Do(r.ctx, fmt.Sprintf("EXTENDCIRCUIT %d $%v", id, node("m1").Identity))
	r.must(err)
	r.until(m, "the circuit is dropped", func() bool { return m.pool.circuits[id] == nil })
	r.steered(m)
}

func TestOurDialsWaitOutAReload(t *testing.T) {
	onModel(t, modelConfig{torrc: map[string]string{optLeaveStreams: "0"}}, func(r *modelRig) {
		m := r.attach()
		r.change(func(tor *model) {
			tor.intercept = func(command string) string {
				if strings.HasPrefix(command, "SETCONF") {
					return "250 OK" // and nothing is set, so the window stays open
				}
				return ""
			}
			tor.reload()
		})
		dialed := r.dialing(m)
		time.Sleep(time.Minute)
		r.change(func(tor *model) {
			if len(tor.streams)+len(tor.sent) > 0 {
				r.Error("a dial reached tor in the window")
			}
			tor.intercept = nil
		})
		dialed()
	})
}

func TestNoLiveConsensus(t *testing.T) {
	onModel(t, modelConfig{}, func(r *modelRig) {
		m := r.attach()
		var until time.Time
		r.change(func(tor *model) {
			until = tor.validAfter.Add(3 * time.Hour)
			tor.setLink(linkRefusing)
			tor.sleep(2 * day)
		})
		if err := r.try(m, site); !errors.Is(err, selector.ErrNotLive) || !strings.Contains(err.Error(), until.Format(time.DateTime)) {
			r.Errorf("got %v", err)
		}
		if r.try(r.app("browser"), site) == nil || len(r.sent()) > 0 {
			r.Error("a stream left")
		}
		// A stream gives tor time to fetch a new one.
		dialed := r.dialing(r.app("browser"))
		r.setLink(linkUp)
		dialed()
	})
}

func TestNoConsensusAtAll(t *testing.T) {
	t.Parallel()
	link := newBareRig(t).uplink()
	link.block(everything)
	r := newSerialRig(t, "HTTPSProxy "+link.addr, "DisableNetwork 1", "SocksTimeout 1")
	m := r.attach()
	r.spy.set("DisableNetwork", "0")
	r.until(m, "a consensus is awaited", func() bool { return errors.Is(m.outlook.paused, errNoConsensus) })
	err := r.try(m, r.echo)
	if timeout, ok := errors.AsType[net.Error](err); !ok || !timeout.Timeout() || !errors.Is(err, selector.ErrNoNetwork) {
		t.Errorf("got %v", err)
	}
}

package circuit

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// guardsBy returns a selector that is classic but for the guards, whose weights
// it takes from a list.
func guardsBy(weights map[string]float64) selector.Selector {
	return selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := abwrs.Scheme().Weigh(n)
		for i, r := range n.Relays() {
			w.Relays[i][selector.Guard] = weights[r.Nickname]
		}
		w.Name = "listed"
		return w, err
	}))
}

// smallestFirst draws the guards in the order that classic weights like least.
func smallestFirst() selector.Selector {
	return guardsBy(map[string]float64{"g4": 1e24, "g3": 1e16, "g2": 1e8, "g1": 1})
}

func (r *rig) savedGuards(dataDir string) []guardsample.Guard {
	r.Helper()
	file, err := torstate.Load(dataDir)
	r.must(err)
	return file.Guards(guardsample.Default)
}

func (r *rig) startWith(sel selector.Selector, opts ...Option) *Manager {
	r.Helper()
	m, err := Start(r.ctx, sel, r.options(append(opts, OnPath(nil))...)...)
	r.must(err)
	r.Cleanup(func() { m.Close() })
	return m
}

func (h *machine) startGuardsOnly(sel selector.Selector) *Manager {
	h.Helper()
	return h.startWith(sel, GuardsOnly(), StateDir(h.dir), TorBinary(h.binary), Torrc(h.torrc), h.clock.option)
}

// warnings returns those in a tor's log that a stock client of the network does not print.
func warnings(log string) (found []string) {
	for line := range strings.Lines(log) {
		has := func(text string) bool { return strings.Contains(line, text) }
		if (has("[warn]") || has("[err]")) && !slices.ContainsFunc([]string{"DirAuthority", "TestingTorNetwork", "SafeLogging", "as root", "GEOIP"}, has) {
			found = append(found, line)
		}
	}
	return found
}

func TestGuardsOnlyFromAFirstRun(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	dir := t.TempDir()
	var torLog logBuffer
	lines, onion := r.onionService()
	// Full steering would refuse the first of these.
	torrc := r.torrcFile(append(lines, "ConfluxEnabled 1", "NumPrimaryGuards 2")...)
	m := r.startWith(smallestFirst(), GuardsOnly(), StateDir(dir), Torrc(torrc), TorLog(&torLog))
	r.spy = r.watch(m.controlAddr)
	if got := r.spy.option(optLeaveStreams) + r.spy.option(optNoPrediction) + r.spy.option(optEntryNodes) + r.spy.option(optNote); got != "00" {
		t.Errorf("tor's options were changed: %q", got)
	}

	var c *Conn
	r.eventually("a stream has conflux", func() bool {
		m.NewIdentity()
		c = r.open(m, r.echo).(*Conn)
		seen, p := r.spy.streamOf(c), c.Path()
		circuits, err := r.spy.Circuits(r.ctx)
		r.must(err)
		i := slices.IndexFunc(circuits, func(c control.Circuit) bool { return c.ID == seen.circuit })
		if i < 0 || !slices.Equal(circuits[i].Path, []consensusparse.Fingerprint{p.Guard.Identity, p.Middle.Identity, p.Exit.Identity}) || seen.waited {
			t.Fatalf("Path is %v, and tor said %+v", p, seen)
		}
		return circuits[i].Purpose == "CONFLUX_LINKED"
	})
	if m.NewIdentity(); r.circuit(m, r.echo) == uint64(r.spy.streamOf(c).circuit) {
		t.Error("a new identity kept the circuit")
	}
	// That was not the first new identity in ten seconds, so tor has put it off.
	other := socks(m.SocksAddr(), "", "")
	before := r.spy.streamOf(r.open(other, r.echo)).circuit
	r.must(m.NewNym(r.ctx))
	if r.spy.streamOf(r.open(other, r.echo)).circuit == before {
		t.Error("another application kept its circuit")
	}
	if v := m.Status(r.ctx).Verdict; !v.Protected || v.Scheme != "listed" {
		t.Errorf("the verdict is %+v", v)
	}
	r.reach(m, onion())
	r.must(r.try(socks(m.SocksAddr(), "", ""), r.echo))
	for _, s := range r.spy.find(func(s *seenStream) bool { return len(s.path) > 1 }) {
		if first := s.path[0]; first != node("g4").Identity && first != node("g3").Identity {
			t.Errorf("a stream to %s began at %v", s.first.Host, first)
		}
	}

	if err := r.try(m, "missing.test:80"); !errors.Is(err, ErrHostUnreachable) {
		t.Errorf("a missing name: %v", err)
	}
	r.spy.set("ClientRejectInternalAddresses", "1")
	m.catchUp(r.ctx)
	if err := r.try(m, "10.0.0.1:80"); !errors.Is(err, ErrForbidden) {
		t.Errorf("a private address: %v", err)
	}
	if _, err := m.NewDialer(abwrs.New()); err == nil {
		t.Error("a second selector was accepted")
	}

	r.must(m.Close())
	guards := r.savedGuards(filepath.Join(dir, "tor"))
	if len(guards) != 4 || !guards[0].Confirmed || slices.ContainsFunc(guards, func(g guardsample.Guard) bool { return g.Scheme.Name != "listed" }) {
		t.Errorf("tor saved %+v", guards)
	}
	if found := warnings(torLog.String()); found != nil || strings.Contains(r.log.String(), "WARN") {
		t.Errorf("tor warned: %q", found)
	}
	// The other way of steering goes on with the same guards.
	m = r.startWith(wf.New(), StateDir(dir), Torrc(r.torrcFile()))
	if got := primaries(m); got[0] != "g4" || got[1] != "g3" {
		t.Errorf("full steering has the guards %v", got)
	}
}

func TestTorsFirstGuardFollowsTheWeights(t *testing.T) {
	h := newMachine(t, "ConfluxEnabled 0")
	h.fill(cache{})
	const runs = 24
	sel, src := guardsBy(map[string]float64{"g4": 70, "g3": 10, "g2": 10, "g1": 10}), rand.NewPCG(1, 2)
	first := map[string]int{}
	for range runs {
		p, err := Preselect(h.ctx, h.file(""), sel, Torrc(h.torrc), func(o *options) { o.rand = src })
		h.must(err)
		// Three of the four guards may be confirmed at once, and then expire after 48 days.
		if left := time.Until(p.Until).Hours() / 24; left < 47 || left > 48 || !p.KeptUntil.IsZero() || !p.Verdict.Protected {
			t.Errorf("got %+v", p)
		}
		want := h.savedGuards(h.file(""))[0]
		h.boot()
		ports, err := h.spy.Listeners(h.ctx, "socks")
		h.must(err)
		if got := h.spy.streamOf(h.open(socks(ports[0], "", ""), h.echo)); h.firstHop(got.circuit) != want.Identity {
			t.Errorf("%s is first in the sample, and a stream began at %v", want.Nickname, h.firstHop(got.circuit))
		}
		first[want.Nickname]++
		if h.tor.Stop(); warnings(h.tor.Log()) != nil {
			t.Errorf("tor warned: %q", warnings(h.tor.Log()))
		}
		h.must(os.Remove(h.file("state")))
	}
	// 17 are expected, and 3 under classic weights.
	if first["g4"] < 11 || len(first) < 2 {
		t.Errorf("the first guards were %v", first)
	}
}

func (r *rig) firstHop(id control.CircuitID) consensusparse.Fingerprint {
	r.Helper()
	circuits, err := r.spy.Circuits(r.ctx)
	r.must(err)
	return circuits[slices.IndexFunc(circuits, func(c control.Circuit) bool { return c.ID == id })].Path[0]
}

// capOfThree scales a sample's limits down to the test network's four guards.
const capOfThree = "guard-max-sample-size=3 guard-max-sample-threshold-percent=100 guard-min-filtered-sample-size=2"

func TestOutageLeavesOnlyOurGuards(t *testing.T) {
	h := newMachine(t, "NumPrimaryGuards 2", "ConfluxEnabled 0")
	h.fill(cache{param: capOfThree})
	preselect := func() {
		p, err := Preselect(h.ctx, h.file(""), smallestFirst(), Torrc(h.torrc))
		if err != nil || !p.Verdict.Protected {
			t.Fatalf("got %+v, %v", p, err)
		}
	}
	// outage lasts until tor has been through its sample and begun again. Then the
	// guards that are spared come back. It describes the sample that tor saves.
	outage := func(spared func(addr string) bool) (sample []string) {
		var tries atomic.Int32
		h.link.block(func(string) bool { return tries.Add(1) > 0 })
		h.boot()
		ports, err := h.spy.Listeners(h.ctx, "socks")
		h.must(err)
		stream := make(chan error, 1)
		go func() { stream <- h.try(socks(ports[0], "", ""), h.echo) }()
		h.eventually("tor has tried every guard twice", func() bool { return tries.Load() > 6 })
		h.link.block(func(addr string) bool { return !spared(addr) })
		h.must(<-stream)
		h.tor.Stop()
		for _, g := range h.savedGuards(h.file("")) {
			sample = append(sample, g.Nickname+" "+g.Scheme.Name)
		}
		return sample
	}
	preselect()
	if got := outage(everything); !slices.Equal(got, []string{"g4 listed", "g3 listed", "g2 listed"}) {
		t.Fatalf("after an outage tor has %q", got)
	}

	// With one vacancy, the same outage does give tor a guard of its own.
	state, err := os.ReadFile(h.file("state"))
	h.must(err)
	h.must(h.write("state", regexp.MustCompile(`Guard .*nickname=g2 .*\n`).ReplaceAllString(string(state), "")))
	h.fill(cache{param: capOfThree})
	outage(func(addr string) bool { return addr != node("g4").Addr.String() && addr != node("g3").Addr.String() })
	slipped := h.savedGuards(h.file(""))[2]
	preselect()
	if now := h.savedGuards(h.file("")); slipped.Ours() || !slipped.Confirmed || len(now) != 3 || now[2].Identity != slipped.Identity || now[2].Confirmed {
		t.Errorf("tor added %+v, and the sample is now %+v", slipped, now)
	}
}

// The tor that fetches would otherwise draw guards by classic weights, and forget them.
func TestFetchDrawsNoGuard(t *testing.T) {
	h := newMachine(t, "ControlSocket "+filepath.Join(t.TempDir(), "control")+" RelaxDirModeCheck", "ControlSocketsGroupWritable 1", "Log [guard]info stdout")
	var torLog logBuffer
	p, err := Preselect(h.ctx, h.file(""), selector.New(wf.Spread()), Torrc(h.torrc), TorLog(&torLog), TorOption("SocksPort", "0"))
	h.must(err)
	if log := torLog.String(); !p.Verdict.Protected || strings.Contains(log, "to the entry guard sample set") || !strings.Contains(log, "Not expanding the guard sample any further") {
		t.Errorf("got %+v, and tor said:\n%s", p, lastLines(log, 30))
	}
	if _, err := os.Stat(h.file("waterfill-fetch")); err == nil {
		t.Error("the fetching tor's directory is still there")
	}
}

// The consensus comes first, and would do for wf-trim. Its guards are kept for months.
func TestFetchBringsFamilies(t *testing.T) {
	h := newMachine(t)
	trim := selector.New(wf.Trim(wf.DefaultMaxGain))
	p, err := Preselect(h.ctx, h.file(""), trim, Torrc(h.torrc))
	h.must(err)
	if w := trim.Table().Weights(); !p.Verdict.Protected || w.LacksFamilies {
		t.Errorf("got %+v, by weights that say: %s", p, w.Reason)
	}
}

// Debian's tor gets these options from a file of its own, and root starts it.
func TestDebiansOptions(t *testing.T) {
	nobody, err := user.Lookup("nobody")
	if err != nil || os.Geteuid() != 0 {
		t.Skip("needs root, and the user nobody")
	}
	t.Parallel()
	r := newBareRig(t)
	run, state := t.TempDir(), t.TempDir()
	uid, _ := strconv.Atoi(nobody.Uid)
	r.must(errors.Join(os.Chmod(filepath.Dir(run), 0o755), os.Chown(run, uid, -1), os.Chmod(state, 0o700)))
	torrc := r.torrcFile("User nobody", "RunAsDaemon 1", "PidFile "+run+"/tor.pid", "ControlSocket "+run+"/control GroupWritable RelaxDirModeCheck",
		"ControlSocketsGroupWritable 1", "SocksPort auto", "CookieAuthFileGroupReadable 1", "CookieAuthFile "+run+"/cookie")
	m := r.startWith(smallestFirst(), GuardsOnly(), StateDir(state), Torrc(torrc))
	if guard := r.path(m, r.echo).Guard.Nickname; guard != "g4" && guard != "g3" {
		t.Errorf("the guard is %s", guard)
	}
	r.must(m.Close())
	if guards := r.savedGuards(filepath.Join(state, "tor")); !slices.ContainsFunc(guards, func(g guardsample.Guard) bool { return g.Confirmed }) {
		t.Error("tor could not save its state")
	}
}

func TestTorTurnsToAGuardOfItsOwn(t *testing.T) {
	h := newMachine(t, "NumPrimaryGuards 2", "SocksTimeout 5")
	h.fill(cache{param: capOfThree})
	h.must(h.write("state", fmt.Sprintf("Guard in=default rsa_id=%v sampled_idx=0 listed=1\nWaterfill scheme=listed default=3\n", node("g1").Identity)))
	m := h.startGuardsOnly(smallestFirst())
	h.must(h.try(m, h.echo))

	h.link.block(func(addr string) bool { return addr == node("g4").Addr.String() || addr == node("g3").Addr.String() })
	h.eventually("tor has been restarted, and has strayed again", func() bool {
		via := socks(m.SocksAddr(), "", "")
		if h.try(m, h.echo) == nil || h.try(via, h.echo) == nil {
			t.Fatal("a stream got out with our guards down")
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		g := m.steerer.(*guardSteerer)
		return !g.lastRestart.isZero() && m.conn != nil && len(g.strays) > 0 && strings.Count(h.log.String(), "tor has its guards") == 2
	})
	if n := strings.Count(h.log.String(), "a guard that it drew itself"); n != 1 {
		t.Errorf("%d warnings", n)
	}

	h.link.block(nil)
	h.clock.mono.Add(int64(renewGap))
	h.eventually("streams flow again", func() bool { return h.try(m, h.echo) == nil })
	if guard := h.path(m, h.echo).Guard.Nickname; guard != "g4" && guard != "g3" {
		t.Errorf("the guard is now %s", guard)
	}
}

func TestTorOutlivesItsSample(t *testing.T) {
	const age = 125 * 24 * time.Hour
	h := newMachine(t)
	h.torrc = h.torrcFile("HTTPSProxy " + h.link.addr) // leaves the SocksPort to us
	h.fill(cache{age: age})
	h.jump(-age)
	m := h.startGuardsOnly(smallestFirst())
	addr := m.SocksAddr()
	h.must(h.try(m, h.echo))

	// The link is down while this tor lives on. A guard that it first used now
	// would count as newly confirmed, and rightly stay.
	old := h.watch(m.controlAddr)
	h.link.block(everything)
	h.jump(age)
	h.eventually("tor has been stopped", func() bool { return old.Err() != nil })
	h.link.block(nil)
	h.eventually("tor has been restarted", func() bool { return strings.Contains(h.log.String(), "joined tor again") })
	if guard := h.path(m, h.echo).Guard; guard.Nickname != "g4" && guard.Nickname != "g3" || m.SocksAddr() != addr {
		t.Errorf("the guard is %v; the SocksPort was %s, and is %s", guard, addr, m.SocksAddr())
	}
	h.must(m.Close())
	for _, g := range h.savedGuards(h.file("")) {
		if !g.Ours() || time.Since(g.SampledOn.UTC()) > 13*24*time.Hour {
			t.Errorf("tor has %+v", g)
		}
	}
	if !strings.Contains(h.log.String(), "about to expire") {
		t.Error("the log is silent")
	}
}

func TestOptionsOfTheWrongCall(t *testing.T) {
	t.Parallel()
	ctx, dir, offline := t.Context(), t.TempDir(), TorOption("DisableNetwork", "1")
	fails := func(want string, err error) {
		t.Helper()
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
	_, err := Attach(ctx, "unix:"+filepath.Join(dir, "none"), wf.New(), StateDir(dir), GuardsOnly())
	fails("GuardsOnly", err)
	_, err = Start(ctx, wf.New(), offline, Guards(selector.NewClient), GuardsOnly())
	fails("needs StateDir", err)
	_, err = Start(ctx, wf.New(), offline, StateDir(dir), ReplaceGuards())
	fails("ReplaceGuards", err)
	_, err = Preselect(ctx, dir, wf.New(), offline, GuardsOnly())
	fails("not for Preselect", err)
	offlineTor(t)
	_, err = Start(ctx, wf.New(), offline, StateDir(dir), GuardsOnly())
	fails("DisableNetwork", err)
	_, err = Start(ctx, wf.New(), offline, StateDir(dir), GuardsOnly(), TorOption("UseBridges", "1"), TorOption("Bridge", "192.0.2.1:1"))
	fails("UseBridges", err)
}

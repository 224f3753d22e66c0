package circuit

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/sitetest"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// recording is a Selector that remembers what it chose.
type recording struct {
	selector.Selector
	chosen logBuffer
}

func (s *recording) Select(req selector.Request) (selector.Path, error) {
	path, err := s.Selector.Select(req)
	if err == nil {
		fmt.Fprintln(&s.chosen, path.Guard.Identity, path.Middle.Identity, path.Exit.Identity)
	}
	return path, err
}

// The main job: pages come through both selectors on one tor, and a second
// controller sees each stream on a path that its own selector chose.
func TestEndToEnd(t *testing.T) {
	r := newRig(t)
	site, err := sitetest.Start("127.0.0.1:0")
	r.must(err)
	defer site.Close()
	classic, filled := &recording{Selector: abwrs.New()}, &recording{Selector: wf.New()}
	m := r.attachAt(r.tor.ControlAddr(), classic)
	d, err := m.NewDialer(filled, StateDir(t.TempDir()))
	r.must(err)

	const rounds, size = 8, 100_000
	owner := map[control.CircuitID]*recording{}
	for range rounds {
		for via, sel := range map[proxy.ContextDialer]*recording{
			m: classic, r.app(): classic, d: filled, socks(m.SocksAddr(), d.SocksUser(), "x"): filled,
		} {
			c, err := via.DialContext(r.ctx, "tcp", fmt.Sprint("site.test:", site.Addr().Port()))
			r.must(err)
			id := r.spy.streamOf(c).circuit
			if hops := fmt.Sprint(r.spy.hops(id)); !strings.Contains(sel.chosen.String(), strings.Trim(hops, "[]")+"\n") {
				t.Errorf("a stream ran on %s, which its selector never chose", hops)
			}
			if first, ok := owner[id]; ok && first != sel {
				t.Errorf("both selectors used circuit %d", id)
			}
			owner[id] = sel

			client := &http.Client{Transport: &http.Transport{DisableKeepAlives: true,
				DialContext: func(context.Context, string, string) (net.Conn, error) { return c, nil }}}
			resp, err := client.Get(site.URL(size))
			r.must(err)
			n, err := io.Copy(io.Discard, resp.Body)
			resp.Body.Close()
			if n != size || err != nil {
				t.Fatalf("got %d bytes, %v", n, err)
			}
		}
		m.NewIdentity()
		d.NewIdentity()
	}
	m.catchUp(r.ctx)
	if n := r.spy.verify(); n != 4*rounds {
		t.Errorf("OnPath reported %d streams of %d", n, 4*rounds)
	}
	if len(r.spy.to("site.test")) != 4*rounds || shared.network.Lookups("site.test") == 0 {
		t.Error("the name did not go to the exits")
	}
	if len(owner) != 4*rounds {
		t.Errorf("%d circuits carried %d isolated streams", len(owner), 4*rounds)
	}

	open := r.open(d, r.echo)
	r.must(d.Close())
	r.must(ping(open))
	if err := r.try(d, r.echo); !errors.Is(err, ErrClosed) {
		t.Errorf("a closed dialer: %v", err)
	}
	if r.try(socks(m.SocksAddr(), d.SocksUser(), "x"), r.echo) == nil {
		t.Error("a closed dialer's stream went to another selector")
	}
}

func TestCloseGivesSettingsBack(t *testing.T) {
	r := newRig(t, "EntryNodes g1,g2,g3,g4")
	before, err := r.spy.GetConf(r.ctx, leasedOptions...)
	r.must(err)
	m := r.attach()
	c := r.open(m, r.echo)
	r.must(m.Close())
	r.must(m.Close())
	after, err := r.spy.GetConf(r.ctx, leasedOptions...)
	r.must(err)
	if fmt.Sprint(before) != fmt.Sprint(after) {
		t.Errorf("tor had %v, and now has %v", before, after)
	}
	if ping(c) == nil {
		t.Error("a circuit outlived the Manager")
	}
	if err := r.try(m, r.echo); !errors.Is(err, ErrClosed) || !errors.Is(m.Err(), ErrClosed) {
		t.Errorf("after Close: %v, %v", err, m.Err())
	}
	r.must(r.try(r.app(), r.echo))
}

func (r *rig) torrcFile(lines ...string) string {
	return r.writeTorrc(shared.network.ClientTorrc() + strings.Join(clientLines(lines...), "\n"))
}

func (r *rig) writeTorrc(text string) string {
	path := filepath.Join(r.TempDir(), "torrc")
	r.must(os.WriteFile(path, []byte(text+"\n"), 0o600))
	return path
}

func primaries(m *Manager) []string {
	var names []string
	for _, g := range m.main.lasting().Primary(m.main.selector.Table(), time.Now()) {
		names = append(names, g.Nickname)
	}
	return names
}

func TestStartKeepsGuardsAndStopsTor(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	opts := r.options(Torrc(r.torrcFile()))
	var guards [2][]string
	for i := range guards {
		m, err := Start(r.ctx, wf.New(), opts...)
		r.must(err)
		defer m.Close()
		r.must(r.try(m, r.echo))
		r.must(r.try(socks(m.SocksAddr(), "", ""), r.echo))
		guards[i] = primaries(m)
		if _, err := Start(r.ctx, wf.New(), opts...); err == nil {
			t.Fatal("two Managers shared a state directory")
		}
		other, err := control.Dial(r.ctx, m.controlAddr, control.Config{})
		r.must(err)
		defer other.Close()
		if i == 0 {
			r.must(m.Close())
			<-other.Done()
			continue
		}
		_ = other.Signal(r.ctx, "HALT") // tor may go before it answers
		<-m.Done()
		if err := r.try(m, r.echo); err == nil || !strings.Contains(err.Error(), "tor ended") {
			t.Errorf("after tor's end: %v", err)
		}
	}
	if !slices.Equal(guards[0], guards[1]) {
		t.Errorf("the guards were %v, and after a restart %v", guards[0], guards[1])
	}
}

// offlineTor runs a tor that needs no network.
func offlineTor(t *testing.T, args ...string) *torproc.Process {
	t.Helper()
	tortest.Require(t)
	tor, err := torproc.Start(t.Context(), torproc.Config{DataDir: t.TempDir(), Args: append(args, "DisableNetwork", "1", "GeoIPFile", "", "GeoIPv6File", "")})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(tor.Kill)
	return tor
}

func TestStartAsksTorForItsOptions(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	elsewhere := filepath.Join(t.TempDir(), "data")
	m := r.startWith(abwrs.New(), Torrc(r.torrcFile("%include "+r.writeTorrc("SocksPort 127.0.0.1:auto\nDataDirectory "+elsewhere))))
	if ports, err := r.watch(m.controlAddr).Listeners(r.ctx, "socks"); len(ports) != 1 {
		t.Errorf("tor listens on %v, %v", ports, err)
	}
	r.must(m.Close())
	if _, err := os.Stat(elsewhere); err == nil || !strings.Contains(r.log.String(), "option=DataDirectory") {
		t.Error("the torrc's DataDirectory was made, or passed over in silence")
	}
}

func TestWaysToJoin(t *testing.T) {
	t.Parallel()
	tortest.Require(t)
	const password = "a \"pass\" \\ word"
	binary, _ := torproc.Find()
	hash, err := exec.Command(binary, "--quiet", "--hash-password", password).Output()
	if err != nil {
		t.Fatal(err)
	}
	dir, err := os.MkdirTemp("", "wf") // short, for a socket's name
	if err != nil {
		t.Fatal(err)
	}
	defer os.RemoveAll(dir)
	socket := filepath.Join(dir, "control")
	tor := offlineTor(t, "ControlSocket", socket, "HashedControlPassword", strings.TrimSpace(string(hash)))
	for _, tc := range []struct {
		addr, password string
		ok             bool
	}{
		{tor.ControlAddr(), "", true}, {"unix:" + socket, "", true}, {socket, password, true}, {tor.ControlAddr(), "wrong", false},
	} {
		m, err := Attach(t.Context(), tc.addr, abwrs.New(), StateDir(dir), Password(tc.password))
		if !tc.ok {
			if !control.Refused(err, control.CodeBadAuth) {
				t.Errorf("%+v: %v", tc, err)
			}
			continue
		}
		if err != nil {
			t.Fatalf("%+v: %v", tc, err)
		}
		if _, err := m.Dial("tcp", "site.test:80"); !errors.Is(err, ErrNotReady) || !strings.Contains(err.Error(), "DisableNetwork") {
			t.Errorf("a dial through an offline tor: %v", err)
		}
		if err := m.Close(); err != nil {
			t.Error(err)
		}
	}
}

func TestMisuse(t *testing.T) {
	const nowhere = "unix:/nonexistent/control"
	memory := Guards(selector.NewGuards())
	for want, opts := range map[string][]Option{
		"StateDir":     nil,
		"Start alone":  {memory, Torrc("torrc")},
		"control port": {memory},
	} {
		if _, err := Attach(t.Context(), nowhere, abwrs.New(), opts...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want a mention of %q", err, want)
		}
	}
}

// This is how bine runs tor: offline until the program asks for a dialer.
func TestJoinBeforeTheNetworkIsEnabled(t *testing.T) {
	r := newRig(t, "DisableNetwork 1")
	m := r.attach()
	r.spy.set("DisableNetwork", "0")
	r.must(r.try(m, r.echo))
	r.eventually("tor has bootstrapped", func() bool {
		phase, err := r.spy.GetInfo(r.ctx, "status/bootstrap-phase")
		return err == nil && strings.Contains(phase, "PROGRESS=100")
	})
}

func TestAttachVia(t *testing.T) {
	r := newRig(t)
	// The spy's connection outlives the port, like an owner's private one.
	r.spy.set("ControlPort", "", "CookieAuthentication", "0")
	ports := func() []string {
		addrs, err := r.spy.Listeners(r.ctx, "control")
		r.must(err)
		return addrs
	}
	r.eventually("tor has no control port", func() bool { return len(ports()) == 0 })
	m, err := AttachVia(r.ctx, func(command string) error {
		_, err := r.spy.Do(r.ctx, command)
		return err
	}, abwrs.New(), r.options()...)
	r.must(err)
	defer m.Close()
	r.must(r.try(m, r.echo))
	if r.spy.option("CookieAuthentication") != "1" {
		t.Error("the port is open to all")
	}
	r.must(m.Close())
	r.eventually("the port is shut", func() bool { return len(ports()) == 0 })
}

// Another controller's onion service, and tor's directory and onion circuits,
// work beside us and begin at our guards.
func TestTorsOwnCircuits(t *testing.T) {
	r := newRig(t, "NumPrimaryGuards 2", "VanguardsLiteEnabled 0", "AutomapHostsOnResolve 1")
	publish := func() string {
		reply, err := r.spy.Do(r.ctx, "ADD_ONION NEW:ED25519-V3 Flags=DiscardPK Port=80,127.0.0.1:"+r.port)
		r.must(err)
		id, _ := reply.Info("ServiceID")
		return string(id) + ".onion"
	}
	older := publish()
	m := r.attach()
	r.settle(m)
	ours := map[string]bool{}
	for _, name := range primaries(m) {
		ours[node(name).Identity.String()] = true
	}
	if len(ours) != 2 {
		t.Fatalf("NumPrimaryGuards 2 gave %v", primaries(m))
	}

	onion := publish()
	r.reach(m, onion)
	r.reach(r.app(), older)

	// Tor maps names only after it has been told the circuit.
	_, err := r.spy.Do(r.ctx, "MAPADDRESS alias.test="+onion+" plain.onion=site.test")
	r.must(err)
	r.reach(m, "alias.test")
	m.catchUp(r.ctx)
	if r.spy.verify() != 0 {
		t.Error("an onion service was given a path")
	}
	r.must(r.try(r.app(), "plain.onion:"+r.port))
	m.catchUp(r.ctx)
	if r.spy.verify() != 1 {
		t.Error("a .onion name that stands for a host was not steered")
	}

	// Tor would go on fetching by the circuits that it had before the spy came.
	standing, err := r.spy.Circuits(r.ctx)
	r.must(err)
	for _, c := range standing {
		if slices.Contains(c.BuildFlags, "ONEHOP_TUNNEL") && r.spy.hops(c.ID) == nil {
			_, _ = r.spy.Do(r.ctx, fmt.Sprint("CLOSECIRCUIT ", c.ID)) // it may have closed itself
		}
	}
	r.eventually("tor has fetched a consensus", func() bool {
		return len(r.spy.find(func(s *seenStream) bool {
			return s.first.Purpose == "DIR_FETCH" && s.connected && !s.waited && len(s.path) == 1
		})) > 0
	})
	for _, name := range primaries(m) {
		ours[node(name).Identity.String()] = true
	}
	r.spy.mu.Lock()
	defer r.spy.mu.Unlock()
	for id, c := range r.spy.circuits {
		if !ours[c.Path[0].String()] {
			t.Errorf("circuit %d (%s %v) begins at %v, not at one of %v", id, c.Purpose, c.BuildFlags, c.Path[0], ours)
		}
	}
}

func TestLogsKeepSecrets(t *testing.T) {
	for asked, opts := range map[bool][]Option{false: nil, true: {LogDestinations()}} {
		onModel(t, modelConfig{}, func(r *modelRig) {
			m := r.attach(opts...)
			browser := r.app("secret-user")
			r.must(errors.Join(r.try(browser, site), r.try(m, site)))
			if r.try(browser, "missing.test:80") == nil || r.try(browser, "[2001:db8::1]:54321") == nil {
				r.Fatal("an impossible stream connected")
			}
			r.must(m.Close())
			if r.logged("stream refused") != 2 || r.logged("secret")+r.logged(userPrefix) > 0 {
				r.Error("the log lacks a refusal or holds a credential")
			}
			for _, text := range []string{"site.test", "missing.test", "2001:db8::1", "port 54321"} {
				if (r.logged(text) > 0) != asked {
					r.Errorf("LogDestinations is %v; is %q in the log?", asked, text)
				}
			}
		})
	}
}

// stuck is a log that nobody reads.
type stuck chan struct{}

func (s stuck) Write(p []byte) (int, error) {
	<-s
	return len(p), nil
}

func TestStuckLogsHoldNothingUp(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	log := make(stuck)
	defer close(log)
	logger := slog.New(slog.NewTextHandler(log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	m, err := Start(r.ctx, wf.New(), r.options(Torrc(r.torrcFile("Log info stdout")), TorLog(log), Logger(logger))...)
	r.must(err)
	r.must(r.try(m, r.echo))
	r.must(m.Close())
}

func TestOldTors(t *testing.T) {
	onModel(t, modelConfig{version: torversion.Version{0, 4, 6, 10}}, func(r *modelRig) {
		if _, err := r.join(abwrs.New()); err == nil || !strings.Contains(err.Error(), "0.4.7 or later") {
			r.Errorf("with 0.4.6: %v", err)
		}
	})
	for version, warnings := range map[torversion.Version]int{{0, 4, 7, 16}: 1, {0, 4, 8, 21}: 1, olderTor: 0, newerTor: 0} {
		onModel(t, modelConfig{version: version}, func(r *modelRig) {
			m := r.attach()
			r.path(m)
			r.change((*model).halt)
			r.change((*model).boot)
			r.path(m)
			if n := r.logged(fmt.Sprintf("level=WARN msg=%q version=%v", torversion.EndedWarning, version)); n != warnings {
				r.Errorf("tor %v, joined twice, drew %d warnings", version, n)
			}
		})
	}
}

// Tor exempts a service that asks for proof of work from SocksTimeout.
func TestOnionDialOutlastsSocksTimeout(t *testing.T) {
	torrc := map[string]string{"MapAddress": "alias.test " + strings.Repeat("a", 56) + ".onion"}
	onModel(t, modelConfig{torrc: torrc}, func(r *modelRig) {
		m := r.attach()
		for _, host := range []string{strings.Repeat("b", 56) + ".onion", "alias.test"} {
			if err := r.try(m, host+":80"); !errors.Is(err, ErrConnRefused) {
				r.Errorf("%s: got %v, want tor's own answer", host, err)
			}
		}
	})
}

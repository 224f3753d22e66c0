package circuit

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// onionService returns torrc lines that serve the echo, and a way to learn its name.
func (r *rig) onionService() (lines []string, name func() string) {
	dir := filepath.Join(r.TempDir(), "service")
	return []string{"HiddenServiceDir " + dir, "HiddenServicePort 80 127.0.0.1:" + r.port, "VanguardsLiteEnabled 0"}, func() string {
		text, err := os.ReadFile(filepath.Join(dir, "hostname"))
		r.must(err)
		return strings.TrimSpace(string(text))
	}
}

// reach waits for a service, which takes time to publish itself, and moves every
// few minutes here.
func (r *rig) reach(via proxy.ContextDialer, host string) {
	r.Helper()
	r.eventually(host+" answers", func() bool {
		err := r.try(via, host+":80")
		if errors.Is(err, ErrDiverted) {
			r.Fatal(err)
		} else if err != nil {
			time.Sleep(time.Second)
		}
		return err == nil
	})
}

// introductions returns a service's circuits, once it has some.
func (r *rig) introductions() (found []control.Circuit) {
	r.Helper()
	r.eventually("the service has introduction circuits", func() bool {
		all, err := r.spy.Circuits(r.ctx)
		r.must(err)
		found = slices.DeleteFunc(all, func(c control.Circuit) bool { return c.Purpose != "HS_SERVICE_INTRO" || c.Status != control.Built })
		return len(found) >= 3
	})
	return found
}

// keepsIntroductions fails if an action costs a service all of its circuits. Tor
// closes a surplus few by itself.
func (r *rig) keepsIntroductions(what string, action func()) {
	r.Helper()
	before := r.introductions()
	action()
	after, err := r.spy.Circuits(r.ctx)
	r.must(err)
	if !slices.ContainsFunc(after, func(c control.Circuit) bool {
		return slices.ContainsFunc(before, func(b control.Circuit) bool { return b.ID == c.ID })
	}) {
		r.Errorf("%s closed every introduction circuit", what)
	}
}

func (r *rig) reloadTwice(m *Manager) {
	for range 2 {
		r.must(r.spy.Signal(r.ctx, "RELOAD"))
		r.eventually("steering is back", func() bool { return r.spy.option(optNote) != "" && r.try(m, r.echo) == nil })
	}
}

func (r *rig) wantOneSet(m *Manager, first string) {
	r.Helper()
	if guard := r.path(m, r.echo).Guard.Nickname; first != "" && primaries(m)[0] != first || !slices.Contains(primaries(m), guard) {
		r.Errorf("a path begins at %s, the primary guards are %v, and the first should be %q", guard, primaries(m), first)
	}
	var ours []consensusparse.Fingerprint
	for _, name := range primaries(m) {
		ours = append(ours, node(name).Identity)
	}
	for _, c := range r.introductions() {
		if !slices.Contains(ours, c.Path[0]) {
			r.Errorf("an introduction circuit begins at %v, not at one of %v", c.Path[0], primaries(m))
		}
	}
	if strings.Contains(r.log.String(), "other guards") {
		r.Errorf("the log tells of two sets")
	}
}

func TestStartedTorHasOurGuards(t *testing.T) {
	t.Parallel()
	r := newBareRig(t)
	lines, onion := r.onionService()
	var torLog logBuffer
	m := r.startWith(smallestFirst(), Torrc(r.torrcFile(append(lines, "NumPrimaryGuards 2")...)), TorLog(&torLog))
	r.spy = r.watch(m.controlAddr)
	r.wantOneSet(m, "g4")
	r.keepsIntroductions("reloading", func() { r.reloadTwice(m) })
	r.reach(m, onion())
	if found := warnings(torLog.String()); found != nil || strings.Contains(torLog.String(), `context "restricted"`) {
		t.Errorf("tor warned, or changed its sample: %q", found)
	}
}

// An earlier release left its guards in guards.json alone, and others in tor's state.
func TestStartedTorGetsTheSavedGuards(t *testing.T) {
	h := newMachine(t, "NumPrimaryGuards 1")
	h.fill(cache{})
	h.fillSample()
	h.saveGuards("g2")
	m := h.startWith(smallestFirst(), StateDir(h.dir), Torrc(h.torrc))
	if guard := h.path(m, h.echo).Guard; guard.Nickname != "g2" || strings.Contains(h.log.String(), "other guards") {
		t.Errorf("the guard is %v", guard)
	}
	h.must(m.Close())
	if first := h.savedGuards(h.file(""))[0]; first.Nickname != "g2" || !first.Confirmed {
		t.Errorf("tor's first guard is %+v", first)
	}
}

func (h *machine) saveGuards(nickname string) {
	when := time.Now().UTC().AddDate(0, 0, -5).Format(time.RFC3339)
	h.must(os.WriteFile(filepath.Join(h.dir, "guards.json"), fmt.Appendf(nil, `{"version": 1, "samples": [{"name": "default", "in_use": true, "guards": [
		{"identity": "%v", "nickname": %q, "sampled_on": %q, "confirmed_on": %[3]q, "confirmed_order": 1, "primary": true}]}]}`,
		node(nickname).Identity, nickname, when), 0o600))
}

func TestJoinedTorKeepsItsService(t *testing.T) {
	t.Parallel()
	lines, onion := newBareRig(t).onionService()
	r := newSerialRig(t, append(lines, "NumPrimaryGuards 2")...)
	var m *Manager
	r.keepsIntroductions("joining", func() {
		m = r.attach()
		r.settle(m)
	})
	r.wantOneSet(m, "")
	r.keepsIntroductions("reloading", func() { r.reloadTwice(m) })
	r.reach(m, onion())
	r.keepsIntroductions("leaving", func() { r.must(m.Close()) })
}

func TestJoinedTorWithOtherGuards(t *testing.T) {
	h := newMachine(t)
	lines, _ := h.onionService()
	// Before we join, tor may build conflux circuits, whose legs take two guards.
	// With one primary guard it would confirm others, at random.
	h.torrc = h.torrcFile(append(lines, "NumPrimaryGuards 2", "SocksPort auto")...)
	h.fill(cache{})
	const line = "Guard in=default rsa_id=%v nickname=%s sampled_idx=%d listed=1\n"
	h.must(h.write("state", fmt.Sprintf(line+line, node("g1").Identity, "g1", 0, node("g2").Identity, "g2", 1)))
	join := func(stateDir string) *Manager {
		h.boot()
		h.log = logBuffer{}
		m := h.attachAt(h.tor.ControlAddr(), smallestFirst(), StateDir(stateDir))
		h.must(m.Ready(h.ctx))
		return m
	}
	leave := func(m *Manager) {
		h.must(m.Close())
		h.spy.verify()
		h.tor.Stop()
	}
	preselect := func(opts ...Option) Preselection {
		p, err := Preselect(h.ctx, h.file(""), smallestFirst(), h.options(append(opts, Torrc(h.torrc), OnPath(nil))...)...)
		h.must(err)
		return p
	}

	m := join(h.dir)
	h.introductions()
	guard := h.path(m, h.echo).Guard.Nickname
	leave(m)
	if log := h.log.String(); guard != "g4" || strings.Count(log, "waterfill preselect") != 1 || h.savedGuards(h.file(""))[0].Nickname != "g1" {
		t.Fatalf("the guard is %s; want g4, one warning, and g1 still tor's", guard)
	}

	if p := preselect(); time.Until(p.KeptUntil) < 47*24*time.Hour || p.Verdict.Protected || !strings.Contains(h.log.String(), "ReplaceGuards") {
		t.Errorf("tor's confirmed guard was not reported: %+v", p)
	}
	// A client with no guards yet takes those that were drawn for tor.
	preselect(ReplaceGuards())
	m = join(t.TempDir())
	h.wantOneSet(m, "g4")
	leave(m)

	h.saveGuards("g2")
	preselect(StateDir(h.dir), ReplaceGuards())
	h.wantOneSet(join(h.dir), "g2")
}

func TestEntryNodesOfAnEarlierRelease(t *testing.T) {
	t.Parallel()
	privateNetwork(t)
	pinned := "$" + node("g4").Identity.String()
	r := newSerialRig(t, "EntryNodes "+pinned, fmt.Sprintf(`BridgePassword waterfill:{"since":1,"was":{"BridgePassword":"","EntryNodes":"g1,g2",`+
		`"__DisablePredictedCircuits":"0","__LeaveStreamsUnattached":"0"},"pinned":%q}`, pinned))
	m := r.attach(Guards(selector.NewClient))
	if guard := r.path(m, r.echo).Guard.Nickname; guard != "g1" && guard != "g2" {
		t.Errorf("the guard is %s", guard)
	}
	r.must(m.Close())
	if got := r.spy.option(optEntryNodes) + r.spy.option(optNote); got != "g1,g2" {
		t.Errorf("tor was left with %q", got)
	}
}

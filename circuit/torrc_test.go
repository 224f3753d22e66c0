package circuit

import (
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torconf"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

// geoipFile puts g2, m1 and e4 in Belgium, and every other relay in France.
func (r *rig) geoipFile() string {
	nodes := slices.Concat(shared.network.Relays(), shared.network.Authorities())
	slices.SortFunc(nodes, func(a, b testnet.Node) int { return a.Addr.Compare(b.Addr) })
	var text strings.Builder
	for _, n := range nodes {
		country := "FR"
		if n.Nickname == "g2" || n.Nickname == "m1" || n.Nickname == "e4" {
			country = "BE"
		}
		b := n.Addr.Addr().As4()
		ip := uint32(b[0])<<24 | uint32(b[1])<<16 | uint32(b[2])<<8 | uint32(b[3])
		fmt.Fprintf(&text, "%d,%d,%s\n", ip, ip, country)
	}
	path := filepath.Join(r.TempDir(), "geoip")
	r.must(os.WriteFile(path, []byte(text.String()), 0o600))
	return path
}

func TestPathOptionsHold(t *testing.T) {
	r := newRig(t)
	if !shared.network.DistinctSubnets() {
		t.Skip("relays need addresses of their own")
	}
	r.spy.set("GeoIPFile", r.geoipFile())
	m := r.attach(Guards(selector.NewClient)) // so that every guard turns up
	g3 := node("g3").Addr
	count := func(names []string, of ...string) int {
		return len(slices.DeleteFunc(slices.Clone(names), func(name string) bool { return !slices.Contains(of, name) }))
	}
	for _, tc := range []struct {
		option, value string
		ok            func(hops []string) bool
	}{
		{"ExcludeNodes", "g1,e6," + victims, func(p []string) bool { return count(p, "g1", "e6") == 0 }},
		{"ExcludeNodes", "{be}," + victims, func(p []string) bool { return count(p, "g2", "m1", "e4") == 0 }},
		{"ExcludeExitNodes", "e6,$" + node("e4").Identity.String(), func(p []string) bool { return p[2] == "picky" }},
		{"ExitNodes", "{BE}", func(p []string) bool { return p[2] == "e4" }},
		{"EntryNodes", "g4", func(p []string) bool { return p[0] == "g4" }},
		{"MiddleNodes", "m1", func(p []string) bool { return p[1] == "m1" }},
		{"NodeFamily", "g1,g2,g3,e6,e4", func(p []string) bool { return count(p, "g1", "g2", "g3", "e6", "e4") <= 1 }},
		{"NodeFamily", "{be},g1", func(p []string) bool { return count(p, "g1", "g2", "m1", "e4") <= 1 }},
		{"ReachableAddresses", g3.Addr().String() + "/16:*", func(p []string) bool { return p[0] == "g3" }},
		{"ReachableORAddresses", "reject " + node("g1").Addr.String() + ", accept *:*", func(p []string) bool { return p[0] != "g1" }},
		{"LongLivedPorts", r.port, func(p []string) bool { return count(p, "picky") == 0 }},
	} {
		was := r.spy.option(tc.option)
		r.spy.set(tc.option, tc.value)
		for range 10 {
			p := r.path(m, r.echo)
			if hops := []string{p.Guard.Nickname, p.Middle.Nickname, p.Exit.Nickname}; !tc.ok(hops) {
				t.Errorf("%s %s gave %v", tc.option, tc.value, hops)
			}
			m.NewIdentity()
		}
		r.spy.set(tc.option, was)
	}

	r.spy.set("ClientRejectInternalAddresses", "1", "RejectPlaintextPorts", "23")
	for _, addr := range []string{"127.0.0.1:" + r.port, "[::1]:" + r.port, "LocalHost:" + r.port, "printer.local:80", "site.test:23"} {
		if err := r.try(m, addr); !errors.Is(err, ErrForbidden) || r.try(r.app(), addr) == nil {
			t.Errorf("%s: %v", addr, err)
		}
	}
	r.must(r.try(m, r.echo))
}

func TestSocksPortFlags(t *testing.T) {
	r := newRig(t)
	port := r.serveEcho("[::1]:0")
	m := r.attach()
	r.spy.set("SocksPort", "127.0.0.1:auto KeepAliveIsolateSOCKSAuth NoIPv4Traffic")
	r.settle(m)
	app := socks(m.SocksAddr(), "user", "password")
	dirtied := func() time.Time {
		s := r.spy.streamOf(r.open(app, "six.test:"+port))
		if len(s.tried) != 1 {
			t.Errorf("with NoIPv4Traffic a name went to %d exits", len(s.tried))
		}
		m.mu.Lock()
		defer m.mu.Unlock()
		return m.pool.circuits[s.circuit].dirtySince.wall
	}
	if first := dirtied(); !dirtied().After(first) {
		t.Error("a stream with credentials did not keep its circuit alive")
	}
}

func TestEnforceDistinctSubnets(t *testing.T) {
	oneSubnet := func(i int, r *docgen.Relay) { r.Addr = fmt.Sprint("11.0.0.", 1+i) }
	onModel(t, modelConfig{edit: oneSubnet}, func(r *modelRig) {
		m := r.attachWith(abwrs.New())
		if _, ok := errors.AsType[*selector.NoRelayError](r.try(m, site)); !ok {
			r.Error("a path had two relays of one /16")
		}
		r.set("EnforceDistinctSubnets", "0")
		r.path(m)
	})
}

func TestOptionsThatStopUs(t *testing.T) {
	t.Parallel()
	tor := offlineTor(t)
	r := &rig{TB: t, ctx: t.Context()}
	r.spy = r.watch(tor.ControlAddr())
	for name, value := range map[string]string{
		"TrackHostExits": ".example.org", "MapAddress": "example.org example.org.relay.exit",
		"UseEntryGuards": "0", "ConfluxEnabled": "1", "PathBiasDropGuards": "1",
	} {
		named := func(err error) bool {
			e, ok := errors.AsType[*OptionError](err)
			return ok && e.Option == name && strings.Contains(err.Error(), name)
		}
		was := r.spy.option(name)
		r.spy.set(name, value)
		if _, err := Attach(r.ctx, tor.ControlAddr(), abwrs.New(), r.options()...); !named(err) || r.spy.option(optLeaveStreams) != "0" {
			t.Errorf("attaching with %s: %v", name, err)
		}
		r.spy.set(name, was)

		m := r.attachAt(tor.ControlAddr(), abwrs.New())
		r.spy.set(name, value)
		<-m.Done()
		r.must(m.Close())
		if !named(m.Err()) || r.spy.option(optLeaveStreams) != "1" {
			t.Errorf("setting %s later: %v, and tor holds streams: %s", name, m.Err(), r.spy.option(optLeaveStreams))
		}
		r.spy.set(name, was)
		r.must(r.attachAt(tor.ControlAddr(), abwrs.New()).Close())
	}
}

func TestCountryWithoutGeoIP(t *testing.T) {
	r := newRig(t, "ExcludeExitNodes {be}", "GeoIPExcludeUnknown 0")
	_, err := Attach(r.ctx, r.tor.ControlAddr(), abwrs.New(), r.options()...)
	if e, ok := errors.AsType[*OptionError](err); !ok || e.Option != "ExcludeExitNodes" || r.spy.option(optLeaveStreams) != "0" {
		t.Errorf("got %v", err)
	}
}

// The options come back from a real tor, which rewrites some of them.
func TestFirewall(t *testing.T) {
	t.Parallel()
	r := &rig{TB: t, ctx: t.Context()}
	for _, tc := range []struct {
		args       []string
		open, shut string
	}{
		{[]string{"FascistFirewall", "1"}, "1.2.3.4:443", "1.2.3.4:9001"},
		{[]string{"FascistFirewall", "1", "FirewallPorts", "22,8080"}, "1.2.3.4:8080", "1.2.3.4:443"},
		{[]string{"ReachableAddresses", "99.0.0.0/255.0.0.0, reject 18.0.0.0/8:80, accept *:80-81"}, "18.0.0.1:81 99.1.1.1:5 [2001:db8::1]:80", "18.0.0.1:80 1.1.1.1:82"},
		{[]string{"ReachableAddresses", "reject private:*, accept6 [2001:db8::]/32:443, *4"}, "8.8.8.8:1 [2001:db8::1]:443", "10.0.0.1:1 [2001:db9::1]:443"},
		{[]string{"ReachableAddresses", "*:80", "ReachableORAddresses", "*:443"}, "1.2.3.4:443", "1.2.3.4:80"},
		{[]string{"ClientUseIPv4", "0"}, "[2001:db8::1]:443", "1.2.3.4:443"},
	} {
		tor := offlineTor(t, tc.args...)
		opts, err := r.watch(tor.ControlAddr()).GetConf(r.ctx, configOptions...)
		r.must(err)
		tor.Kill()
		c, err := parseConfig(opts, steerPaths)
		r.must(err)
		for want, addrs := range map[bool]string{true: tc.open, false: tc.shut} {
			for addr := range strings.FieldsSeq(addrs) {
				relay := &selector.Relay{Relay: &consensusparse.Relay{Addr: netip.MustParseAddrPort(addr)}}
				if c.rules.Reachable(relay) != want {
					t.Errorf("%q: %s should be reachable: %v", tc.args, addr, want)
				}
			}
		}
	}
	for _, bad := range []string{"allow *:*", "1.2.3:80", "1.2.3.4/33", "*:80-", "accept a b"} {
		reader := torconf.Reader{Options: control.Options{"ReachableAddresses": {bad}}}
		if reader.GuardRules(); reader.Err == nil {
			t.Errorf("accepted %q", bad)
		}
	}
}

func TestMappings(t *testing.T) {
	all := parseMappings("a.test b.test NEVER\nb.test x.onion NEVER\n*.old.test *.new.test NEVER\n*.all.test one.test NEVER\n" +
		"loop.test loop2.test NEVER\nloop2.test loop.test NEVER\ncached.test 192.0.2.1 \"2030-01-01 00:00:00\"")
	for from, to := range map[string]string{
		"A.test": "x.onion", "www.old.test": "www.new.test", "old.test": "new.test", "a.b.all.test": "one.test",
		"bold.test": "bold.test", "loop.test": "loop.test", "cached.test": "cached.test",
	} {
		if got := all.rewrite(from); got != to {
			t.Errorf("%s became %s, want %s", from, got, to)
		}
	}
}

// bridgeCount keeps nicknames apart under -count.
var bridgeCount atomic.Int32

func TestBridges(t *testing.T) {
	t.Parallel()
	tortest.Require(t, "obfs4proxy")
	bridge, err := privateNetwork(t).StartBridge(newBareRig(t).ctx, fmt.Sprint("bridge", bridgeCount.Add(1)), testnet.Obfs4)
	if err != nil {
		t.Fatal(err)
	}
	// A Bridge line need not give the fingerprint.
	for _, omit := range []string{"", bridge.Identity.String()} {
		lines := slices.Clone(bridge.Torrc)
		for i := range lines {
			lines[i] = strings.Replace(lines[i], omit, "", 1)
		}
		r := newSerialRig(t, append(lines, "DisableNetwork 1")...)
		m := r.attach()
		r.spy.set("DisableNetwork", "0")
		for range 5 {
			if guard := r.path(m, r.echo).Guard; guard.Identity != bridge.Identity {
				t.Errorf("the first hop is %v", guard)
			}
			m.NewIdentity()
		}
		if omit != "" {
			r.must(shared.network.StopRelay(bridge.Nickname))
			r.spy.set("SocksTimeout", "5") // a stream waits this long for the bridge
			if r.try(m, r.echo) == nil {
				t.Error("a stream got out with the bridge down")
			}
		}
		r.spy.sync()
		r.spy.mu.Lock()
		for id, c := range r.spy.circuits {
			if c.Path[0] != bridge.Identity && c.Path[0] != (consensusparse.Fingerprint{}) {
				t.Errorf("circuit %d begins at %v", id, c.Path[0])
			}
		}
		r.spy.mu.Unlock()
	}
}

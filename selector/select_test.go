package selector_test

import (
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/selector"
)

// drawn returns the nicknames that many draws put in a position, or the error.
func drawn(table *selector.Table, req selector.Request, pos selector.Position) string {
	req.Rand = rand.NewPCG(1, 6)
	seen := map[string]bool{}
	for range 400 {
		path, err := table.Select(req)
		if err != nil {
			return err.Error()
		}
		seen[[]*selector.Relay{path.Guard, path.Middle, path.Exit}[pos].Nickname] = true
	}
	return strings.Join(slices.Sorted(maps.Keys(seen)), " ")
}

func TestEligibility(t *testing.T) {
	const fast, stable = consensusparse.Fast, consensusparse.Stable
	g, m := sketch{name: "g", flags: asGuard}, sketch{name: "m", flags: asMiddle}
	e := sketch{name: "e", flags: asExit, policy: allPorts}
	version := func(v string) func(*consensusparse.Relay, **consensusparse.Descriptor) {
		return func(r *consensusparse.Relay, _ **consensusparse.Descriptor) { r.Protocols, r.Version = "", v }
	}
	oddOnes := []sketch{
		g, e, m,
		{name: "nodesc", flags: asMiddle, edit: undescribed},
		{name: "nontor", flags: asMiddle, edit: func(_ *consensusparse.Relay, d **consensusparse.Descriptor) { (*d).HasNtorKey = false }},
		{name: "relay1", flags: asMiddle, edit: func(r *consensusparse.Relay, _ **consensusparse.Descriptor) { r.Protocols = "Relay=1" }},
		{name: "old", flags: asMiddle, edit: version("Tor 0.2.4.7-alpha")},
		{name: "newer", flags: asMiddle, edit: version("Tor 0.2.4.10-alpha")},
		{name: "unknown", flags: asMiddle, edit: version("Arti 0.1")},
		{name: "notrunning", flags: asMiddle &^ consensusparse.Running},
		{name: "notvalid", flags: asMiddle &^ consensusparse.Valid},
	}
	exits := []sketch{
		g, m,
		{name: "all", flags: asExit, policy: allPorts, addr: "5.5.0.1"},
		{name: "unflagged", flags: asMiddle, policy: "accept 22,443"},
		{name: "six", flags: asExit, policy6: "accept 443"},
		{name: "bad", flags: asExit | consensusparse.BadExit, policy: allPorts},
		{name: "slow", flags: asExit &^ fast, policy: allPorts},
		{name: "shaky", flags: asExit &^ stable, policy: allPorts},
	}
	guards := []sketch{
		g, m, e,
		{name: "g2", flags: asGuard},
		{name: "nodir", flags: asGuard &^ consensusparse.V2Dir},
		{name: "shaky", flags: asGuard &^ stable},
		{name: "slow", flags: asGuard &^ fast},
	}
	germany := func(a netip.Addr) string { return map[string]string{"5.5.0.1": "DE"}[a.String()] }
	bridge := func(n int, name, addr string, d *consensusparse.Descriptor) selector.Bridge {
		return selector.Bridge{Identity: identityOf(n), Nickname: name, Addr: netip.MustParseAddrPort(addr), Descriptor: d}
	}
	described := &consensusparse.Descriptor{HasNtorKey: true}

	for _, tc := range []struct {
		name   string
		relays []sketch
		method int
		rules  selector.Rules
		req    selector.Request
		pos    selector.Position
		want   string
	}{
		{name: "policy, not flag, makes an exit", relays: exits, pos: selector.Exit, want: "all shaky unflagged"},
		{name: "long-lived port", relays: exits, req: selector.Request{Target: ssh}, pos: selector.Exit, want: "all unflagged"},
		{name: "no long-lived ports", relays: exits, rules: selector.Rules{LongLivedPorts: []uint16{}}, req: selector.Request{Target: ssh}, pos: selector.Exit, want: "all shaky unflagged"},
		{name: "own long-lived ports", relays: exits, rules: selector.Rules{LongLivedPorts: []uint16{443}}, pos: selector.Exit, want: "all unflagged"},
		{name: "IPv6", relays: exits, req: selector.Request{Target: selector.Target{Port: 443, Kind: selector.TargetIPv6}}, pos: selector.Exit, want: "six"},
		{name: "resolve", relays: exits, req: selector.Request{Target: selector.Target{Kind: selector.TargetResolve}}, pos: selector.Exit, want: "all shaky six unflagged"},
		{name: "port 0", relays: exits, req: selector.Request{Target: selector.Target{Kind: selector.TargetIPv4}}, want: "no exit for port 0: 8 refuse the port"},
		{name: "avoided exit", relays: exits, req: selector.Request{Target: https, AvoidExits: []consensusparse.Fingerprint{identityOf(3)}}, pos: selector.Exit, want: "shaky unflagged"},
		{name: "only exit avoided", relays: []sketch{g, m, e}, req: selector.Request{Target: https, AvoidExits: []consensusparse.Fingerprint{identityOf(3)}}, want: "no exit for port 443: 2 refuse the port, 1 already tried"},
		{name: "ExitNodes", relays: exits, rules: selector.Rules{ExitNodes: nodeSet("{de},SHAKY"), Country: germany}, pos: selector.Exit, want: "all shaky"},
		{name: "unknown country", relays: exits, rules: selector.Rules{ExcludeExitNodes: nodeSet("{??}"), Country: germany}, pos: selector.Exit, want: "all"},
		{name: "ExcludeNodes wins", relays: exits, rules: selector.Rules{ExitNodes: nodeSet("all,bad"), ExcludeNodes: nodeSet("5.5.0.0/16")}, want: "no exit for port 443: 3 refuse the port, 1 BadExit, 1 excluded, 3 not in ExitNodes"},
		{name: "exit falls back", relays: exits, rules: selector.Rules{ExitNodes: nodeSet("slow,shaky")}, req: selector.Request{Target: ssh}, pos: selector.Exit, want: "shaky slow"},
		{name: "no fallback without a Stable exit", relays: []sketch{g, m, exits[7]}, req: selector.Request{Target: ssh}, want: "no exit for port 22: 2 refuse the port, 1 not Stable"},

		{name: "guard flags", relays: guards, want: "g g2"},
		{name: "guards before V2Dir", relays: guards, method: 24, want: "g g2 nodir"},
		{name: "EntryNodes", relays: guards, rules: selector.Rules{EntryNodes: nodeSet("g2,m")}, want: "g2"},
		{name: "firewall", relays: guards, rules: selector.Rules{Reachable: func(r *selector.Relay) bool { return r.Nickname != "g2" }}, want: "g"},
		{name: "no guard", relays: guards, rules: selector.Rules{EntryNodes: nodeSet("g"), ExcludeNodes: nodeSet("g")}, want: "no guard for port 443: 5 lack a guard's flags, 1 excluded, 1 not in EntryNodes"},
		{name: "bridges", relays: guards, want: "b6 ok", rules: selector.Rules{UseBridges: true, Bridges: []selector.Bridge{
			bridge(90, "ok", "9.9.0.1:1", described), bridge(91, "late", "9.8.0.1:1", nil), bridge(92, "near", "20.2.9.9:1", described),
			bridge(3, "alsoexit", "9.7.0.1:1", described), bridge(93, "b6", "[2001:db8::1]:1", described),
		}}},
		{name: "bridges not yet fetched", relays: guards, rules: selector.Rules{UseBridges: true, Bridges: []selector.Bridge{bridge(91, "late", "9.8.0.1:1", nil)}}, want: "no guard for port 443: 1 without a descriptor"},
		{name: "no bridges", relays: guards, rules: selector.Rules{UseBridges: true}, want: "no guard for port 443: there are no candidates at all"},

		{name: "usable relays", relays: oddOnes, pos: selector.Middle, want: "m newer notrunning notvalid unknown"},
		{name: "old flags hold", relays: oddOnes, method: 23, pos: selector.Middle, want: "m newer notvalid unknown"},
		{name: "archives", relays: oddOnes, rules: selector.Rules{AssumeDescriptors: true}, pos: selector.Middle, want: "m newer nodesc notrunning notvalid unknown"},
		{name: "archives from before ntor", relays: oddOnes, method: 12, rules: selector.Rules{AssumeDescriptors: true}, pos: selector.Middle, want: "m newer nodesc nontor notvalid old relay1 unknown"},
		{name: "archives trust the Exit flag", relays: []sketch{g, m, {name: "x", flags: asExit, edit: undescribed}}, rules: selector.Rules{AssumeDescriptors: true}, pos: selector.Exit, want: "x"},
		{name: "a client does not", relays: []sketch{g, m, {name: "x", flags: asExit, edit: undescribed}}, want: "no exit for port 443: 2 refuse the port, 1 without a descriptor"},
		{name: "MiddleNodes need no flags", relays: guards, rules: selector.Rules{MiddleNodes: nodeSet("m,slow")}, pos: selector.Middle, want: "m slow"},
		{name: "middle falls back", relays: []sketch{g, e, {name: "slow"}}, pos: selector.Middle, want: "slow"},
		{name: "weight 0 is never drawn", relays: []sketch{g, e, m, {name: "z", flags: asMiddle, edit: weightless}}, pos: selector.Middle, want: "m"},
		{name: "unless all are", relays: []sketch{g, e, {name: "y", flags: asMiddle, edit: weightless}, {name: "z", flags: asMiddle, edit: weightless}}, pos: selector.Middle, want: "y z"},
		{name: "two relays", relays: []sketch{g, e}, want: "no middle for port 443: 2 in conflict with another hop"},
		{name: "no relays", want: "no exit for port 443: there are no candidates at all"},
		{name: "a rare exit is the only good one", pos: selector.Exit, want: "rare", relays: []sketch{
			g, m, {name: "huge", flags: asExit, policy: allPorts, bw: 1e9, addr: "20.0.5.5"}, {name: "rare", flags: asExit, policy: allPorts, bw: 1},
		}},
	} {
		t.Run(tc.name, func(t *testing.T) {
			dir := directoryOf(tc.relays...)
			if tc.method != 0 {
				dir.Consensus.Method = tc.method
			}
			if tc.req.Target == (selector.Target{}) {
				tc.req.Target = https
			}
			if got := drawn(tableOf(t, dir, tc.rules, plainBandwidth), tc.req, tc.pos); got != tc.want {
				t.Errorf("got  %s\nwant %s", got, tc.want)
			}
		})
	}
}

func TestErrorCountsInThousands(t *testing.T) {
	table := tableOf(t, directoryOf(make([]sketch, 2005)...), selector.Rules{}, plainBandwidth)
	_, err := table.Select(selector.Request{Target: selector.Target{Port: 25}})
	e, ok := errors.AsType[*selector.NoRelayError](err)
	if !ok || e.Position != selector.Exit || e.Error() != "no exit for port 25: 2,005 refuse the port" {
		t.Errorf("got %v", err)
	}
}

func threeRelays() *consensusparse.Directory {
	return directoryOf(sketch{name: "g", flags: asGuard}, sketch{name: "m", flags: asMiddle}, sketch{name: "e", flags: asExit, policy: "reject 25"})
}

func TestBadWeightsAreRefused(t *testing.T) {
	n := must(selector.NewNetwork(threeRelays(), selector.Rules{}))
	for want, relays := range map[string][]selector.Weight{
		"gave 1 weights for 3 relays": {{}},
		"~m the exit weight -1":       {{}, {selector.Exit: -1}, {}},
		"~g the guard weight NaN":     {{math.NaN()}, {}, {}},
		"~e the guard weight +Inf":    {{}, {}, {math.Inf(1)}},
		"finite sum":                  {{math.MaxFloat64}, {math.MaxFloat64}, {}},
	} {
		_, err := selector.NewTable(n, selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) {
			return selector.Weights{Relays: relays}, nil
		}))
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

type fixedPicker struct{ relay *selector.Relay }

func (p fixedPicker) PickGuard(selector.GuardChoice) (*selector.Relay, error) { return p.relay, nil }

func TestAPickerCannotBreakTheRules(t *testing.T) {
	table := tableOf(t, threeRelays(), selector.Rules{EntryNodes: nodeSet("g,e")}, plainBandwidth)
	relays := table.Network().Relays()
	stale := must(selector.NewNetwork(threeRelays(), selector.Rules{})).Relays()
	for name, guard := range map[string]*selector.Relay{"not in EntryNodes": &relays[1], "the exit": &relays[2], "of another network": &stale[0]} {
		path, err := table.Select(selector.Request{Target: https, Guards: fixedPicker{guard}})
		if err == nil || !strings.Contains(err.Error(), "does not allow") {
			t.Errorf("%s: got %v, %v", name, path, err)
		}
	}
}

func TestPathsOutliveTheirNetwork(t *testing.T) {
	table := tableOf(t, threeRelays(), selector.Rules{}, plainBandwidth)
	path := must(table.Select(selector.Request{Target: https}))
	if n := table.Network(); n.Carries(path, ssh) || n.Carries(path, selector.Target{Port: 25}) ||
		!n.Carries(must(table.Select(selector.Request{Target: ssh})), https) {
		t.Error("a path carries what its exit allows, and long-lived ports only if it was drawn for one")
	}
	for _, tc := range []struct {
		name             string
		edit             func(*consensusparse.Directory, *selector.Rules)
		permits, carries bool
	}{
		{"no change", func(*consensusparse.Directory, *selector.Rules) {}, true, true},
		{"flags lost", func(d *consensusparse.Directory, _ *selector.Rules) { d.Consensus.Relays[0].Flags = 0 }, true, true},
		{"descriptor late", func(d *consensusparse.Directory, _ *selector.Rules) { d.Descriptors[2] = nil }, true, false},
		{"BadExit", func(d *consensusparse.Directory, _ *selector.Rules) {
			d.Consensus.Relays[2].Flags |= consensusparse.BadExit
		}, false, false},
		{"exit gone", func(d *consensusparse.Directory, _ *selector.Rules) { d.Consensus.Relays[2].Identity[19]++ }, false, false},
		{"excluded while late", func(d *consensusparse.Directory, r *selector.Rules) {
			d.Descriptors[1], r.ExcludeNodes = nil, nodeSet("m")
		}, false, true},
		{"new family", func(_ *consensusparse.Directory, r *selector.Rules) {
			r.NodeFamilies = []selector.NodeSet{nodeSet("g,m")}
		}, false, true},
		{"bridges turned on", func(_ *consensusparse.Directory, r *selector.Rules) { r.UseBridges = true }, false, true},
	} {
		dir, rules := threeRelays(), selector.Rules{}
		tc.edit(dir, &rules)
		next := must(selector.NewNetwork(dir, rules))
		if permits, carries := next.Permits(path), next.Carries(path, https); permits != tc.permits || carries != tc.carries {
			t.Errorf("%s: Permits = %v, Carries = %v", tc.name, permits, carries)
		}
	}
}

func TestEveryPortGetsItsOwnExits(t *testing.T) {
	dir := threeRelays()
	dir.Descriptors[2].Policy = must(consensusparse.ParsePolicy("accept 600-1200"))
	table := tableOf(t, dir, selector.Rules{}, plainBandwidth)
	for i := range 3000 { // more ports than a table remembers, twice
		port := uint16(i % 1500)
		if _, err := table.Select(selector.Request{Target: selector.Target{Port: port}}); (err == nil) != (600 <= port && port <= 1200) {
			t.Fatalf("port %d: %v", port, err)
		}
	}
}

func TestSelectDoesNotAllocate(t *testing.T) {
	if race.Enabled {
		t.Skip("the race detector empties pools at random")
	}
	s := selector.New(plainBandwidth)
	if err := s.Update(must(selector.NewNetwork(tangledDirectory(rand.New(rand.NewPCG(1, 7)), 200), selector.Rules{}))); err != nil {
		t.Fatal(err)
	}
	for _, guards := range []selector.GuardPicker{nil, selector.NewClient} {
		if n := testing.AllocsPerRun(1000, func() { must(s.Select(selector.Request{Target: https, Guards: guards, Now: sketchTime})) }); n != 0 {
			t.Errorf("%T: %v allocations a path", guards, n)
		}
	}
}

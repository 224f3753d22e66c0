package selector_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

func TestConflict(t *testing.T) {
	lists := func(entries ...string) []string { return entries }
	type ids = []consensusparse.FamilyID
	for _, tc := range []struct {
		name  string
		a, b  sketch
		rules selector.Rules
		off   string // a parameter set to 0
		want  bool
	}{
		{name: "strangers"},
		{name: "one /16", a: sketch{addr: "1.2.0.1"}, b: sketch{addr: "1.2.255.1"}, want: true},
		{name: "the /16 of zeros", a: sketch{addr: "0.0.0.1"}, b: sketch{addr: "0.0.1.1"}, want: true},
		{name: "one /15", a: sketch{addr: "1.2.0.1"}, b: sketch{addr: "1.3.0.1"}},
		{name: "subnets allowed", a: sketch{addr: "1.2.0.1"}, b: sketch{addr: "1.2.0.1"}, rules: selector.Rules{AllowSameSubnet: true}},
		{name: "one /32", a: sketch{ipv6: "2001:db8::1"}, b: sketch{ipv6: "2001:db8:ffff::1"}, want: true},
		{name: "one /31", a: sketch{ipv6: "2001:db8::1"}, b: sketch{ipv6: "2001:db9::1"}},
		{name: "mutual", a: sketch{family: lists("#2")}, b: sketch{family: lists("#1")}, want: true},
		{name: "one-sided", a: sketch{family: lists("#1", "#2")}, b: sketch{family: lists("#2")}},
		{name: "by nickname", a: sketch{family: lists("BOB")}, b: sketch{family: lists("#1")}, want: true},
		{name: "identity and nickname", a: sketch{family: lists("#2~bob")}, b: sketch{family: lists("#1")}, want: true},
		{name: "identity and wrong nickname", a: sketch{family: lists("#2~eve")}, b: sketch{family: lists("#1")}},
		{name: "lists off", a: sketch{family: lists("#2")}, b: sketch{family: lists("#1")}, off: "use-family-lists"},
		{name: "shared id", a: sketch{ids: ids{"x", "y"}}, b: sketch{ids: ids{"z", "y"}}, want: true},
		{name: "ids keep their case", a: sketch{ids: ids{"x"}}, b: sketch{ids: ids{"X"}}},
		{name: "ids off", a: sketch{ids: ids{"x"}}, b: sketch{ids: ids{"x"}}, off: "use-family-ids"},
		{name: "NodeFamily", rules: selector.Rules{NodeFamilies: []selector.NodeSet{nodeSet("alice,bob")}}, want: true},
		{name: "two NodeFamily lines", rules: selector.Rules{NodeFamilies: []selector.NodeSet{nodeSet("alice,carol"), nodeSet("bob,carol")}}},
	} {
		tc.a.name, tc.b.name = "alice", "Bob"
		dir := directoryOf(tc.a, tc.b, sketch{name: "carol"})
		if tc.off != "" {
			dir.Consensus.Params = consensusparse.Params{{Name: tc.off}}
		}
		n := must(selector.NewNetwork(dir, tc.rules))
		a, b := n.Lookup(identityOf(1)), n.Lookup(identityOf(2))
		if n.Conflict(a, b) != tc.want || n.Conflict(b, a) != tc.want || !n.Conflict(a, a) {
			t.Errorf("%s: Conflict is not %v both ways", tc.name, tc.want)
		}
	}
}

func TestNodeSetMatching(t *testing.T) {
	dir := directoryOf(sketch{name: "Alice", flags: asMiddle, addr: "192.0.2.77", ipv6: "2001:db8::1"})
	id := identityOf(1).String()
	for list, want := range map[string]bool{
		"": false, "bob , ALICE,": true, "alic": false,
		id: true, "$" + strings.ToLower(id) + "~other": true, identityOf(2).String() + "=Alice": false,
		"192.0.2.77": true, "192.0.2.78": false, "192.0.2.9/24": true, "192.0.2.0/255.255.255.192": false, "192.0.2.64/255.255.255.192": true,
		"*:9001": true, "*:1-9000": false, "*4:*": true, "*6": false, "[2001:db8::]/32:9000-9001": false, "[2001:db9::]/32": false,
	} {
		n := must(selector.NewNetwork(dir, selector.Rules{ExcludeNodes: nodeSet(list)}))
		if got := !n.Eligible(&n.Relays()[0], selector.Middle, https); got != want {
			t.Errorf("%q matches: %v", list, got)
		}
	}
	for _, item := range []string{"$ABCD", "{deu}", "two words", "1.2.3", "1.2.3.4/33", "1.2.3.4/255.0.255.0", "*/8", "*:9-1", "*:65536", "a\r\nQUIT", "twentycharactersname"} {
		if _, err := selector.ParseNodeSet("alice," + item); err == nil || !strings.HasPrefix(err.Error(), "node list item") {
			t.Errorf("%q: got %v", item, err)
		}
	}
}

func TestPatternsMeetOnlyTheIPv4Port(t *testing.T) {
	dir := directoryOf(sketch{flags: asMiddle, addr: "192.0.2.77", ipv6: "2001:db8::1"})
	dir.Consensus.Relays[0].IPv6 = netip.MustParseAddrPort("[2001:db8::1]:443")
	bridge := selector.Bridge{Identity: identityOf(9), Addr: netip.MustParseAddrPort("[2001:db8::2]:443")}
	n := must(selector.NewNetwork(dir, selector.Rules{
		MiddleNodes: nodeSet("*:443"), ExcludeNodes: nodeSet("[2001:db8::2]"), UseBridges: true, Bridges: []selector.Bridge{bridge}, AssumeDescriptors: true,
	}))
	if n.Eligible(&n.Relays()[0], selector.Middle, https) || n.Eligible(&n.Bridges()[0], selector.Guard, https) {
		t.Error("a relay was let in by its IPv6 port, or a bridge not barred by its IPv6 address")
	}
}

func TestExcludingACountryExcludesTheUnknown(t *testing.T) {
	dir := directoryOf(sketch{flags: asMiddle, addr: "192.0.2.77"})
	for _, c := range []struct {
		country string
		rules   selector.Rules
		want    bool
	}{
		{"", selector.Rules{ExcludeNodes: nodeSet("{de}")}, false},
		{"A1", selector.Rules{ExcludeNodes: nodeSet("{de}")}, false},
		{"nl", selector.Rules{ExcludeNodes: nodeSet("{de}")}, true},
		{"", selector.Rules{ExcludeNodes: nodeSet("{de}"), AllowUnknownCountry: true}, true},
		{"", selector.Rules{ExcludeNodes: nodeSet("bob"), ExcludeExitNodes: nodeSet("{de}")}, true},
		{"", selector.Rules{MiddleNodes: nodeSet("{de}")}, false},
	} {
		c.rules.Country = func(netip.Addr) string { return c.country }
		n := must(selector.NewNetwork(dir, c.rules))
		if got := n.Eligible(&n.Relays()[0], selector.Middle, https); got != c.want {
			t.Errorf("a relay in %q under %+v: eligible is %t", c.country, c.rules, got)
		}
	}
}

func TestLookupAmongLookalikes(t *testing.T) {
	dir := directoryOf(make([]sketch, 9)...)
	for i := range dir.Consensus.Relays {
		dir.Consensus.Relays[i].Identity = consensusparse.Fingerprint{19: byte(2 * i)}
	}
	n := must(selector.NewNetwork(dir, selector.Rules{}))
	for b := range 20 {
		r := n.Lookup(consensusparse.Fingerprint{19: byte(b)})
		if listed := b%2 == 0 && b < 18; (r != nil) != listed || listed && r.Index != b/2 {
			t.Errorf("identity %d: got %v", b, r)
		}
	}
}

func TestNewNetworkRefuses(t *testing.T) {
	for want, edit := range map[string]func(*consensusparse.Directory, *selector.Rules){
		"no consensus":       func(d *consensusparse.Directory, _ *selector.Rules) { d.Consensus = nil },
		"2 descriptor slots": func(d *consensusparse.Directory, _ *selector.Rules) { d.Descriptors = d.Descriptors[:2] },
		"out of order":       func(d *consensusparse.Directory, _ *selector.Rules) { d.Consensus.Relays[2].Identity = identityOf(2) },
		"no country database": func(_ *consensusparse.Directory, r *selector.Rules) {
			r.NodeFamilies = []selector.NodeSet{nodeSet("{de}")}
		},
		"cannot both be set": func(_ *consensusparse.Directory, r *selector.Rules) { r.UseBridges, r.EntryNodes = true, nodeSet("g") },
	} {
		dir, rules := threeRelays(), selector.Rules{}
		edit(dir, &rules)
		if _, err := selector.NewNetwork(dir, rules); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

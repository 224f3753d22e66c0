package fuzz

import (
	"testing"

	"github.com/waterfill/waterfill/internal/docgen"
)

// smallNetwork has one of everything, since a fuzzer is fastest on short inputs.
func smallNetwork() docgen.Network {
	family := []string{docgen.Member(0), docgen.Member(3) + "~relay3", "RELAY4"}
	n := docgen.Network{
		Params: "UseWaterfilling=1 bwweightscale=10000 use-family-ids=1 use-family-lists=1 UseGuardFraction=1",
		Relays: []docgen.Relay{
			{Flags: docgen.Guard, Bandwidth: 9000, Family: family, Lines: []string{"wfbw Wgg=2000 Wmg=8000"}},
			{Flags: docgen.Guard, Bandwidth: 2000, W: "GuardFraction=40 wgg=9000", IPv6: "2001:db8::1"},
			{Flags: docgen.Middle, Bandwidth: 20, W: "Unmeasured=1", FamilyIDs: []string{docgen.FamilyID("a")}},
			{Flags: docgen.Exit, Bandwidth: 700, Policy: "accept 22,80,443-445", PolicyIPv6: "accept 443", Family: family},
			{Flags: docgen.GuardExit, Bandwidth: 1500, Policy: "reject 25", IPv6: "2001:db8::2", Family: family},
			{Flags: docgen.Exit + " BadExit", Bandwidth: 300, Addr: "11.1.0.9"},
			{Flags: "Running Valid", Bandwidth: -1, Policy: "accept 25", FamilyIDs: []string{docgen.FamilyID("a")}, Version: "Tor 0.2.4.7-alpha"},
		},
	}
	for i := range n.Relays {
		n.Relays[i].Protocols = "Link=1-5 Relay=1-2,4"
	}
	return n
}

// seedNetworks covers both flavours, and old methods.
func seedNetworks() []docgen.Network {
	ns, old := smallNetwork(), smallNetwork()
	ns.NS = true
	old.NS, old.Method, old.Params, old.Weights = true, 8, "", docgen.Omit
	for i := range old.Relays {
		old.Relays[i].Protocols = docgen.Omit
	}
	return []docgen.Network{smallNetwork(), ns, old, docgen.Random(1, 12)}
}

// addText adds a document as it is, in every disguise, and cut off.
func addText(f *testing.F, text []byte) {
	f.Add(text)
	f.Add(text[:len(text)*2/3])
	forms := disguises(text)
	for _, name := range []string{"CRLF", "a byte-order mark", "a GETINFO reply", "UTF-16"} {
		f.Add(forms[name])
	}
}

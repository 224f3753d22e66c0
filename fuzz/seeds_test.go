package fuzz

import (
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// seedNetworks covers both flavours, and old methods.
func seedNetworks() []docgen.Network {
	ns, old := docgen.Small(), docgen.Small()
	ns.NS = true
	old.NS, old.Method, old.Params, old.Weights = true, 8, "", docgen.Omit
	for i := range old.Relays {
		old.Relays[i].Protocols = docgen.Omit
	}
	return []docgen.Network{docgen.Small(), ns, old, docgen.Random(1, 12)}
}

// addText adds a document as it is, in every disguise, and cut off.
func addText(f *testing.F, text []byte) {
	f.Add(text)
	f.Add(text[:len(text)*2/3])
	forms := docgen.Disguises(text)
	for _, name := range []string{"CRLF", "a byte-order mark", "a GETINFO reply", "UTF-16"} {
		f.Add(forms[name])
	}
}

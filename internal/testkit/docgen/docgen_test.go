package docgen

import (
	"bytes"
	"os/exec"
	"strings"
	"testing"
)

func TestRandomDependsOnlyOnTheSeed(t *testing.T) {
	if !bytes.Equal(Random(1, 200).Consensus(), Random(1, 200).Consensus()) {
		t.Error("one seed gave two networks")
	}
	if bytes.Equal(Random(1, 200).Consensus(), Random(2, 200).Consensus()) {
		t.Error("two seeds gave one network")
	}
}

func TestFooter(t *testing.T) {
	for _, c := range []struct {
		g, m, e, d int
		want       string
	}{
		{16081676, 3700591, 1119516, 9337240, "Wgg=6150 Wmg=3850 Wee=10000 Wgd=202 Wmd=202 Wed=9596"},
		{28045630, 4774561, 1733570, 8003370, "Wgg=5852 Wmg=4148 Wee=10000 Wgd=0 Wmd=0 Wed=10000"},
		{4000, 1000, 3500, 1500, "Wgg=7084 Wee=8095 Wgd=3333 Wmd=3333 Wed=3333"},
		{3000, 2500, 2500, 2000, "Wgg=10000 Wee=8000 Wgd=1667 Wmd=1667 Wed=6666"},
		{2000, 3000, 2000, 3000, "Wee=10000 Wgd=4445 Wmd=1111 Wed=4444"},
		{2000, 2000, 4000, 2000, "Wee=7500 Wgd=6666 Wmd=1667 Wed=1667"},
	} {
		n := Network{Relays: []Relay{
			{Flags: Guard, Bandwidth: c.g - 1}, {Flags: Middle, Bandwidth: c.m - 1},
			{Flags: Exit, Bandwidth: c.e - 1}, {Flags: GuardExit, Bandwidth: c.d - 1},
		}}
		for item := range strings.FieldsSeq(c.want) {
			if got := n.footer(); !strings.Contains(got, item+" ") {
				t.Errorf("%v: no %s in %s", c, item, got)
			}
		}
	}
}

// Stem is a second opinion on whether these are Tor documents at all.
func TestStemReadsTheDocuments(t *testing.T) {
	const python = "/usr/bin/python3"
	if exec.Command(python, "-c", "import stem").Run() != nil {
		t.Skip("stem is not installed")
	}
	n := Random(1, 60)
	n.Authorities = Authorities(2)
	out, err := exec.Command(python, "-c", `
import sys, stem.descriptor as d
def read(name, kind): return list(d.parse_file(sys.argv[1] + "/cached-" + name, kind + " 1.0", validate=True))
entries = read("microdesc-consensus", "network-status-microdesc-consensus-3")
digests = {m.digest() for m in read("microdescs", "microdescriptor")}
print(sum(e.microdescriptor_digest in digests for e in entries), len(read("certs", "dir-key-certificate-3")))
`, n.WriteDir(t)).CombinedOutput()
	if err != nil || string(out) != "60 2\n" {
		t.Errorf("stem said %q (%v), want 60 described relays and 2 certificates", out, err)
	}
}

package main

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/geotest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// annotateInput has three guards. The first two share an AS and a family, and
// the last two a country.
func annotateInput() docgen.Network {
	family := []string{docgen.FamilyID("f")}
	return docgen.Network{
		Weights: "Wdb=10000 Web=10000 Wed=10000 Wee=10000 Weg=10000 Wem=10000 Wgb=10000 Wgd=0 Wgg=5000 Wgm=5000 " +
			"Wmb=10000 Wmd=0 Wme=0 Wmg=5000 Wmm=10000",
		Relays: []docgen.Relay{
			{Flags: docgen.Guard, Bandwidth: 1000, Addr: "11.0.0.1", FamilyIDs: family},
			{Flags: docgen.Guard, Bandwidth: 1000, Addr: "12.0.0.1", FamilyIDs: family},
			{Flags: docgen.Guard, Bandwidth: 1000, Addr: "13.0.0.1"},
			{Flags: docgen.Exit, Bandwidth: 1000},
		},
	}
}

func TestAnnotateWithEachScheme(t *testing.T) {
	dir := annotateInput().WriteDir(t)
	ases := geotest.ASes(t, map[string]uint32{"11.0.0.0/8": 1, "12.0.0.0/8": 1})
	countries := geotest.Countries(t, map[string]string{"11.0.0.0/8": "de", "12.0.0.0/7": "fr"})
	for _, tc := range []struct {
		args      []string
		wgg, said string
	}{
		{[]string{"abwrs"}, "", "no wfbw lines"},
		{[]string{"wf-family"}, "3750 3750 7500", "3 of 4 relays"},
		{[]string{"wf-as", "--asn-db", ases}, "3750 3750 7500", "lacks 1 of the 3 relays"},
		{[]string{"wf-country", "--geoip", countries}, "7500 3750 3750", "3 of 4 relays"},
		{[]string{"wf-capped", "--family-cap", "60%", "--subnet-cap", "0.9"}, "4500 4500 6000", "3 of 4 relays"},
		{[]string{"wf-capped"}, "3750 3750 7500", "loosened to 50% a family and 50% a /16"},
	} {
		got := waterfill(t, "", append([]string{"annotate", dir, "--selector"}, tc.args...)...)
		var wgg []string
		for line := range strings.Lines(got.stdout) {
			if rest, ok := strings.CutPrefix(line, "wfbw Wgg="); ok {
				wgg = append(wgg, strings.Fields(rest)[0])
			}
		}
		if got.status != 0 || strings.Join(wgg, " ") != tc.wgg || !strings.Contains(got.stdout, "UseWaterfilling=1") {
			t.Errorf("%v: status %d and Wgg %v, want %s", tc.args, got.status, wgg, tc.wgg)
		}
		if !strings.Contains(got.stderr, tc.said) || !strings.Contains(got.stderr, "signatures no longer hold") {
			t.Errorf("%v: said %q, want %q and a word about the signatures", tc.args, got.stderr, tc.said)
		}
	}
}

func TestAnnotateAgain(t *testing.T) {
	document, path := docgen.Random(1, 40).Consensus(), filepath.Join(t.TempDir(), "annotated")
	waterfill(t, string(document), "annotate", "-", "-o", path, "--selector", "wf-equalized")
	first, _ := os.ReadFile(path)
	refused := waterfill(t, string(document), "annotate", "-", "-o", path, "--selector", "distributor", "--bound", "1")
	if kept, _ := os.ReadFile(path); refused.status != 1 || !strings.Contains(refused.stderr, "cannot be published") || len(kept) == 0 || string(kept) != string(first) {
		t.Fatalf("got %+v, and the file has %d of its %d bytes", refused, len(kept), len(first))
	}
	got, piped := waterfill(t, string(document), "annotate", "-", "-o", path), waterfill(t, string(document), "annotate", "-")
	if written, _ := os.ReadFile(path); got.status != 0 || got.stdout != "" || string(written) != piped.stdout || !strings.Contains(piped.stdout, "\nwfbw ") {
		t.Errorf("got %+v; the file has %d bytes and the pipe %d", got, len(written), len(piped.stdout))
	}
}

func TestStemParsesAnAnnotatedConsensus(t *testing.T) {
	const python, script = "/usr/bin/python3", `
import sys
from stem.descriptor.networkstatus import NetworkStatusDocumentV3
text = sys.stdin.buffer.read()
doc = NetworkStatusDocumentV3(text[text.index(b"network-status-version"):], validate=True)
lines = sum(l.startswith("wfbw ") for r in doc.routers.values() for l in r.get_unrecognized_lines())
print(doc.params["UseWaterfilling"], len(doc.routers), lines)`
	if err := exec.Command(python, "-c", "import stem").Run(); err != nil {
		t.Skip("python3-stem is not installed")
	}
	check := func(t *testing.T, stdin, input string) {
		t.Helper()
		got := waterfill(t, stdin, "annotate", input)
		stem := exec.CommandContext(t.Context(), python, "-W", "ignore", "-c", script)
		stem.Stdin = strings.NewReader(got.stdout)
		out, err := stem.CombinedOutput()
		lines := strings.Count(got.stdout, "\nwfbw ")
		if want := fmt.Sprintln(1, strings.Count(got.stdout, "\nr "), lines); err != nil || string(out) != want || lines == 0 {
			t.Errorf("stem said %s(%v), want %s%s", out, err, want, got.stderr)
		}
	}
	t.Run("generated", func(t *testing.T) {
		spec := docgen.Random(1, 40)
		check(t, string(spec.Consensus()), "-")
	})
	t.Run("real", func(t *testing.T) { check(t, "", tordata.Path(t, "2012-10-20-16")) })
}

package main

import (
	"html"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/analyze"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/geotest"
)

// write makes a file in a new folder.
func write(t *testing.T, name string, data []byte) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, data, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

// changed returns a random network with each relay edited.
func changed(edit func(*docgen.Relay)) docgen.Network {
	n := docgen.Random(1, 40)
	for i := range n.Relays {
		edit(&n.Relays[i])
	}
	return n
}

func TestEveryFormatSaysWhatWasGuessed(t *testing.T) {
	plain := docgen.Random(1, 40)
	footerless := plain
	footerless.Weights = docgen.Omit
	junk := plain.WriteDir(t)
	if err := os.WriteFile(filepath.Join(junk, "old-consensus.txt"), []byte("notes"), 0o600); err != nil {
		t.Fatal(err)
	}
	for want, input := range map[string]string{
		"is taken to allow every port":            write(t, "md", plain.Consensus()),
		"each counts as a family of one":          write(t, "md", plain.Consensus()),
		"all bandwidths are 0, so the choice is":  changed(func(r *docgen.Relay) { r.Bandwidth = 0 }).WriteDir(t),
		"the consensus lacks usable bandwidth-":   footerless.WriteDir(t),
		"old-consensus.txt: not a consensus, des": junk,
	} {
		page := filepath.Join(t.TempDir(), "page.html")
		for _, line := range []string{
			"analyze --html " + page, "analyze --json", "analyze --csv", "simulate --clients 2 --html " + page, "simulate --clients 2 --json",
			"simulate --clients 2 --csv", "paths", "paths --json", "relays", "relays --json", "relays --csv",
		} {
			got := waterfill(t, "", append(strings.Fields(line), input, "--geoip", geotest.Countries(t, map[string]string{"11.0.0.0/8": "de"}))...)
			if got.status != 0 || strings.Count(got.stderr, want) != 1 || strings.Contains(oneLine(got.stdout), want) == strings.HasSuffix(line, "--csv") {
				t.Errorf("%s: want %q once on standard error, and in all but CSV: %+v", line, want, got)
			}
			if text, _ := os.ReadFile(page); strings.Contains(line, "--html") && !strings.Contains(html.UnescapeString(string(text)), want) {
				t.Errorf("%s: the page lacks %q", line, want)
			}
		}
	}
}

func TestNoBandwidthMeansAnEvenChoice(t *testing.T) {
	input := docgen.Network{Relays: slices.Concat(
		slices.Repeat([]docgen.Relay{{Flags: docgen.Guard}}, 6), slices.Repeat([]docgen.Relay{{Flags: docgen.Exit}}, 4), make([]docgen.Relay, 3),
	)}.WriteDir(t)
	got := mustAnalyze(t, input, "--json")
	if strings.Count(got.stderr, "warning") != 1 || strings.Count(got.stdout, `"top_exit":0.25,`) != len(analyze.RecordedSchemes) {
		t.Errorf("got %+v", got)
	}
	mentions(t, simulateLine(t, "--json --clients 1 --days 1 --adv-relays relay0,relay1,relay2,relay6", input).stdout, `"guard_share":0.5,"exit_share":0.25`)
}

func TestNoFooterIsNotCalledPublished(t *testing.T) {
	network := docgen.Random(1, 40)
	network.Weights = docgen.Omit
	if text := oneLine(mustAnalyze(t, network.WriteDir(t)).stdout); !strings.Contains(text, "There is no bandwidth-weights line") || strings.Contains(text, "as published") {
		t.Error(text)
	}
}

func TestItemsThatMatchNothing(t *testing.T) {
	got := simulateLine(t, "--clients 1 --days 1 --adv-country de,uk --adv-as 7,8 --adv-subnet 11.0.0.0/8,12.0.0.0/8 --adv-relays relay1,nobody --adv-family relay2,noone",
		docgen.Random(1, 40).WriteDir(t), "--geoip", geotest.Countries(t, map[string]string{"11.0.0.0/8": "de"}),
		"--asn-db", write(t, "as.csv", []byte("11.0.0.0,11.255.255.255,7,Seven\n")))
	mentions(t, got.stderr, "--adv-country uk matches no", "--adv-as AS8 matches no", "12.0.0.0/8 holds no", "--adv-relays nobody matches no", "--adv-family noone matches no")
	if strings.Count(got.stderr, "warning") != 5 {
		t.Errorf("want no other warning:\n%s", got.stderr)
	}
}

func TestOneSubnet(t *testing.T) {
	input := changed(func(r *docgen.Relay) { r.Addr, r.IPv6 = "127.0.0.1", "" }).WriteDir(t)
	for _, command := range []string{"analyze", "simulate", "paths"} {
		if got := waterfill(t, "", command, input); got.status != 1 || !strings.Contains(got.stderr, "--allow-same-subnet") {
			t.Errorf("%s: got %+v", command, got)
		}
		if got := waterfill(t, "", command, input, "--allow-same-subnet"); got.status != 0 {
			t.Errorf("%s with the flag: got %+v", command, got)
		}
	}
}

func TestBridgeDescriptorsAreRefusedByName(t *testing.T) {
	got := waterfill(t, "@type bridge-server-descriptor 1.2\nrouter a 10.0.0.1 1 0 0\nreject *:*\nrouter-digest 11\n", "inspect", "-")
	if got.status != 1 || !strings.Contains(got.stderr, "sanitised descriptors of bridges are not read") {
		t.Errorf("got %+v", got)
	}
}

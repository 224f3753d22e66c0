package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/klauspost/compress/gzip"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/geotest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// leaves adds each value of some JSON to found, under its path.
func leaves(found map[string]string, path string, text json.RawMessage) map[string]string {
	var object map[string]json.RawMessage
	if json.Unmarshal(text, &object) != nil || object == nil {
		found[path] = string(text)
	}
	for key, value := range object {
		leaves(found, path+"/"+key, value)
	}
	return found
}

func analyzeLeaves(t *testing.T, args ...string) map[string]string {
	t.Helper()
	return leaves(map[string]string{}, "", []byte(mustAnalyze(t, append(args, "--json")...).stdout))
}

// Another implementation of the definitions computed expected.json.
func TestOperatorsOfTheRealNetwork(t *testing.T) {
	t.Parallel()
	expected, err := os.ReadFile(tordata.Operators(t, "expected.json"))
	if err != nil {
		t.Fatal(err)
	}
	input := []string{tordata.Operators(t, tordata.OperatorsConsensus), "--onionoo", tordata.Operators(t, tordata.OperatorsDetails)}
	got := analyzeLeaves(t, input...)
	near := func(a, b string, tolerance float64) bool {
		var x, y float64
		return a == b || json.Unmarshal([]byte(a), &x) == nil && json.Unmarshal([]byte(b), &y) == nil && math.Abs(x-y) <= tolerance*y
	}
	for key, want := range leaves(map[string]string{}, "", expected) {
		if !near(got[key], want, 1e-5) { // the file gives six digits
			t.Errorf("%s: got %s, want %s", key, got[key], want)
		}
	}
	byTable := analyzeLeaves(t, input[0], "--asn-db", tordata.Operators(t, "asn-ipv4.csv"), "--selector", "abwrs")
	for _, key := range []string{"/schemes/abwrs/top_as", "/schemes/abwrs/top_as_name", "/schemes/abwrs/top_exit_as_name"} {
		if !near(byTable[key], got[key], 0.02) {
			t.Errorf("%s is %s by the table of ranges, and %s by Onionoo", key, byTable[key], got[key])
		}
	}
}

// The figures of hidden families and of the middle agree with another implementation's.
func TestBadCasesOfTheRealNetwork(t *testing.T) {
	t.Parallel()
	input := []string{tordata.Operators(t, tordata.OperatorsConsensus), "--onionoo", tordata.Operators(t, tordata.OperatorsDetails)}
	got := analyzeLeaves(t, append(input, "--selector", "abwrs,wf-trim,wf-spread,wf-spread-guards", "--budget", "1.2%")...)
	for key, want := range map[string][2]float64{
		"abwrs/by_family/top_ten_hidden":            {0.101, 0.104},
		"abwrs/top_middle_family":                   {0.056, 0.058},
		"abwrs/worst_attack/gain":                   {1, 1},
		"wf-spread/by_family/top_ten_hidden":        {0.085, 0.088},
		"wf-spread/top_middle_family":               {0.109, 0.111},
		"wf-spread/never_classic":                   {0.057, 0.062},
		"wf-spread-guards/by_family/top_ten_hidden": {0.082, 0.085},
		"wf-spread-guards/worst_attack/gain":        {1.82, 1.9},
		"wf-spread-guards/recognised_after/guards":  {26, 32},
		"wf-trim/by_family/top_ten":                 {0.025, 0.03},
		"wf-trim/by_family/top_ten_hidden":          {0.078, 0.081},
		"wf-trim/worst_attack/gain":                 {1.249, 1.251},
		"wf-trim/never_classic":                     {0, 0},
	} {
		if x, err := strconv.ParseFloat(got["/schemes/"+key], 64); err != nil || x < want[0] || x > want[1] {
			t.Errorf("%s: got %s, want %v", key, got["/schemes/"+key], want)
		}
	}
	mentions(t, got["/schemes/wf-spread-guards/worst_attack/relays"], `"kind":"both"`)
	mentions(t, got["/schemes/wf-trim/recognised_after/circuits"], "null")
	mentions(t, got["/schemes/abwrs/guard_by_as"], `[{"name":"AS16276","share":0.1816`)

	s, _ := simulateJSON(t, "--clients 1 --days 1h --selector wf-spread-guards --adv-best --budget 1.2%", input...)
	if a := s.Schemes["wf-spread-guards"].Adversary; !strings.Contains(got["/schemes/wf-spread-guards/worst_attack/relays"], fmt.Sprintf(`"both","count":%d,`, a.AddedBoth)) {
		t.Errorf("simulate found another attack: %+v", a)
	}
}

// Only the authorities could weigh a changed network, and a figure without that would mislead.
func TestNoAttackOnPublishedWeights(t *testing.T) {
	dir := docgen.Random(1, 200).WriteDir(t)
	published := simulateFile(t, t.TempDir(), "consensus", []byte(waterfill(t, "", "annotate", dir).stdout))
	args := []string{published, "--descriptors", dir, "--selector", "auto,wf"}
	got := analyzeLeaves(t, args...)
	for _, key := range []string{"/worst_attack/gain", "/by_family/top_ten_hidden"} {
		if got["/schemes/auto"+key] != "" || got["/schemes/wf"+key] == "" {
			t.Errorf("%s is %q for auto, and %q for wf", key, got["/schemes/auto"+key], got["/schemes/wf"+key])
		}
	}
	mentions(t, mustAnalyze(t, args...).stdout, "Only the authorities")
	if gain := analyzeLeaves(t, dir, "--budget", "0")["/schemes/wf/worst_attack/gain"]; gain != "" {
		t.Errorf("without a budget the gain is %s", gain)
	}
}

// bareWithOnionoo returns the arguments for a network's consensus alone, with its compressed details.
func bareWithOnionoo(t *testing.T, network, details docgen.Network) []string {
	t.Helper()
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	if _, err := w.Write(details.Onionoo()); err != nil || w.Close() != nil {
		t.Fatal("cannot compress:", err)
	}
	dir := t.TempDir()
	return []string{simulateFile(t, dir, "consensus", network.Consensus()), "--onionoo", simulateFile(t, dir, "details.json.gz", packed.Bytes())}
}

func TestOnionooStandsInForDescriptors(t *testing.T) {
	network := docgen.Random(1, 300)
	described, bare := []string{network.WriteDir(t)}, bareWithOnionoo(t, network, network)
	for _, line := range []string{
		"paths --selector wf-spread --port 6697 --seed 1 -n 200",
		"annotate --selector wf-spread",
		"simulate --selector wf-spread --clients 20 --days 1 --user irc --seed 1 --adv-top-families 5 --json",
	} {
		run := func(input []string) result { return waterfill(t, "", append(strings.Fields(line), input...)...) }
		got, want := run(bare), run(described)
		if got != want || got.status != 0 || got.stdout == run(bare[:1]).stdout {
			t.Errorf("%s: with Onionoo %.300q, %q; with descriptors %.300q, %q", line, got.stdout, got.stderr, want.stdout, want.stderr)
		}
	}
	got, want := analyzeLeaves(t, bare...), analyzeLeaves(t, described...)
	maps.DeleteFunc(want, func(key, _ string) bool { return strings.Contains(key, "country") })
	for key := range want {
		if got[key] != want[key] {
			t.Errorf("%s: got %s, want %s", key, got[key], want[key])
		}
	}
	if _, ok := analyzeLeaves(t, bare[0])["/schemes/wf/by_family/top_ten"]; ok || got["/schemes/wf/by_family/top_ten"] == "" {
		t.Error("the figures by family must be there just when families are known")
	}
}

func TestOnionooLocatesRelays(t *testing.T) {
	input := bareWithOnionoo(t, analyzeNetwork(), analyzeNetwork())
	mentions(t, mustAnalyze(t, append(input, "--selector", "wf-as,wf-country")...).stdout, "AS11 Network 11", "Onionoo's document of 2026-01-01 00:00")
	// A database that the user names comes first.
	got := analyzeLeaves(t, slices.Concat(input, []string{"--selector", "abwrs", "--asn-db", geotest.ASes(t, map[string]uint32{"11.1.0.0/16": 7}),
		"--geoip", geotest.Countries(t, map[string]string{"11.1.0.0/16": "fr"})})...)
	for key, want := range map[string]string{"top_as_name": `"AS7"`, "top_exit_as_name": `"AS11"`, "top_country_name": `"fr"`, "top_exit_country_name": `"de"`} {
		if got := got["/schemes/abwrs/"+key]; got != want {
			t.Errorf("%s: got %s, want %s", key, got, want)
		}
	}
	if s, _ := simulateJSON(t, "--clients 1 --selector abwrs --adv-as 11", input...); s.Schemes["abwrs"].Adversary.TakenOver != 7 {
		t.Errorf("got %+v", s)
	}
}

func TestOnionooThatDoesNotSuit(t *testing.T) {
	network := docgen.Random(1, 100)
	for days, want := range map[int]string{-8: "8 days from the consensus of 2026-01-01", 7: "", 400: "400 days"} {
		details := network
		details.ValidAfter = docgen.Epoch.Add(time.Duration(days) * 24 * time.Hour)
		for _, command := range []string{"analyze", "simulate", "paths", "annotate"} {
			got := waterfill(t, "", append([]string{command}, bareWithOnionoo(t, network, details)...)...)
			if got.status != 0 || strings.Contains(got.stderr, "days from") != (want != "") || !strings.Contains(got.stderr, want) {
				t.Errorf("%s, %d days apart: %q", command, days, got.stderr)
			}
		}
	}
	got := mustAnalyze(t, bareWithOnionoo(t, network, docgen.Network{Relays: network.Relays[:60]})...)
	mentions(t, got.stderr, "40.0% of the relays have no descriptor")
	mentions(t, strings.Join(strings.Fields(got.stdout), " "), "40.0% of the relays have no descriptor")

	consensus := bareWithOnionoo(t, network, network)[0]
	if got := waterfill(t, "", "paths", consensus, "--onionoo", consensus); got.status != 1 || !strings.Contains(got.stderr, fmt.Sprintf("--onionoo: %s: not an Onionoo", consensus)) {
		t.Errorf("got %+v", got)
	}
}

func TestAnalyzeDefaults(t *testing.T) {
	dir := analyzeNetwork().WriteDir(t)
	mentions(t, strings.Join(strings.Fields(mustAnalyze(t, dir).stdout), " "), " abwrs wf wf-capped wf-spread wf-trim What decides a choice", "wf-spread: lowers")
	var schemes []string
	rows := slices.Collect(strings.Lines(mustAnalyze(t, dir, "--csv").stdout))
	for _, row := range rows[1:] {
		schemes = append(schemes, strings.Split(row, ",")[1])
	}
	if got := strings.Join(schemes, " "); got != "abwrs wf wf-equalized wf-family wf-subnet wf-capped wf-spread" {
		t.Errorf("CSV has %s", got)
	}
	if columns := strings.Split(rows[0], ","); columns[10] != "guessing_entropy" || columns[21] != "largest_gain" || columns[35] != "top_country_name" || columns[53] != "top_exit_country_name" {
		t.Errorf("a released column has moved: %s", rows[0])
	}
	if got := analyzeLeaves(t, dir, "--max-gain", "1.25")["/schemes/wf/leverage/guard"]; !strings.HasPrefix(got, "1.25") && !strings.HasPrefix(got, "1.249999") {
		t.Errorf("the leverage under a bound of 1.25 is %s", got)
	}
}

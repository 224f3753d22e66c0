package main

import (
	"archive/tar"
	"bytes"
	"encoding/csv"
	"encoding/json"
	"errors"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/geotest"
	"github.com/waterfill/waterfill/internal/testkit/pagetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// analyzeNetwork is small enough to check by hand: Wgg is 0.6, the guard
// position holds 6,000, and the water level is 3,000. (The authorities'
// rounding makes it 3,001.)
func analyzeNetwork() docgen.Network {
	return docgen.Network{Relays: []docgen.Relay{
		{Nickname: "large", Flags: docgen.Guard, Bandwidth: 7000, Addr: "11.1.0.1"},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "11.2.0.1", Family: []string{docgen.Member(2)}},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "11.3.0.1", Family: []string{docgen.Member(1)}},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "11.1.0.2"},
		{Flags: docgen.Middle, Bandwidth: 2000, Addr: "11.4.0.1"},
		{Flags: docgen.Exit, Bandwidth: 2000, Addr: "11.5.0.1", Policy: "accept 80,443"},
		{Flags: docgen.GuardExit, Bandwidth: 1000, Addr: "11.6.0.1", Policy: "accept 443"},
	}}
}

// analyzeDatabases returns the flags for databases of analyzeNetwork's guards.
func analyzeDatabases(t *testing.T) []string {
	return []string{
		"--geoip", geotest.Countries(t, map[string]string{"11.1.0.0/16": "de", "11.2.0.0/16": "de", "11.3.0.0/16": "fr"}),
		"--asn-db", geotest.ASes(t, map[string]uint32{"11.2.0.0/15": 64500}),
	}
}

func mustAnalyze(t *testing.T, args ...string) result {
	t.Helper()
	got := waterfill(t, "", append([]string{"analyze"}, args...)...)
	if got.status != 0 {
		t.Fatalf("analyze %q: %+v", args, got)
	}
	return got
}

// analyzeArchive returns a tar file of the networks' consensuses.
func analyzeArchive(t *testing.T, networks ...docgen.Network) string {
	t.Helper()
	var buf bytes.Buffer
	w := tar.NewWriter(&buf)
	for i, n := range networks {
		text := n.Consensus()
		err := w.WriteHeader(&tar.Header{Name: "consensus-" + strconv.Itoa(i), Size: int64(len(text)), Mode: 0o644})
		if _, writeErr := w.Write(text); errors.Join(err, writeErr) != nil {
			t.Fatal(err, writeErr)
		}
	}
	path := filepath.Join(t.TempDir(), "consensuses.tar")
	if err := errors.Join(w.Close(), os.WriteFile(path, buf.Bytes(), 0o600)); err != nil {
		t.Fatal(err)
	}
	return path
}

func analyzeDay(day int) docgen.Network {
	n := docgen.Random(uint64(day), 200)
	n.ValidAfter = docgen.Epoch.Add(time.Duration(day) * 24 * time.Hour)
	return n
}

func TestAnalyzeTable(t *testing.T) {
	got := mustAnalyze(t, append(analyzeDatabases(t), analyzeNetwork().WriteDir(t), "--selector", "abwrs,wf")...)
	const want = `Consensus of 2026-01-01 00:00 UTC, with 7 relays, for paths to port 443.
Load case 3aE: exits are scarce.

abwrs: Tor's classic bandwidth weights, which other clients use too.
wf: the paper's Waterfilling, which evens out relays but not their operators.

                                   abwrs      wf
What decides a choice (lower is better)
  Paths that ten families hold    100.0%  100.0%
  The ten largest, if they hide   100.0%  100.0%
  Paths that ten ASes hold        100.0%  100.0%
  An attacker's gain, at least     1.00x   1.67x
  Paths that classic never gives    0.0%    0.0%
A client's scheme is recognised after (higher is better)
  Guards                           never      78
  Circuits                         never      28
Protection (higher is better)
  Relays an attacker must take       3.1     3.7
    compared with classic              -  +17.0%
  Families an attacker must take     2.9     3.3
    compared with classic              -  +11.7%
  ASes an attacker must take         2.9     3.3
  Evenness of paths                75.8%   90.4%
Share of the guard position (lower is better)
  Largest relay                   70.00%  50.01%
  Largest family                  70.00%  50.01%
  Largest /16 subnet              80.00%  66.67%
  Largest AS                      20.00%  33.33%
  Largest country                 90.00%  83.34%
Share of the middle position (lower is better)
  Largest family                  46.66%  66.66%
  Largest /16 subnet              53.33%  66.66%
Share of the exit position (lower is better)
  Largest relay                   66.67%  66.67%
  Largest family                  66.67%  66.67%
  Largest /16 subnet              66.67%  66.67%
Most share that a relay gets for its bandwidth, over classic's (lower is better)
  As guard                         1.00x   1.67x
  As exit                          1.00x   1.00x
To match classic's top guard, an attacker needs
  Relays                               1       2
  Part of its bandwidth           100.0%   60.0%
Change from classic (lower is harder to notice)
  Guard choices that move           0.0%   20.0%
  Middle choices that move          0.0%   20.0%
  Exit choices that move            0.0%    0.0%
Water level (the most bandwidth that one relay or group gives to the ends of paths)
  Guards                               -   3,001

The worst attack found  its relays, and the bandwidth of each
  abwrs                 3 guards of 25 and 3 exits of 25
  wf                    3 guards of 25 and 3 exits of 25

The largest             relay  family (of relay)   /16 subnet                     AS
As guard
  abwrs       $00000007~large    $00000007~large  11.1.0.0/16  AS64500 Network 64500
  wf          $00000007~large    $00000007~large  11.1.0.0/16  AS64500 Network 64500
As exit
  abwrs      $00000520~relay5   $00000520~relay5  11.5.0.0/16                      -
  wf         $00000520~relay5   $00000520~relay5  11.5.0.0/16                      -

The largest ASes as guard          abwrs             wf
  1                        AS64500 20.0%  AS64500 33.3%

An attacker wins by holding both the guard (first relay) and the exit (last relay) of a
path. How many relays or families it must expect to take for that, best first, is the
guessing entropy. Classic means abwrs, which Tor uses today.
The attacker adds 1% to the network's bandwidth (--budget), in relays that declare no
family. Its gain is the paths that it holds, over the most found under classic. That is a
lower bound: a better attack may exist.
A client is recognised when an observer is 90% sure of its scheme, which 1% of clients use.
The counts are for the median client.
The AS is known for 20.0% of the guard position and 0.0% of the exit position under abwrs.
The country is known for 100.0% of the guard position and 0.0% of the exit position under
abwrs.
`
	if got.stdout != want || got.stderr != "" {
		t.Errorf("got:\n%s\nand on standard error %q; want:\n%s", got.stdout, got.stderr, want)
	}
}

func TestAnalyzeEverySchemeAsJSON(t *testing.T) {
	names := []string{"wf", "auto", "abwrs", "wf-equalized", "wf-family", "wf-subnet", "wf-as", "wf-country", "wf-capped", "wf-spread", "wf-trim", "distributor"}
	out := mustAnalyze(t, append(analyzeDatabases(t), analyzeNetwork().WriteDir(t), "--json", "--bound", "1000", "--selector", strings.Join(names, ","))...).stdout
	var got struct {
		FooterReproduced bool `json:"footer_reproduced"`
		Schemes          map[string]struct {
			Weights        string
			TopCountry     float64 `json:"top_country"`
			TopCountryName string  `json:"top_country_name"`
			TopASName      string  `json:"top_as_name"`
			ASCoverage     float64 `json:"as_coverage"`
			MatchRelays    int     `json:"match_relays"`
			Gain           struct{ Middle struct{ Relay string } }
			Distance       struct{ Exit float64 }
		}
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil || len(got.Schemes) != len(names) || !got.FooterReproduced {
		t.Fatalf("%v: %s", err, out)
	}
	if !strings.Contains(out, `"schemes":{"wf":`) {
		t.Errorf("the schemes are not in the order given: %s", out)
	}
	near := func(a, b float64) bool { return math.Abs(a-b) < 1e-3 }
	if s := got.Schemes["wf"]; !near(s.TopCountry, 5./6) || s.TopCountryName != "de" || s.TopASName != "AS64500" ||
		!near(s.ASCoverage, 2./6) || s.MatchRelays != 2 || !strings.HasSuffix(s.Gain.Middle.Relay, "~large") {
		t.Errorf("wf: got %+v", s)
	}
	if got.Schemes["auto"].Weights != "abwrs" || !near(got.Schemes["distributor"].Distance.Exit, 1./6) {
		t.Errorf("got %+v", got.Schemes)
	}
}

func TestAnalyzeSeries(t *testing.T) {
	noExits := analyzeDay(3)
	noExits.Relays = []docgen.Relay{{Flags: docgen.Guard, Bandwidth: 1}}
	archive := analyzeArchive(t, analyzeDay(2), analyzeDay(0), analyzeDay(1), analyzeDay(1), noExits)

	got := mustAnalyze(t, archive, "--selector", "abwrs,wf", "--csv")
	if !strings.Contains(got.stderr, "repeating") || !strings.Contains(got.stderr, "2026-01-04 00:00") {
		t.Errorf("what was left out is not reported: %q", got.stderr)
	}
	rows, err := csv.NewReader(strings.NewReader(got.stdout)).ReadAll()
	if err != nil || len(rows) != 1+3*2 {
		t.Fatalf("want a header and six rows; %v:\n%s", err, got.stdout)
	}
	lines := json.NewDecoder(strings.NewReader(mustAnalyze(t, archive, "--selector", "abwrs,wf", "--json").stdout))
	text := mustAnalyze(t, archive, "--selector", "abwrs,wf").stdout
	var sum float64
	for day := range 3 {
		var line struct {
			ValidAfter string `json:"valid_after"`
			Schemes    map[string]struct {
				GuessingEntropy float64 `json:"guessing_entropy"`
			}
		}
		if err := lines.Decode(&line); err != nil {
			t.Fatal(err)
		}
		when, row := analyzeDay(day).ValidAfter, rows[2+2*day]
		entropy, _ := strconv.ParseFloat(row[slices.Index(rows[0], "guessing_entropy")], 64)
		if row[0] != when.Format(time.RFC3339) || row[0] != line.ValidAfter || row[1] != "wf" ||
			math.Abs(entropy-line.Schemes["wf"].GuessingEntropy) > 1e-5 || !strings.Contains(text, "\n"+when.Format("2006-01-02 15:04")) {
			t.Errorf("day %d: CSV %q, JSON %+v, text:\n%s", day, row, line, text)
		}
		sum += entropy
	}
	if _, means, _ := strings.Cut(text, "Means over 3 consensuses"); !strings.Contains(means, " "+strconv.FormatFloat(sum/3, 'f', 1, 64)+"\n") {
		t.Errorf("want the mean %v in:\n%s", sum/3, text)
	}

	manual, err := os.ReadFile(filepath.Join(tordata.Checkout(t), "docs", "analysis.md"))
	for _, column := range rows[0] {
		if !bytes.Contains(manual, []byte("`"+column+"`")) {
			t.Errorf("docs/analysis.md lacks the column %s; %v", column, err)
		}
	}
}

func TestAnalyzeErrors(t *testing.T) {
	dir, missing := analyzeNetwork().WriteDir(t), filepath.Join(t.TempDir(), "missing", "file")
	for _, c := range []struct {
		args   []string
		status int
		want   string
	}{
		{nil, 2, "arg"},
		{[]string{dir, "--port", "0"}, 2, "--port"},
		{[]string{dir, "--port", "65536"}, 2, "--port"},
		{[]string{dir, "--budget", "-1%"}, 2, "--budget"},
		{[]string{dir, "--budget", "NaN"}, 2, "--budget"},
		{[]string{dir, "--json", "--csv"}, 2, "csv"},
		{[]string{dir, "--selector", "wf-as"}, 2, "--asn-db"},
		{[]string{dir, "--port", "25"}, 1, "no path to port 25"},
		{[]string{dir, "--geoip", missing}, 1, missing},
		{[]string{dir, "--asn-db", missing}, 1, missing},
		{[]string{dir, "--html", missing}, 1, missing},
		{[]string{dir, "--selector", "abwrs", "--svg", missing}, 1, "water level"},
		{[]string{missing}, 1, missing},
	} {
		if got := waterfill(t, "", append([]string{"analyze"}, c.args...)...); got.status != c.status || !strings.Contains(got.stderr, c.want) {
			t.Errorf("analyze %q: got status %d and %q, want %d and %q", c.args, got.status, got.stderr, c.status, c.want)
		}
	}
}

func TestAnalyzePage(t *testing.T) {
	last := analyzeNetwork()
	last.ValidAfter = analyzeDay(2).ValidAfter
	page, picture := filepath.Join(t.TempDir(), "page.html"), filepath.Join(t.TempDir(), "level.svg")
	mustAnalyze(t, append(analyzeDatabases(t), analyzeArchive(t, analyzeDay(0), analyzeDay(1)), last.WriteDir(t),
		"--selector", "abwrs,wf", "--html", page, "--svg", picture)...)
	const level = "Water level 3,001 (wf, 2026-01-03)"
	if svg, err := os.ReadFile(picture); !bytes.HasPrefix(svg, []byte("<svg")) || !bytes.Contains(svg, []byte(level)) {
		t.Errorf("want an SVG image titled %q; %v", level, err)
	}

	view := pagetest.Open(t, page)
	if want := []string{"Summary", "Taking operators", "Over time", "The water level", "Concentration at the guard", "Concentration at the exit"}; !slices.Equal(view.Headings, want) {
		t.Errorf("got sections %q, want %q", view.Headings, want)
	}
	lines := map[string]int{}
	for _, chart := range view.Charts {
		lines[chart.Title] = chart.Lines
	}
	for title, want := range map[string]int{
		level: 3, "Paths held, by families taken": 2, "Paths held, by ASes taken": 2, "The exit position, by family": 1,
		"The guard position, by relay": 2, "The guard position, by family": 2, "The guard position, by /16": 2, "The guard position, by country": 2,
		"Guessing entropy: relays an attacker must take": 2, "Uniformity degree: evenness of paths": 2, "Water level of the guards": 1,
	} {
		if lines[title] != want {
			t.Errorf("chart %q: got %d lines, want %d; all: %v", title, lines[title], want, lines)
		}
	}
	if _, drawn := lines["The guard position in the largest countries"]; !drawn {
		t.Error("there is no chart of the largest countries")
	}
	if len(view.Tables) != 6 || !slices.Equal(view.Tables[0][0], []string{"", "abwrs", "wf"}) {
		t.Errorf("got tables %q", view.Tables)
	}
}

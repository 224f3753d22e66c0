package main

import (
	"encoding/csv"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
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

// simulated spells out the keys that scripts rely on.
type simulated struct {
	Days  float64 `json:"days"`
	Seed  uint64  `json:"seed"`
	Input struct {
		Consensuses int     `json:"consensuses"`
		Repeats     int     `json:"repeats"`
		Gaps        int     `json:"gaps"`
		GapHours    float64 `json:"gap_hours"`
	} `json:"input"`
	Schemes map[string]struct {
		Compromised        float64    `json:"compromised"`
		CI95               [2]float64 `json:"ci95"`
		Streams            int        `json:"streams"`
		CompromisedStreams int        `json:"compromised_streams"`
		GuardRotations     float64    `json:"guard_rotations"`
		Adversary          struct {
			Arrival     time.Time `json:"arrival"`
			AddedGuards int       `json:"added_guards"`
			AddedBoth   int       `json:"added_both"`
			TakenOver   int       `json:"taken_over"`
		} `json:"adversary"`
		Curve []struct {
			Day         float64 `json:"day"`
			Compromised float64 `json:"compromised"`
		} `json:"curve"`
	} `json:"schemes"`
}

// simulateLine runs simulate on some inputs, with flags that hold no spaces.
func simulateLine(t *testing.T, flags string, more ...string) result {
	t.Helper()
	return waterfill(t, "", slices.Concat([]string{"simulate"}, strings.Fields(flags), more)...)
}

func simulateJSON(t *testing.T, flags string, more ...string) (simulated, result) {
	t.Helper()
	got := simulateLine(t, "--json "+flags, more...)
	var s simulated
	if err := json.Unmarshal([]byte(got.stdout), &s); err != nil || got.status != 0 {
		t.Fatalf("%v: %+v", err, got)
	}
	return s, got
}

func simulateFile(t *testing.T, dir, name string, text []byte) string {
	t.Helper()
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, text, 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestSimulateJSON(t *testing.T) {
	input := docgen.Random(1, 300).WriteDir(t)
	const flags = "--clients 100 --days 30 --user simple=21600 --guards torps --num-guards 3 --guard-lifetime 10-12 --adv-guard 400000 --adv-exit 100000x2"
	s, first := simulateJSON(t, flags+" --jobs 1", input)
	for _, name := range []string{"abwrs", "wf"} {
		o := s.Schemes[name]
		if o.Streams != 100*30*4 || o.CI95[0] > o.Compromised || o.CI95[1] <= o.CI95[0] || o.CI95[1] < o.Compromised || o.GuardRotations < 3 {
			t.Errorf("%s: %+v", name, o)
		}
		if last := o.Curve[len(o.Curve)-1]; last.Day != 30 || last.Compromised != o.Compromised {
			t.Errorf("%s: the curve ends at %+v", name, last)
		}
	}
	if _, again := simulateJSON(t, flags+fmt.Sprint(" --jobs 7 --seed ", s.Seed), input); again != first {
		t.Errorf("the printed seed did not repeat the run:\n%+v\n%+v", first, again)
	}
}

func TestSimulateReportsGapsAndRepeats(t *testing.T) {
	folder, network := t.TempDir(), docgen.Random(1, 50)
	for i, hour := range []int{5, 0, 1, 1} {
		network.ValidAfter = docgen.Epoch.Add(time.Duration(hour) * time.Hour)
		simulateFile(t, folder, fmt.Sprint(i, "-consensus"), network.Consensus())
	}
	s, _ := simulateJSON(t, "--clients 2 --adv-top 5", folder)
	if in := s.Input; in.Consensuses != 3 || in.Repeats != 1 || in.Gaps != 1 || in.GapHours != 3 || s.Schemes["wf"].Streams != 2*6*6 {
		t.Errorf("got %+v", s)
	}
	got := simulateLine(t, "--clients 2 --adv-top 5", folder)
	for _, want := range []string{"(6 hours), from 3 consensuses", "1 gap (3 hours", "time: 1;", "no relay has a descriptor", "rotations"} {
		if !strings.Contains(got.stdout, want) {
			t.Errorf("no %q in %+v", want, got)
		}
	}
	if s, _ := simulateJSON(t, "--clients 2 --days 0.125", folder); s.Input.Consensuses != 2 || s.Days != 0.125 {
		t.Errorf("stopping early: %+v", s)
	}
}

func TestSimulateAdversaries(t *testing.T) {
	network := docgen.Random(1, 8)
	for i := range network.Relays {
		network.Relays[i].Addr = fmt.Sprintf("50.%d.0.1", i)
	}
	network.Relays[0].Family, network.Relays[1].Family = []string{docgen.Member(1)}, []string{docgen.Member(0)}
	input := network.WriteDir(t)
	list := simulateFile(t, t.TempDir(), "list", fmt.Appendf(nil, "\ufeff# ours\n%X\n%s # too\n", docgen.ID(2), docgen.Member(3)))
	databases := []string{
		"--geoip", geotest.Countries(t, map[string]string{"50.0.0.0/15": "de", "50.7.0.0/16": "nl"}),
		"--asn-db", geotest.ASes(t, map[string]uint32{"50.4.0.0/14": 64500}),
	}
	for _, tc := range []struct {
		args []string
		want int
	}{
		{[]string{"--adv-relays", docgen.Member(0) + ",@" + list}, 3},
		{[]string{"--adv-family", docgen.Member(0)}, 2},
		{[]string{"--adv-top", "5"}, 5},
		{[]string{"--adv-top-families", "7"}, 8},
		{[]string{"--adv-top-guards", "8"}, 4},
		{[]string{"--adv-top-exits", "1"}, 1},
		{[]string{"--adv-subnet", "50.3.0.0/16"}, 1},
		{[]string{"--adv-as", "as64500"}, 4},
		{[]string{"--adv-country", "DE,nl"}, 3},
		{[]string{"--adv-country", "de", "--adv-as", "64500"}, 6},
	} {
		s, _ := simulateJSON(t, "--clients 1 --selector abwrs", slices.Concat(tc.args, databases, []string{input})...)
		if got := s.Schemes["abwrs"].Adversary.TakenOver; got != tc.want {
			t.Errorf("%q took over %d relays, want %d", tc.args, got, tc.want)
		}
	}
	input = docgen.Random(1, 300).WriteDir(t)
	for _, from := range []string{"2d", "2026-01-03", "2026-01-03T01:00:00+01:00"} {
		s, _ := simulateJSON(t, "--clients 1 --days 3 --adv-guard 200000x2 --adv-split --adv-from "+from, input)
		if a := s.Schemes["wf"].Adversary; !a.Arrival.Equal(docgen.Epoch.Add(48*time.Hour)) || a.AddedGuards <= 2 || s.Schemes["abwrs"].Adversary.AddedGuards != 2 {
			t.Errorf("from %s: %+v", from, s.Schemes)
		}
	}
}

func TestSimulateTorPSFormats(t *testing.T) {
	input := docgen.Random(1, 100).WriteDir(t)
	trace := simulateFile(t, t.TempDir(), "trace", []byte("\ufeff0 192.0.2.7 443\n60.5 192.0.2.8 0\n"))
	const flags = "--clients 2 --seed 1 --days 0.05 --trace-period 1h --adv-top 100 "
	for format, want := range map[string]string{
		"normal":      `^Sample\tTimestamp\tGuard IP\tMiddle IP\tExit IP\tDestination IP\n0\t1767225600(\t[\d.]+){3}\t192\.0\.2\.7\n1\t1767225600\t.*\n0\t1767225660(\t[\d.]+){3}\t0\n(.*\n){5}$`,
		"network-adv": `^Sample\tTimestamp\tGuard ip\tExit IP\tDestination IP\n0\t1767225600(\t[\d.]+){2}\t192\.0\.2\.7\n(.*\n){7}$`,
		"relay-adv":   `^Sample\tTimestamp\tCompromise Code\n([01]\t\d{10}\t3\n){8}$`,
	} {
		got := simulateLine(t, flags+"--selector abwrs --torps-format "+format, "--user", "trace="+trace, input)
		if !regexp.MustCompile(want).MatchString(got.stdout) || !strings.Contains(got.stderr, "Clients compromised") {
			t.Errorf("%s: %+v", format, got)
		}
	}

	folder := filepath.Join(t.TempDir(), "new")
	s, _ := simulateJSON(t, "--clients 20 --days 1 --seed 1 --adv-top 15 --torps-format relay-adv --torps-dir", folder, input)
	for name, o := range s.Schemes {
		text, err := os.ReadFile(filepath.Join(folder, name, "simulate."+name+".out"))
		rows := string(text)
		if err != nil || strings.Count(rows, "\n") != o.Streams+1 || strings.Count(rows, "\t3\n") != o.CompromisedStreams || o.CompromisedStreams == 0 {
			t.Errorf("%s: %v; the file disagrees with %+v", name, err, o)
		}
	}
	got := simulateLine(t, "--torps-format normal --torps-dir", folder, filepath.Join(folder, "missing"))
	if info, err := os.Stat(filepath.Join(folder, "wf", "simulate.wf.out")); got.status != 1 || strings.Contains(got.stderr, "writing") || err != nil || info.Size() < 1000 {
		t.Errorf("a failed run must leave the old files and name its own cause: %+v, %v", got, err)
	}
	got = simulateLine(t, "--clients 1 --selector abwrs --torps-format normal --torps-dir", filepath.Join(folder, "wf"), input)
	mentions(t, got.stderr, "already holds simulate.wf.out, which TorPS's scripts will average with abwrs")
}

func TestSimulatePage(t *testing.T) {
	page := filepath.Join(t.TempDir(), "out.html")
	got := simulateLine(t, "--clients 50 --days 20 --user irc --seed 1 --adv-top 30 --html", page, docgen.Random(1, 300).WriteDir(t))
	if got.status != 0 {
		t.Fatalf("%+v", got)
	}
	view := pagetest.Open(t, page)
	if len(view.Charts) != 1 || view.Charts[0].Lines != 2 || !slices.Contains(view.Charts[0].Labels, "wf") {
		t.Errorf("charts: %+v", view.Charts)
	}
	for _, row := range view.Tables[0] {
		for _, cell := range row {
			if !strings.Contains(got.stdout, cell) {
				t.Errorf("the page says %q, but the table does not", cell)
			}
		}
	}
}

func TestSimulateBadUsage(t *testing.T) {
	for flags, want := range map[string]string{
		"--clients 0":                                "0 clients",
		"--days 0":                                   "above 0",
		"--days NaN":                                 "above 0",
		"--jobs -1":                                  "jobs",
		"--user gamer":                               "trace=FILE",
		"--trace-period 1h":                          "needs --user",
		"--guards old":                               "tor or torps",
		"--num-guards -1":                            "-1 guards",
		"--guard-lifetime 60-90":                     "only with",
		"--guard-lifetime soon":                      "want days",
		"--guards torps --guard-lifetime 90-60":      "exceeds",
		"--adv-guard 5x":                             "BWxN",
		"--adv-exit 5000000000":                      "BWxN",
		"--adv-guard 1x5000":                         "at most",
		"--adv-split":                                "to split",
		"--adv-hide":                                 "no family to hide",
		"--adv-best --adv-split":                     "cannot both",
		"--budget 2%":                                "without --adv-best",
		"--adv-best --budget 0":                      "above 0",
		"--adv-best --budget 1":                      "such as 1.2%",
		"--adv-best --budget 2% --adv-guard 5":       "one of them",
		"--adv-relays $moria1":                       "40 hex",
		"--adv-subnet 10.1":                          "address range",
		"--adv-as 7":                                 "--asn-db",
		"--adv-country germany":                      "two-letter",
		"--adv-from 30":                              "30d",
		"--torps-format csv":                         "relay-adv",
		"--torps-format normal":                      "one scheme",
		"--torps-dir d":                              "needs --torps-format",
		"--torps-format normal --selector wf --json": "both print",
	} {
		// The input does not exist: mistakes must be found before it is read.
		if got := simulateLine(t, flags, "no-such-input"); got.status != 2 || got.stdout != "" || !strings.Contains(got.stderr, want) {
			t.Errorf("%s: %+v, want status 2 and %q", flags, got, want)
		}
	}
}

func TestSimulateRealNetwork(t *testing.T) {
	s, got := simulateJSON(t, "--clients 20 --days 7 --user typical --adv-guard 298752 --adv-exit 282607 --adv-split", tordata.Path(t, "2015-10-10-02"))
	// The level is 17,763 before the adversary joins.
	if o := s.Schemes["wf"]; o.Streams != 20*2632 || o.Adversary.AddedGuards < 17 || o.Adversary.AddedGuards > 19 || got.stderr != "" {
		t.Errorf("%+v", got)
	}
}

func TestSimulateCSV(t *testing.T) {
	input, flags := docgen.Random(1, 40).WriteDir(t), "--clients 30 --days 2 --adv-top 4 --seed 1"
	s, _ := simulateJSON(t, flags, input)
	got := simulateLine(t, flags+" --csv", input)
	rows, err := csv.NewReader(strings.NewReader(got.stdout)).ReadAll()
	if err != nil || len(rows) != 61 || !slices.Equal(rows[0][:5], []string{"scheme", "client", "compromised", "first_compromise_days", "days"}) {
		t.Fatalf("%v: %+v", err, got)
	}
	timed := map[string]float64{}
	for _, row := range rows[1:] {
		if days, err := strconv.ParseFloat(row[3], 64); (err == nil && days < 2) != (row[2] == "true") || row[4] != "2" {
			t.Errorf("got the row %q", row)
		} else if err == nil {
			timed[row[0]]++
		}
	}
	if timed["wf"] == 0 || timed["wf"]/30 != s.Schemes["wf"].Compromised || timed["abwrs"]/30 != s.Schemes["abwrs"].Compromised {
		t.Errorf("the rows have %v, and the result is %+v", timed, s)
	}
	if again := simulateLine(t, flags+" --csv --cohort 7 --jobs 1", input); again != got {
		t.Errorf("in cohorts: got %+v, want %+v", again, got)
	}
}

func TestSimulateRefusesAPipeThatItCannotHold(t *testing.T) {
	if got := simulateLine(t, "--clients 1000000 -"); got.status != 2 || !strings.Contains(got.stderr, "about 20.5 GB") {
		t.Errorf("got %+v", got)
	}
}

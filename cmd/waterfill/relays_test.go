package main

import (
	"encoding/base64"
	"encoding/csv"
	"encoding/json"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/geotest"
)

// kindred is lopsided, with the two small guards in one family.
func kindred() docgen.Network {
	n := lopsided
	n.Relays = slices.Clone(n.Relays)
	n.Relays[1].Family, n.Relays[2].Family = []string{docgen.Member(2)}, []string{docgen.Member(1)}
	return n
}

func TestRelays(t *testing.T) {
	network := kindred()
	network.Relays[3].Nickname = "007"
	args := []string{"relays", network.WriteDir(t), "--selector", "classic,wf", "--geoip", geotest.Countries(t, map[string]string{"11.0.0.0/16": "de"})}
	rows, err := csv.NewReader(strings.NewReader(waterfill(t, "", append(args, "--csv")...).stdout)).ReadAll()
	if err != nil || len(rows) != 6 {
		t.Fatalf("got %q, %v", rows, err)
	}
	for i, want := range map[int]string{
		0: "fingerprint,nickname,address,or_port,ipv6,flags,bandwidth,described,family,family_size,country,as,abwrs_guard,abwrs_middle,abwrs_exit,wf_guard,wf_middle,wf_exit",
		1: fmt.Sprintf("%X,relay0,11.0.0.1,9001,,%s,900,true,,1,de,,0.818181818,0.692307692,0,0.636363636,0.846153846,0", docgen.ID(0), docgen.Guard),
		4: fmt.Sprintf("%X,relay2,11.2.0.1,9001,,%s,100,true,$%s~relay1,2,,,0.0909090909,0.0769230769,0,0.181818182,0,0", docgen.ID(2), docgen.Guard, docgen.Member(1)[1:9]),
	} {
		if got := strings.Join(rows[i], ","); got != want {
			t.Errorf("row %d:\ngot  %s\nwant %s", i, got, want)
		}
	}
	if rows[5][1] != "'007" {
		t.Errorf("a spreadsheet would take %q for a number", rows[5][1])
	}

	var exit struct {
		Nickname string
		Schemes  map[string]struct{ Exit float64 }
	}
	only := waterfill(t, "", append(args, "--json", "--position", "exit", "--port", "80")...)
	if err := json.Unmarshal([]byte(only.stdout), &exit); err != nil || exit.Nickname != "relay4" || exit.Schemes["wf"].Exit != 1 {
		t.Errorf("got %+v, %v", only, err)
	}
	if got := waterfill(t, "", append(args, "--position", "exit", "--port", "25")...); strings.Contains(got.stdout, "$") || !strings.Contains(got.stderr, "no relay has a chance") {
		t.Errorf("port 25: got %+v", got)
	}
	mentions(t, oneLine(waterfill(t, "", append(args, "--position", "guard")...).stdout), "bandwidth guard:abwrs guard:wf", "~relay0 11.0.0.1 GFS - 900 81.8182 63.6364")
	if got := waterfill(t, "", append(args, "--position", "entry")...); got.status != 2 {
		t.Errorf("got %+v", got)
	}
}

func TestEveryPrintedNameCanBeReadBack(t *testing.T) {
	input := kindred().WriteDir(t)
	id := docgen.ID(1)
	hex := fmt.Sprintf("%X", id)
	spaced := strings.TrimSpace(regexp.MustCompile(`....`).ReplaceAllString(hex, "$0 "))
	taken := func(args ...string) int {
		s, _ := simulateJSON(t, "--clients 1 --selector abwrs", append(args, input)...)
		return s.Schemes["abwrs"].Adversary.TakenOver
	}
	for _, name := range []string{
		hex, strings.ToLower(hex), "$" + hex, "$" + hex + "~relay0", "$" + hex + "=relay1", "relay0 " + hex, spaced, "$" + hex[:8] + "~relay1",
		base64.RawStdEncoding.EncodeToString(id[:]), "Relay1", "11.1.0.1", "11.1.0.1:9001",
	} {
		file := "@" + write(t, "list", []byte("# mine\r\n"+name+"\r\n"))
		if got := []int{taken("--adv-relays", name), taken("--adv-relays", file), taken("--adv-family", name)}; !slices.Equal(got, []int{1, 1, 2}) {
			t.Errorf("%q: as a relay, in a file and as a family it takes %v", name, got)
		}
	}
	for line, want := range map[string]int{"paths -n 1": 3, "paths -n 1 --json": 3, "relays --position guard": 3, "relays --csv": 5, "relays --json --position exit": 1} {
		printed := waterfill(t, "", append(strings.Fields(line), input)...).stdout
		if got := taken("--adv-relays", "@"+write(t, "list", []byte(printed))); got != want {
			t.Errorf("the output of %q takes %d relays, want %d", line, got, want)
		}
	}
	geoip := geotest.Countries(t, map[string]string{"11.0.0.0/16": "de"})
	for code, want := range map[string]int{"DE": 1, "{de}": 1, "??": 4, "{??},de": 5} {
		if got := taken("--geoip", geoip, "--adv-country", code); got != want {
			t.Errorf("%s takes %d relays, want %d", code, got, want)
		}
	}
	if got := simulateLine(t, "--adv-relays", "@"+write(t, "list", []byte(hex+" "+hex[1:])), input); got.status != 1 || !strings.Contains(got.stderr, "line 1") {
		t.Errorf("a fingerprint that lacks a digit: got %+v", got)
	}
}

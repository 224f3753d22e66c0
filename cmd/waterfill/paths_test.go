package main

import (
	"encoding/json"
	"fmt"
	"math"
	"regexp"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

var pathLine = regexp.MustCompile(`^\{"guard":"[0-9A-F]{40}","middle":"[0-9A-F]{40}","exit":"[0-9A-F]{40}"(,"(guard|middle|exit)_address":"[0-9.]+"){3}(,"warnings":.*)?\}\n$`)

// lopsided has a guard of 900 beside two of 100, and half of their bandwidth
// goes to the guard position. The water level is then 350.
var lopsided = docgen.Network{
	Weights: "Wbd=0 Wbe=0 Wbg=5000 Wbm=10000 Wdb=10000 Web=10000 Wed=10000 Wee=10000 Weg=10000 Wem=10000 " +
		"Wgb=10000 Wgd=0 Wgg=5000 Wgm=5000 Wmb=10000 Wmd=0 Wme=0 Wmg=5000 Wmm=10000",
	Relays: []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 900},
		{Flags: docgen.Guard, Bandwidth: 100},
		{Flags: docgen.Guard, Bandwidth: 100},
		{Flags: docgen.Middle, Bandwidth: 100},
		{Flags: docgen.Exit, Bandwidth: 500, Policy: "accept 80,443"},
	},
}

func TestPathsFollowTheScheme(t *testing.T) {
	const draws = 5000
	dir := lopsided.WriteDir(t)
	for scheme, want := range map[string]float64{"auto": 900.0 / 1100, "abwrs": 900.0 / 1100, "wf": 350.0 / 550} {
		got := waterfill(t, "", "paths", dir, "--selector", scheme, "-n", fmt.Sprint(draws), "--seed", "1", "--json")
		large := 0
		for line := range strings.Lines(got.stdout) {
			var path struct{ Guard string }
			if err := json.Unmarshal([]byte(line), &path); err != nil || !pathLine.MatchString(line) {
				t.Fatalf("%s printed %q", scheme, line)
			}
			if path.Guard == fmt.Sprintf("%X", docgen.ID(0)) {
				large++
			}
		}
		if share := float64(large) / draws; math.Abs(share-want) > 0.025 {
			t.Errorf("%s gave the large guard %.3f, want %.3f\n%s", scheme, share, want, got.stderr)
		}
		if warned := strings.Count(got.stderr, "hostile middle") == 1; warned != (scheme == "wf") {
			t.Errorf("%s printed:\n%s", scheme, got.stderr)
		}
	}
}

func TestPathsRepeatOnlyWithASeed(t *testing.T) {
	dir := docgen.Random(1, 200).WriteDir(t)
	draw := func(args ...string) string {
		return waterfill(t, "", append([]string{"paths", dir}, args...)...).stdout
	}
	first, again := draw("--seed", "0"), draw("--seed", "0")
	if first != again || strings.Count(first, "\n$") != 10 || !strings.HasPrefix(first, "# guard ") || first == draw("--seed", "1") {
		t.Errorf("seed 0 gave\n%s\nand then\n%s", first, again)
	}
	if first, again = draw(), draw(); first == again {
		t.Errorf("two runs without a seed both gave\n%s", first)
	}
}

func TestPathsFailures(t *testing.T) {
	dir := lopsided.WriteDir(t)
	for _, tc := range []struct {
		flag, want string
		status     int
	}{
		{"--port=25", "no exit for port 25: 5 refuse the port", 1},
		{"--port=0", "from 1 to 65535", 2},
		{"--port=65536", "--port", 2},
		{"-n=-1", "--count", 2},
		{"--selector=fastest", `no scheme is called "fastest"`, 2},
	} {
		if got := waterfill(t, "", "paths", dir, tc.flag); got.status != tc.status || got.stdout != "" || !strings.Contains(got.stderr, tc.want) {
			t.Errorf("%s: got %+v", tc.flag, got)
		}
	}
}

func TestPathsOnEveryRealFolder(t *testing.T) {
	for _, folder := range tordata.Folders {
		got := waterfill(t, "", "paths", tordata.Path(t, folder), "--selector", "wf", "-n", "1", "--json")
		if got.status != 0 || !pathLine.MatchString(got.stdout) {
			t.Errorf("%s: got %+v", folder, got)
		}
	}
}

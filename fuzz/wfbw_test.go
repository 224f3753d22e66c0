package fuzz

import (
	"bytes"
	"math"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// poolKeys gives, for each relay of FuzzWfbw's network, its key in each position.
var poolKeys = [][3]string{{"wgg", "wmg", ""}, {"", "wme", "wee"}, {"wgd", "wmd", "wed"}, {}}

// FuzzWfbw publishes any text as a relay's weights. The document must stay
// readable, no other relay may change, and the relay gets what a twin of the
// rules gives it: those weights if they are good, and else the footer's.
func FuzzWfbw(f *testing.F) {
	const bandwidth, marker = 10000, "PLACEHOLDER"
	templates := make([][2][]byte, len(poolKeys))
	for i := range templates {
		for spelling := range 2 {
			n := docgen.Network{Params: "UseWaterfilling=1"}
			for _, flags := range []string{docgen.Guard, docgen.Exit, docgen.GuardExit, docgen.Middle} {
				n.Relays = append(n.Relays, docgen.Relay{Flags: flags, Bandwidth: bandwidth, Protocols: "Relay=2"})
			}
			if spelling == 0 {
				n.Relays[i].Lines = []string{"wfbw " + marker}
			} else {
				n.Relays[i].W = marker
			}
			templates[i][spelling] = n.Consensus()
		}
	}
	for _, seed := range []string{
		"Wgg=8029 Wmg=1971", "wmg=1971 wgg=8029 ", "wgg=8029", "Wee=10000", "Wgd=3000 Wed=3000 Wmd=3995", "Wgd=4000 Wmd=6000",
		"Wgg=5000 Wmg=4990", "Wgg=5000 Wmg=4989", "Wee=5000 Wme=5010", "Wee=5000 Wme=5011",
		"Wgg=1 Wgg=2", "Wgg=0.5", "Wee=10001", "Wgg=-1 Wmg=10001", "Wgg Wxx=1", "Wgg=4294967297",
	} {
		for relay := range uint8(len(poolKeys)) {
			f.Add(seed, relay, relay%2 == 1)
		}
	}
	f.Fuzz(func(t *testing.T, line string, relay uint8, onW bool) {
		// Other items of a w line, and a hidden r line, are FuzzConsensus's business.
		if strings.ContainsFunc(line, func(r rune) bool { return r < ' ' && r != '\t' }) || notAWeight.MatchString(line) || len(line) > 1<<16 {
			return
		}
		i := int(relay) % len(poolKeys)
		template := templates[i][0]
		if onW {
			template = templates[i][1]
		}
		want := weighAuto(t, bytes.Replace(template, []byte(marker), nil, 1)).Relays
		got := weighAuto(t, bytes.Replace(template, []byte(marker), []byte(line), 1))
		published, mentioned, good := slowWfbw(line, poolKeys[i])
		if good {
			for pos, key := range poolKeys[i] {
				if key != "" {
					want[i][pos] = float64(published[pos]) // the bandwidth equals the scale
				}
			}
		}
		for r := range want {
			for pos, w := range want[r] {
				// In a position that is not its pool's, the footer may follow the relay's own.
				if (r != i || !good || poolKeys[i][pos] != "") && math.Abs(got.Relays[r][pos]-w) > 1e-6 {
					t.Fatalf("got the weights %v, want %v", got.Relays, want)
				}
			}
		}
		if (got.Name == "published") != good || (len(got.Warnings) > 0) != (mentioned && !good) {
			t.Fatalf("weights that are good=%v gave %q and the warnings %q", good, got.Name, got.Warnings)
		}
	})
}

var (
	notAWeight = regexp.MustCompile(`Bandwidth|GuardFraction|Unmeasured|\d:\d`)
	integer    = regexp.MustCompile(`^-?\d+$`)
)

func weighAuto(t *testing.T, text []byte) selector.Weights {
	t.Helper()
	c, err := cp.ParseConsensus(text)
	if err != nil {
		t.Fatalf("weights made the document unreadable: %v", err)
	}
	n, err := selector.NewNetwork(cp.NewDirectory(c, nil), selector.Rules{AssumeDescriptors: true})
	if err != nil {
		t.Fatal(err)
	}
	w, err := wf.Auto().Weigh(n)
	if err != nil {
		t.Fatal(err)
	}
	return w
}

func slowWfbw(line string, keys [3]string) (weights [3]int, mentioned, good bool) {
	const scale, margin = 10000, 10
	var given [3]bool
	sum, bad := 0, false
	for _, item := range fields(line) {
		name, value, _ := strings.Cut(item, "=")
		pos := slices.Index(keys[:], strings.ToLower(name))
		if pos < 0 || name == "" {
			continue
		}
		n, err := strconv.Atoi(value)
		bad = bad || given[pos] || err != nil || !integer.MatchString(value) || n < 0 || n > scale
		weights[pos], given[pos], mentioned, sum = n, true, true, sum+n
	}
	if !mentioned || bad {
		return weights, mentioned, false
	}
	known := func(pos selector.Position) bool { return given[pos] || keys[pos] == "" }
	if !given[selector.Middle] && known(selector.Guard) && known(selector.Exit) && sum < scale {
		weights[selector.Middle], sum = scale-sum, scale
	}
	return weights, true, scale-margin <= sum && sum <= scale+margin
}

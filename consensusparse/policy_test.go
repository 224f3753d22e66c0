package consensusparse_test

import (
	"encoding/json"
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
)

func TestParsePolicy(t *testing.T) {
	for in, want := range map[string]string{
		"accept 80":                 "accept 80",
		"accept 443,80,81,79-80":    "accept 79-81,443",
		"reject 1-65535":            "reject 1-65535",
		"accept 1-100,101-65535":    "accept 1-65535",
		"accept 1-24,26-65535":      "reject 25",
		"reject 1-65534":            "accept 65535",
		" accept\t80,,novel,443, x": "accept 80,443",
	} {
		if got := policy(t, in).String(); got != want {
			t.Errorf("%q became %q, want %q", in, got, want)
		}
	}
	for _, in := range []string{"", "accept", "reject ,", "allow 80", "accept 0", "reject 0-80", "accept 65536", "accept 9-8", "accept 80-", "accept 80x"} {
		if p, err := cp.ParsePolicy(in); err == nil || !p.RejectsAll() {
			t.Errorf("%q: got %v, %v", in, p, err)
		}
	}
	if policy(t, "reject 1-65535") != (cp.Policy{}) {
		t.Error("rejecting everything is not the zero value")
	}
}

// edgePorts are few, so that random ranges overlap and touch.
var edgePorts = []int{1, 2, 3, 4, 79, 80, 81, 255, 256, 257, 443, 65533, 65534, 65535}

func randomRange(rng *rand.Rand) (lo, hi int) {
	a, b := edgePorts[rng.IntN(len(edgePorts))], edgePorts[rng.IntN(len(edgePorts))]
	if rng.IntN(2) == 0 {
		return a, a
	}
	return min(a, b), max(a, b)
}

func TestPolicyAgreesWithAList(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 1))
	for range 2000 {
		accept := rng.IntN(2) == 0
		var ranges [][2]int
		var items []string
		for range 1 + rng.IntN(6) {
			lo, hi := randomRange(rng)
			ranges, items = append(ranges, [2]int{lo, hi}), append(items, fmt.Sprintf("%d-%d", lo, hi))
		}
		text := map[bool]string{true: "accept ", false: "reject "}[accept] + strings.Join(items, ",")
		p := policy(t, text)
		for _, port := range append([]int{0, 5, 100, 30000}, edgePorts...) {
			listed := slices.ContainsFunc(ranges, func(r [2]int) bool { return r[0] <= port && port <= r[1] })
			if want := port != 0 && listed == accept; p.Allows(uint16(port)) != want {
				t.Fatalf("%q: Allows(%d) is not %v", text, port, want)
			}
		}
		if policy(t, p.String()) != p {
			t.Fatalf("%q does not survive as %q", text, p)
		}
	}
}

func summaryOf(t *testing.T, rules string) *cp.Descriptor {
	t.Helper()
	return parseAll(t, cp.ParseServerDescriptors, []byte(edit(t, server, "accept 198.51.100.0/24:1-99\naccept *:443\nreject *:*\n", rules)))[0]
}

func TestSummaries(t *testing.T) {
	for rules, want := range map[string]string{
		"reject *:25":                 "reject 25",
		"accept *:0-80;reject *:*":    "accept 1-80",
		"reject *:0":                  "accept 1-65535",
		"accept 8.0.0.0/8;reject *:*": "reject 1-65535",
		"reject [::]/0:*":             "accept 1-65535",
		"reject 0.0.0.0/8:*;reject 10.0.0.0/255.0.0.0:*;reject 127.0.0.0/8:*;reject 2.0.0.0/7:*": "accept 1-65535",
		"reject 2.0.0.0/7:*;reject 192.0.2.1:80;accept *:*":                                      "reject 80",
	} {
		if got := summaryOf(t, strings.ReplaceAll(rules, ";", "\n")+"\n").Policy; got.String() != want {
			t.Errorf("%s: got %v, want %v", rules, got, want)
		}
	}
}

func TestSummaryAgreesWithPortByPort(t *testing.T) {
	rng := rand.New(rand.NewPCG(2, 2))
	hosts := []string{"*", "*", "10.0.0.0/8", "11.0.0.0/8", "12.0.0.0/8", "192.0.2.1"}
	for range 1000 {
		var rules strings.Builder
		for range 1 + rng.IntN(12) {
			lo, hi := randomRange(rng)
			fmt.Fprintf(&rules, "%s %s:%d-%d\n", []string{"accept", "reject", "reject"}[rng.IntN(3)], hosts[rng.IntN(len(hosts))], lo, hi)
		}
		d := summaryOf(t, rules.String())
		for _, port := range append([]int{5, 100, 30000}, edgePorts...) {
			rejected := int64(0)
			for _, r := range d.Router.ExitRules {
				if port < int(r.MinPort) || port > int(r.MaxPort) {
					continue
				}
				if r.Accept && r.Prefix.Bits() == 0 {
					break
				}
				if !r.Accept && r.Prefix != netip.MustParsePrefix("10.0.0.0/8") {
					rejected += 1 << (32 - r.Prefix.Bits())
				}
			}
			if want := rejected <= 1<<25; d.Policy.Allows(uint16(port)) != want {
				t.Fatalf("Allows(%d) is not %v under\n%s", port, want, &rules)
			}
		}
	}
}

func TestProtocols(t *testing.T) {
	const p = cp.Protocols("Link=1-3,5 LinkAuth=7 Empty=")
	for version, want := range []bool{false, true, true, true, false, true, false, false} {
		if p.Supports("Link", version) != want || p.Supports("Empty", version) || p.Supports("link", version) {
			t.Errorf("wrong about version %d", version)
		}
	}
}

func TestTextForms(t *testing.T) {
	type pair struct {
		F cp.Fingerprint
		P cp.Policy
	}
	const text = `{"F":"AB00000000000000000000000000000000000000","P":"accept 80"}`
	var got pair
	if err := json.Unmarshal([]byte(text), &got); err != nil || got != (pair{cp.Fingerprint{0xAB}, policy(t, "accept 80")}) {
		t.Errorf("got %v, %v", got, err)
	}
	if b, _ := json.Marshal(got); string(b) != text {
		t.Errorf("got %s", b)
	}
	if got := fmt.Sprint(cp.Authority|cp.Named|cp.Valid, cp.Wbd, cp.Wmm, cp.Microdesc, cp.SHA256); got != "Authority Named Valid Wbd Wmm microdesc sha256" {
		t.Errorf("got %q", got)
	}
}

package toraddr_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/toraddr"
	"github.com/waterfill/waterfill/internal/torproc"
)

// rules gives for each what it matches, and after the bar what it does not.
var rules = map[string]string{
	"*":                             "1.2.3.4:1 [2001:db8::1]:65535 |",
	"*4:80-81":                      "1.2.3.4:80 1.2.3.4:81 | 1.2.3.4:79 1.2.3.4:82 [2001:db8::1]:80",
	"*6:*":                          "[2001:db8::1]:80 | 1.2.3.4:80",
	"1.2.3.4:":                      "1.2.3.4:9 | 1.2.3.5:9",
	"[1.2.3.4]":                     "1.2.3.4:9 | 1.2.3.5:9",
	"1.2.3.4/24":                    "1.2.3.255:9 | 1.2.4.0:9",
	"1.2.3.4/":                      "9.9.9.9:9 | [2001:db8::1]:9",
	"1.2.3.4/255.255.0.0:1-80":      "1.2.9.9:80 | 1.3.0.0:80 1.2.9.9:81",
	"[2001:DB8::]/32:443":           "[2001:db8:1::]:443 | [2001:db9::]:443",
	"[2001:db8::]/255.255.0.0":      "[2001:1::]:9 | [2002::]:9",
	"[::ffff:1.2.3.4]/24":           "[::ffff:1.2.3.9]:9 | [::ffff:1.2.4.4]:9 1.2.3.4:9",
	"reject private:80":             "10.0.0.1:80 [fe80::1]:80 | 10.0.0.1:81 100.64.0.1:80",
	"accept6 *:80":                  "[2001:db8::1]:80 | 1.2.3.4:80",
	"reject6 [2001:db8::]/32":       "[2001:db8::1]:80 | [2001:db9::1]:80",
	"accept6 *4:80":                 "| 1.2.3.4:80 [2001:db8::1]:80",
	"reject6 1.2.3.4":               "| 1.2.3.4:80",
	"reject6 private:*":             "| 10.0.0.1:80 [fe80::1]:80",
	"accept 1.2.3.4/0.0.0.0:65535 ": "9.9.9.9:65535 | 9.9.9.9:65534",
}

var badRules = []string{
	"1.2.3", "01.2.3.4", "1.2.3.4/33", "1.2.3.4/-1", "1.2.3.4/255.0.255.0", "*/8", "*:9-1", "*:0-0", "*:65536", "*:80-", "*:80:81",
	"2001:db8::1", "[2001:db8::1", "[fe80::1%eth0]", "[::1]/129", "[::ffff:1.2.3.4]/64", "allow *:*", "accept a b", "reject private",
}

func TestRules(t *testing.T) {
	for text, addresses := range rules {
		rule, err := toraddr.ParseRule(text)
		if err != nil || rule.Accept == strings.HasPrefix(text, "reject") {
			t.Errorf("%q: got %+v, %v", text, rule, err)
		}
		want := true
		for addr := range strings.FieldsSeq(addresses) {
			if want = want && addr != "|"; addr != "|" && rule.Matches(netip.MustParseAddrPort(addr)) != want {
				t.Errorf("%q matches %s: want %v", text, addr, want)
			}
		}
	}
	for _, text := range badRules {
		if _, err := toraddr.ParseRule(text); err == nil {
			t.Errorf("%q was accepted", text)
		}
	}
}

// Tor 0.4.9.11 refuses port 0, and earlier ones take it.
func TestPortZero(t *testing.T) {
	if p, err := toraddr.ParsePattern("*:0-80"); err != nil || !p.Matches(netip.MustParseAddrPort("1.2.3.4:1")) {
		t.Errorf("got %+v, %v", p, err)
	}
}

func TestTorTakesTheSameRules(t *testing.T) {
	tortest.Require(t)
	ask := func(list string) error {
		_, err := torproc.Options(t.Context(), torproc.Config{Args: []string{"DisableNetwork", "1", "ReachableAddresses", list}})
		return err
	}
	for text := range rules {
		if err := ask(text); err != nil {
			t.Errorf("%q: %v", text, err)
		}
	}
	for _, text := range badRules {
		if ask(text) == nil {
			t.Errorf("tor takes %q", text)
		}
	}
}

func TestSubnet(t *testing.T) {
	for addr, want := range map[string]uint32{"1.2.255.255": 0x0102, "2001:db8:ffff::1": 0x20010db8} {
		if got := toraddr.Subnet(netip.MustParseAddr(addr)); got != want {
			t.Errorf("%s: got %#x, want %#x", addr, got, want)
		}
	}
}

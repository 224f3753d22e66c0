package sim

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"
)

// A Wednesday afternoon.
var midweek = time.Date(2026, 1, 7, 13, 0, 0, 0, time.UTC)

func TestModelsFollowTheirSchedules(t *testing.T) {
	for _, tc := range []struct {
		model        string
		ports        map[uint16]int // a week's streams by port
		total, kinds int
		addrs        int
		first        string
		days         int
	}{
		{model: "simple", ports: map[uint16]int{80: 1008}, addrs: 1, first: "Wed 13:00", days: 7},
		{model: "simple=3600", ports: map[uint16]int{80: 168}, addrs: 1, first: "Wed 13:00", days: 7},
		{model: "typical", ports: map[uint16]int{80: 7 * 160, 443: 7 * 216}, addrs: 205, first: "Wed 15:00", days: 7},
		{model: "best", ports: map[uint16]int{443: 2632}, addrs: 205, first: "Wed 15:00", days: 7},
		{model: "worst", ports: map[uint16]int{6523: 2632}, addrs: 205, first: "Wed 15:00", days: 7},
		{model: "irc", ports: map[uint16]int{6697: 135}, addrs: 1, first: "Wed 13:00", days: 5},
		{model: "bittorrent", total: 2 * 18 * 188, kinds: 118, addrs: 188, first: "Sat 00:00", days: 2},
	} {
		t.Run(tc.model, func(t *testing.T) {
			u, err := ParseUser(tc.model)
			if err != nil {
				t.Fatal(err)
			}
			c := u.from(midweek)
			if _, at := c.peek(); at.Format("Mon 15:04") != tc.first {
				t.Errorf("first stream at %v, want %s", at, tc.first)
			}
			ports, addrs, days := map[uint16]int{}, map[netip.Addr]bool{}, map[time.Weekday]bool{}
			total, last := 0, midweek
			for v, at := c.peek(); at.Before(midweek.Add(week)); v, at = c.peek() {
				if at.Before(last) {
					t.Fatalf("%v follows %v", at, last)
				}
				ports[v.Port]++
				addrs[v.Addr], days[at.Weekday()], last = true, true, at
				total++
				c.advance()
			}
			if tc.ports != nil && !maps.Equal(ports, tc.ports) {
				t.Errorf("ports %v, want %v", ports, tc.ports)
			}
			if tc.ports == nil && (total != tc.total || len(ports) != tc.kinds) {
				t.Errorf("%d streams on %d ports, want %d on %d", total, len(ports), tc.total, tc.kinds)
			}
			if len(addrs) != tc.addrs || len(days) != tc.days {
				t.Errorf("%d addresses on %d days, want %d on %d", len(addrs), len(days), tc.addrs, tc.days)
			}
		})
	}
}

func TestBadModels(t *testing.T) {
	for _, model := range []string{"", "simple=", "simple=0", "simple=-5", "simple=1.5", "simple=99999999999", "Typical"} {
		if _, err := ParseUser(model); err == nil {
			t.Errorf("ParseUser(%q) succeeded", model)
		}
	}
}

func TestTraceRepeats(t *testing.T) {
	visits, err := ReadTrace(strings.NewReader("# mine\n90000 2001:db8::1 443\r\n\n0.5 example.com 0\n7\t192.0.2.1  22\n"))
	if err != nil {
		t.Fatal(err)
	}
	u, err := NewUser(visits, 0)
	if err != nil {
		t.Fatal(err)
	}
	var got []time.Duration
	for c := u.from(midweek); len(got) < 4; c.advance() {
		_, at := c.peek()
		got = append(got, at.Sub(midweek))
	}
	want := []time.Duration{time.Second / 2, 7 * time.Second, 25 * time.Hour, 2*day + time.Second/2}
	if !slices.Equal(got, want) {
		t.Errorf("streams at %v, want %v", got, want)
	}
	if _, err := NewUser(visits, day); err == nil {
		t.Error("a period shorter than the trace was accepted")
	}
	if _, err := NewUser(nil, 0); err == nil {
		t.Error("an empty trace was accepted")
	}
}

func TestBadTraces(t *testing.T) {
	for line, want := range map[string]string{
		"1 192.0.2.1":              "2 fields",
		"-1 192.0.2.1 80":          "seconds",
		"NaN 192.0.2.1 80":         "seconds",
		"1700000000 192.0.2.1 80":  "Unix time",
		"1 example.com 80":         "IP address",
		"1 fe80::1%eth0 80":        "IP address",
		"1 192.0.2.1 65536":        "port",
		strings.Repeat("1", 1<<17): "too long",
	} {
		_, err := ReadTrace(strings.NewReader("0 192.0.2.1 80\n" + line))
		if err == nil || !strings.HasPrefix(err.Error(), "line 2: ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want line 2 and %q", line, err, want)
		}
	}
}

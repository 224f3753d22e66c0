package torgeoip

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/race"
)

func TestCountry(t *testing.T) {
	var db DB
	err := db.Read(strings.NewReader("\ufeff# out of order, in every spelling\r\n" +
		"33554432,33554687,FR\r\n\r\n" +
		`"16777216","16777471","AU","AUS","Australia"` + "\n" +
		"3.0.0.0,3.0.0.9,??\n" +
		"2001:db8::,2001:db8::ffff,de"))
	if err != nil {
		t.Fatal(err)
	}
	for addr, want := range map[string]string{
		"0.255.255.255": "", "1.0.0.0": "au", "1.0.0.255": "au", "1.0.1.0": "",
		"2.0.0.7": "fr", "::ffff:2.0.0.7": "fr", "3.0.0.1": "", "255.255.255.255": "",
		"2001:db8::ffff": "de", "2001:db8::1:0": "", "::1": "",
	} {
		if got := db.Country(netip.MustParseAddr(addr)); got != want {
			t.Errorf("Country(%s) = %q, want %q", addr, got, want)
		}
	}
	if got := db.Country(netip.Addr{}); got != "" {
		t.Errorf("the zero address lies in %q", got)
	}
}

func TestBadFiles(t *testing.T) {
	for text, want := range map[string]string{
		"":                         "no address ranges",
		"1,2,DE\n<html>":           `line 2: "<html>" is not`,
		"1,2,DE\n3,4,D":            "line 2",
		"1,4294967296,DE":          "line 1",
		"1,::2,DE":                 "line 1",
		"1,2,<>":                   "line 1",
		"2,1,DE":                   "ends before it starts",
		strings.Repeat("1", 1<<17): "line 1: too long",
	} {
		if err := new(DB).Read(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.20q: got %v, want %q", text, err, want)
		}
	}
}

func TestInstalledFiles(t *testing.T) {
	paths := Installed()
	if len(paths) < 2 || race.Enabled {
		t.Skip("needs tor's geoip files, and is slow under the race detector")
	}
	db, err := Load(paths...)
	if err != nil {
		t.Fatal(err)
	}
	// A German university's blocks, which have not moved in decades.
	for _, addr := range []string{"131.188.40.189", "2001:638:a000:4140::1"} {
		if got := db.Country(netip.MustParseAddr(addr)); got != "de" {
			t.Errorf("Country(%s) = %q, want de", addr, got)
		}
	}
}

package geo

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/geo/geotest"
)

func check(t *testing.T, db *DB, err error, want map[string]string) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
	for addr, label := range want {
		if got := db.Lookup(netip.MustParseAddr(addr)); got != label {
			t.Errorf("Lookup(%s) = %q, want %q", addr, got, label)
		}
	}
}

func TestBothCountryFormatsAgree(t *testing.T) {
	codes := map[string]string{"11.0.0.0/16": "DE", "11.1.0.0/17": "nl", "2a01::/32": "FR"}
	for _, path := range []string{geotest.Countries(t, codes), geotest.MaxMindCountries(t, codes)} {
		db, err := OpenCountries(path)
		check(t, db, err, map[string]string{
			"11.0.255.255": "de", "::ffff:11.0.0.1": "de", "11.1.127.255": "nl", "11.1.128.0": "", "2a01::1": "fr", "2a02::1": "",
		})
	}
}

func TestASes(t *testing.T) {
	db, err := OpenASes(geotest.ASes(t, map[string]uint32{"11.0.0.0/16": 3320, "2a01::/32": 4200000000}))
	check(t, db, err, map[string]string{"11.0.3.4": "AS3320", "2a01::1": "AS4200000000", "11.1.0.0": ""})
	if got := db.Name("AS3320"); got != "Network 3320" {
		t.Errorf("Name = %q", got)
	}
}

func TestWrongKindOfDatabase(t *testing.T) {
	codes := map[string]string{"11.0.0.0/16": "DE"}
	refused := func(want string) func(*DB, error) {
		return func(_ *DB, err error) {
			t.Helper()
			if err == nil || !strings.Contains(err.Error(), want) {
				t.Errorf("got %v, want %q", err, want)
			}
		}
	}
	refused("holds no AS numbers")(OpenASes(geotest.MaxMindCountries(t, codes)))
	refused("not a database in MaxMind's format")(OpenASes(geotest.Countries(t, codes)))
	refused("holds no countries")(OpenCountries(geotest.ASes(t, map[string]uint32{"11.0.0.0/16": 1})))
	refused("missing")(OpenCountries("missing"))
}

package addrdb

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/geotest"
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

func openTable(t *testing.T, text string) (*DB, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "table")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return OpenASes(path)
}

func TestRangeTables(t *testing.T) {
	for form, text := range map[string]string{
		"ip-location-db": "11.1.0.0,11.1.0.255,9,Nine\n11.0.0.0,11.0.255.255,7,\"Seven, \"\"Ltd\"\"\"\n2a01::,2a01::ff,9,Nine\n",
		"its numbers":    "first,last,asn,name\r\n184549376,184614911,7,\"Seven, \"\"Ltd\"\"\"\r\n184614912,184615167,9,\r\n2a01::,2a01::ff,9",
		"a spreadsheet":  "11.0.0.0;11.0.255.255;7;Seven, \"Ltd\"\r11.1.0.0;11.1.0.255;9;\r2a01::;2a01::ff;9;\r;;;\r",
		"iptoasn":        "11.0.0.0\t11.0.255.255\t7\tDE\tSeven, \"Ltd\"\n11.1.0.0\t11.1.0.255\t9\tNL\tNine\n11.1.1.0\t11.9.0.0\t0\tNone\tNot routed\n2a01::\t2a01::ff\t9\tNL\tNine\n",
	} {
		t.Run(form, func(t *testing.T) {
			db, err := openTable(t, text)
			check(t, db, err, map[string]string{"10.255.255.255": "", "11.0.0.0": "AS7", "11.0.255.255": "AS7", "11.1.0.0": "AS9", "11.1.1.0": "", "2a01::1": "AS9"})
			if got := db.Name("AS7"); got != `Seven, "Ltd"` {
				t.Errorf("Name = %q", got)
			}
		})
	}
	for text, want := range map[string]string{
		"":                                 "no IPv4 range",
		"2a01::,2a01::ff,9,Nine\n":         "no IPv4 range",
		"1.0.0.0,1.0.0.9,7,a\n1.0.1.0,1.0": "line 2",
		"1.0.0.9,1.0.0.0,7,a\n":            "ends before it starts",
		"3.0.0.0,3.0.0.9,7\n1.0.0.0,1.0.0.9,7,a\r2.0.0.0,2.0.0.9,8\n": "carriage return",
	} {
		if _, err := openTable(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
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
	refused("is not FIRST,LAST,AS,NAME")(OpenASes(geotest.Countries(t, codes)))
	refused("holds no countries")(OpenCountries(geotest.ASes(t, map[string]uint32{"11.0.0.0/16": 1})))
	refused("missing")(OpenCountries("missing"))
}

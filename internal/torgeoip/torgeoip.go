// Package torgeoip reads the country tables that come with tor, "geoip" and
// "geoip6". Call [Load], then [DB.Country].
package torgeoip

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"
)

// A DB maps addresses to countries. The zero value knows none. Country may be
// called from many goroutines, but not during Read.
type DB struct{ ranges Ranges[[2]byte] }

// Load reads files in tor's format, each with IPv4 ranges, IPv6 ranges or both.
func Load(paths ...string) (*DB, error) {
	db := new(DB)
	for _, path := range paths {
		f, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		err = db.Read(f)
		f.Close()
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return db, nil
}

// Installed returns the files that tor's packages put in their usual places.
func Installed() []string {
	for _, dir := range []string{"/usr/share/tor", "/usr/local/share/tor", "/opt/homebrew/share/tor", "/opt/local/share/tor"} {
		if found, _ := filepath.Glob(filepath.Join(dir, "geoip*")); len(found) > 0 {
			return slices.DeleteFunc(found, func(path string) bool { return filepath.Ext(path) != "" })
		}
	}
	return nil
}

// Read adds the ranges of one file. After an error, discard db.
func (db *DB) Read(r io.Reader) error {
	before := db.ranges.len()
	lines := bufio.NewScanner(r)
	n := 1
	for ; lines.Scan(); n++ {
		line := strings.TrimSpace(strings.TrimPrefix(lines.Text(), "\ufeff"))
		if line == "" || line[0] == '#' {
			continue
		}
		if err := db.add(line); err != nil {
			return fmt.Errorf("line %d: %w", n, err)
		}
	}
	if err := lines.Err(); errors.Is(err, bufio.ErrTooLong) {
		return fmt.Errorf("line %d: too long for a geoip file", n)
	} else if err != nil {
		return err
	}
	if db.ranges.len() == before {
		return errors.New("no address ranges")
	}
	db.ranges.Sort()
	return nil
}

// add takes LOW,HIGH,CC. As in tor, fields may be quoted and more may follow.
func (db *DB) add(line string) error {
	var fields [3]string
	rest := line
	for i := range fields {
		fields[i], rest, _ = strings.Cut(rest, ",")
		fields[i] = strings.TrimFunc(fields[i], func(c rune) bool { return c == '"' || c == ' ' || c == '\t' })
	}
	low, high := ParseAddr(fields[0]), ParseAddr(fields[1])
	if !low.IsValid() || low.BitLen() != high.BitLen() || !validCode(fields[2]) {
		return fmt.Errorf("%.60q is not LOW,HIGH,COUNTRY as in tor's geoip file", line)
	}
	return db.ranges.Add(low, high, [2]byte{lower(fields[2][0]), lower(fields[2][1])})
}

func lower(c byte) byte { return byte(unicode.ToLower(rune(c))) }

// validCode admits digits too, for old files' codes such as A1 (a proxy).
func validCode(s string) bool {
	const allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789?"
	return len(s) == 2 && strings.IndexByte(allowed, s[0]) >= 0 && strings.IndexByte(allowed, s[1]) >= 0
}

// Country returns the two-letter code of addr's country in lower case, or ""
// where tor would say "??".
func (db *DB) Country(addr netip.Addr) string {
	code := db.ranges.Find(addr)
	if code == [2]byte{} || code == [2]byte{'?', '?'} {
		return ""
	}
	return string(code[:])
}

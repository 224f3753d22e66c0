// Package geoip reads the country tables that come with tor, "geoip" and
// "geoip6". Call [Load], then [DB.Country].
package geoip

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// maxRanges is about twenty times what tor's two files hold together.
const maxRanges = 16 << 20

// A DB maps addresses to countries. The zero value knows none. Country may be
// called from many goroutines, but not during Read.
type DB struct {
	v4 table[[4]byte]
	v6 table[[16]byte]
}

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
	before := db.len()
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
	if db.len() == before {
		return errors.New("no address ranges")
	}
	db.v4.sort()
	db.v6.sort()
	return nil
}

func (db *DB) len() int { return len(db.v4) + len(db.v6) }

// add takes LOW,HIGH,CC. As in tor, fields may be quoted and more may follow.
func (db *DB) add(line string) error {
	var fields [3]string
	rest := line
	for i := range fields {
		fields[i], rest, _ = strings.Cut(rest, ",")
		fields[i] = strings.Trim(fields[i], "\" \t")
	}
	low, high := parseAddr(fields[0]), parseAddr(fields[1])
	switch {
	case !low.IsValid() || low.BitLen() != high.BitLen() || !validCode(fields[2]):
		return fmt.Errorf("%.60q is not LOW,HIGH,COUNTRY as in tor's geoip file", line)
	case high.Less(low):
		return fmt.Errorf("the range %.60q ends before it starts", line)
	case db.len() >= maxRanges:
		return fmt.Errorf("more than %d ranges", maxRanges)
	}
	code := [2]byte([]byte(strings.ToLower(fields[2])))
	if low.Is4() {
		db.v4 = append(db.v4, span[[4]byte]{low.As4(), high.As4(), code})
	} else {
		db.v6 = append(db.v6, span[[16]byte]{low.As16(), high.As16(), code})
	}
	return nil
}

// parseAddr reads an address, or the integer that stands for an IPv4 address.
// It returns the zero Addr for anything else.
func parseAddr(s string) netip.Addr {
	if strings.ContainsAny(s, ".:") {
		addr, _ := netip.ParseAddr(s)
		return addr
	}
	n, err := strconv.ParseUint(s, 10, 32)
	if err != nil {
		return netip.Addr{}
	}
	var b [4]byte
	binary.BigEndian.PutUint32(b[:], uint32(n))
	return netip.AddrFrom4(b)
}

// validCode admits digits too, for old files' codes such as A1 (a proxy).
func validCode(s string) bool {
	const allowed = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789?"
	return len(s) == 2 && strings.IndexByte(allowed, s[0]) >= 0 && strings.IndexByte(allowed, s[1]) >= 0
}

// Country returns the two-letter code of addr's country in lower case, or ""
// where tor would say "??".
func (db *DB) Country(addr netip.Addr) string {
	switch addr = addr.Unmap(); {
	case addr.Is4():
		return db.v4.find(addr.As4())
	case addr.Is6():
		return db.v6.find(addr.As16())
	}
	return ""
}

// Addresses are kept as bare bytes: a table of netip.Addr would be five times
// the size, and full of pointers for the collector to scan.
type address interface{ [4]byte | [16]byte }

type span[A address] struct {
	low, high A
	country   [2]byte
}

type table[A address] []span[A]

func compare[A address](a, b A) int {
	var x, y [16]byte
	for i := range len(a) {
		x[i], y[i] = a[i], b[i]
	}
	return bytes.Compare(x[:], y[:])
}

func (t table[A]) sort() {
	slices.SortFunc(t, func(a, b span[A]) int { return compare(a.low, b.low) })
}

func (t table[A]) find(addr A) string {
	i, exact := slices.BinarySearchFunc(t, addr, func(s span[A], addr A) int { return compare(s.low, addr) })
	if !exact {
		i--
	}
	if i < 0 || compare(addr, t[i].high) > 0 || t[i].country == [2]byte{'?', '?'} {
		return ""
	}
	return string(t[i].country[:])
}

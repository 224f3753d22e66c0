// Package addrdb tells the command which country or autonomous system holds an
// address. Call [OpenCountries] or [OpenASes], then [DB.Lookup].
package addrdb

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/oschwald/maxminddb-golang/v2"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/internal/torgeoip"
)

// ErrNoDatabase means that no country database was named and none is installed.
var ErrNoDatabase = errors.New("tor's geoip file is not installed")

// A DB labels addresses. It is safe for concurrent use, and holds no file open.
type DB struct {
	sources []func(netip.Addr) string

	mu    sync.Mutex
	names map[string]string // of the labels looked up so far, at least
}

// Lookup returns a label such as "de" or "AS3320", or "" if it knows none.
func (db *DB) Lookup(addr netip.Addr) string {
	for _, source := range db.sources {
		if label := source(addr.Unmap()); label != "" {
			return label
		}
	}
	return ""
}

// Name returns the organisation behind an AS that Lookup has returned, or "".
func (db *DB) Name(label string) string {
	db.mu.Lock()
	defer db.mu.Unlock()
	return db.names[label]
}

// OpenCountries reads files in tor's geoip format or in MaxMind's, compressed
// or not. Without paths it reads the IPv4 table that was installed with tor.
func OpenCountries(paths ...string) (*DB, error) {
	if len(paths) == 0 {
		if paths = torgeoip.Installed(); len(paths) == 0 {
			return nil, ErrNoDatabase
		}
		// Relays are located by IPv4 address, which spares the reading of tor's larger table.
		paths = slices.DeleteFunc(paths, func(path string) bool { return filepath.Base(path) == "geoip6" })
	}
	ranges := new(torgeoip.DB)
	db := &DB{sources: []func(netip.Addr) string{ranges.Country}}
	for _, path := range paths {
		_, err := archive.ParseFile(path, func(r io.Reader) (*DB, error) {
			// Tor's file is text and read as it comes. MaxMind's has its mark at the end.
			start := bufio.NewReader(r)
			if head, _ := start.Peek(512); bytes.IndexByte(head, 0) < 0 { // a fault will show again
				return db, ranges.Read(start)
			}
			data, err := io.ReadAll(start)
			if err != nil {
				return nil, err
			}
			if isMaxMind(data) {
				return db, db.addMaxMind(data, "countries", country)
			}
			return db, ranges.Read(bytes.NewReader(data))
		})
		if err != nil {
			return nil, err
		}
	}
	return db, nil
}

// OpenASes reads a database of autonomous systems, compressed or not: a table of
// ranges from ip-location-db or iptoasn, or one in MaxMind's format with the
// fields of GeoLite2, DB-IP or IPinfo.
func OpenASes(path string) (*DB, error) {
	data, err := archive.ReadFile(path)
	if err != nil {
		return nil, err
	}
	db := &DB{names: map[string]string{}}
	if isMaxMind(data) {
		err = db.addMaxMind(data, "AS numbers", db.system)
	} else {
		err = db.addTable(data)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return db, nil
}

func isMaxMind(data []byte) bool { return bytes.Contains(data, []byte("\xab\xcd\xefMaxMind.com")) }

// addMaxMind refuses a database of the wrong kind, which would otherwise
// leave every relay in a group of its own without a word.
func (db *DB) addMaxMind(data []byte, what string, label func(maxminddb.Result) string) error {
	reader, err := maxminddb.OpenBytes(data)
	if err != nil {
		return err
	}
	const sample = 10_000
	seen := 0
	for record := range reader.Networks() {
		if err := record.Err(); err != nil {
			return err
		}
		if label(record) != "" {
			db.sources = append(db.sources, func(addr netip.Addr) string { return label(reader.Lookup(addr)) })
			return nil
		}
		if seen++; seen == sample {
			break
		}
	}
	return fmt.Errorf("this %q database holds no %s", reader.Metadata.DatabaseType, what)
}

// field returns the zero value if the record lacks the field, or has another
// type there: vendors differ.
func field[T string | uint32](record maxminddb.Result, path ...any) T {
	var value, zero T
	if record.DecodePath(&value, path...) != nil {
		return zero
	}
	return value
}

func country(record maxminddb.Result) string {
	code := cmp.Or(field[string](record, "country", "iso_code"), field[string](record, "country_code"), field[string](record, "country"))
	if len(code) != 2 {
		return ""
	}
	return strings.ToLower(code)
}

func (db *DB) system(record maxminddb.Result) string {
	var label, name string
	if number := field[uint32](record, "autonomous_system_number"); number != 0 {
		label, name = asLabel(number), field[string](record, "autonomous_system_organization")
	} else if label = field[string](record, "asn"); label != "" {
		name = cmp.Or(field[string](record, "as_name"), field[string](record, "name"))
	}
	if name != "" {
		db.mu.Lock()
		defer db.mu.Unlock()
		db.names[label] = name
	}
	return label
}

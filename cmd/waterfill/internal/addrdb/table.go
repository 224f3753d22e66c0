package addrdb

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/internal/torgeoip"
)

// separators include the semicolon, which some spreadsheets write for a comma.
const separators = ",;\t"

// addTable reads a line for each range of addresses, in either of two forms:
//
//	FIRST,LAST,AS,NAME              ip-location-db
//	FIRST LAST AS COUNTRY NAME      iptoasn, with tabs between
func (db *DB) addTable(data []byte) error {
	var ranges torgeoip.Ranges[uint32]
	n, rows, ipv4 := 0, 0, false
	if !bytes.Contains(data, []byte("\n")) {
		data = bytes.ReplaceAll(data, []byte("\r"), []byte("\n"))
	}
	for text := range bytes.Lines(data) {
		n++
		line := strings.TrimSpace(string(text))
		if strings.Trim(line, separators) == "" || line[0] == '#' {
			continue
		}
		first, last, number, name := splitRow(line)
		if rows++; rows == 1 && !strings.ContainsAny(first+last+number, "0123456789") {
			continue // the names of the columns
		}
		low, high := torgeoip.ParseAddr(first), torgeoip.ParseAddr(last)
		as, err := strconv.ParseUint(strings.TrimPrefix(number, "AS"), 10, 32)
		switch {
		case strings.Contains(line, "\r"):
			return fmt.Errorf("line %d: a carriage return within the line", n)
		case err != nil || !low.IsValid() || low.BitLen() != high.BitLen():
			return fmt.Errorf("line %d: %.60q is not FIRST,LAST,AS,NAME: want ip-location-db's CSV, iptoasn's TSV or a database in MaxMind's format", n, line)
		case as == 0:
			continue // iptoasn's "Not routed"
		}
		if err := ranges.Add(low, high, uint32(as)); err != nil {
			return fmt.Errorf("line %d: %w", n, err)
		}
		ipv4 = ipv4 || low.Is4()
		if label := asLabel(uint32(as)); db.names[label] == "" {
			db.names[label] = strings.Clone(name)
		}
	}
	if !ipv4 {
		return errors.New("no IPv4 range with an AS number, and relays are located by IPv4 address")
	}
	ranges.Sort()
	db.sources = append(db.sources, func(addr netip.Addr) string {
		if as := ranges.Find(addr); as != 0 {
			return asLabel(as)
		}
		return ""
	})
	return nil
}

func splitRow(line string) (first, last, number, name string) {
	separator, columns := ",", 4
	if i := strings.IndexAny(line, separators); i >= 0 {
		separator = line[i : i+1]
	}
	if separator == "\t" {
		columns = 5
	}
	var fields [5]string
	count := copy(fields[:], strings.SplitN(line, separator, columns))
	for i, field := range fields {
		if field = strings.TrimSpace(field); len(field) > 1 && field[0] == '"' && field[len(field)-1] == '"' {
			field = strings.ReplaceAll(field[1:len(field)-1], `""`, `"`)
		}
		fields[i] = field
	}
	return fields[0], fields[1], fields[2], fields[max(count-1, 3)]
}

func asLabel(number uint32) string { return "AS" + strconv.FormatUint(uint64(number), 10) }

package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"path/filepath"
	"slices"
	"sync"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/addrdb"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/torgeoip"
	"github.com/waterfill/waterfill/selector"
)

// operatorFlags name the files that say who runs the relays, and where.
type operatorFlags struct {
	cmd            *cobra.Command
	geoip          []string
	asnDB, onionoo string

	// Each of these reads its files once. Without a source, details are empty,
	// ases are nil, and the error of countries wraps addrdb.ErrNoDatabase.
	details         func() (*onionoo.Details, error)
	countries, ases func() (*places, error)
}

// places puts relays in countries or ASes. It is safe for concurrent use.
type places struct {
	of   func(*selector.Relay) string // a label such as "de" or "AS3320", or ""
	name func(label string) string    // the organisation behind an AS, or ""
}

func addOperatorFlags(cmd *cobra.Command) *operatorFlags {
	f := &operatorFlags{cmd: cmd}
	f.details = sync.OnceValues(f.readDetails)
	f.countries, f.ases = sync.OnceValues(f.openCountries), sync.OnceValues(f.openASes)
	cmd.Flags().StringArrayVar(&f.geoip, "geoip", nil, "countries: a tor geoip or MaxMind `file` (default: tor's own)")
	cmd.Flags().StringVar(&f.asnDB, "asn-db", "", "autonomous systems: ip-location-db's CSV, iptoasn's TSV or a MaxMind `file`")
	return f
}

// locator returns nil for no places.
func (p *places) locator() func(*selector.Relay) string {
	if p == nil {
		return nil
	}
	return p.of
}

// onlyIPv4 spares the reading of tor's larger table, where only listed relays are located.
func (f *operatorFlags) onlyIPv4() {
	if len(f.geoip) == 0 && f.onionoo == "" {
		f.geoip = slices.DeleteFunc(torgeoip.Installed(), func(path string) bool { return filepath.Base(path) == "geoip6" })
	}
}

// available returns nil for what no source gives.
func (f *operatorFlags) available() (countries, ases *places, err error) {
	if countries, err = f.countries(); err != nil && !errors.Is(err, addrdb.ErrNoDatabase) {
		return nil, nil, err
	}
	ases, err = f.ases()
	return countries, ases, err
}

func (f *operatorFlags) readDetails() (*onionoo.Details, error) {
	if f.onionoo == "" {
		return new(onionoo.Details), nil
	}
	d, err := archive.ParseFile(f.onionoo, onionoo.Read)
	if err != nil {
		return nil, fmt.Errorf("--onionoo: %w", err)
	}
	for _, warning := range d.Warnings {
		warnf(f.cmd, "%s: %s", f.onionoo, warning)
	}
	return d, nil
}

func (f *operatorFlags) hasASes() bool { return f.asnDB != "" || f.onionoo != "" }

// needASes returns a usage error, on behalf of an option, if nothing gives ASes.
func (f *operatorFlags) needASes(option string) error {
	if f.hasASes() {
		return nil
	}
	or := ""
	if f.cmd.Flags().Lookup("onionoo") != nil {
		or = ", or --onionoo"
	}
	return usageError{fmt.Errorf("%s needs --asn-db, a database of autonomous systems%s", option, or)}
}

func (f *operatorFlags) openASes() (*places, error) {
	details, err := f.details()
	if err != nil || !f.hasASes() {
		return nil, err
	}
	db := new(addrdb.DB)
	if f.asnDB != "" {
		if db, err = addrdb.OpenASes(f.asnDB); err != nil {
			return nil, err
		}
	}
	return &places{
		of:   locator(db.Lookup, details.AS),
		name: func(label string) string { return cmp.Or(db.Name(label), details.ASName(label)) },
	}, nil
}

func (f *operatorFlags) openCountries() (*places, error) {
	details, err := f.details()
	if err != nil {
		return nil, err
	}
	db := new(addrdb.DB)
	if f.onionoo == "" || len(f.geoip) > 0 {
		if db, err = addrdb.OpenCountries(f.geoip...); err != nil {
			return nil, err
		}
	}
	return &places{of: locator(db.Lookup, details.Country)}, nil
}

// locator asks a database first, and Onionoo where that has no answer.
func locator(byAddress func(netip.Addr) string, byIdentity func(consensusparse.Fingerprint) string) func(*selector.Relay) string {
	return func(r *selector.Relay) string {
		if label := byAddress(r.Addr.Addr()); label != "" {
			return label
		}
		return byIdentity(r.Identity)
	}
}

// notes say, for a report, what came from Onionoo.
func (f *operatorFlags) notes() []string {
	details, err := f.details()
	if err != nil || f.onionoo == "" {
		return nil
	}
	return []string{"Onionoo's document of " + details.Published.Format("2006-01-02 15:04") + " UTC stands in for missing descriptors."}
}

package cli

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"sync"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/addrdb"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// Operators name the files that say who runs the relays, and where.
type Operators struct {
	cmd            *cobra.Command
	geoip          []string
	asnDB, onionoo string

	// Each of these reads its files once. Without a source, details are empty,
	// ASes are zero, and the error of Countries wraps addrdb.ErrNoDatabase.
	details         func() (*onionoo.Details, error)
	Countries, ASes func() (Places, error)
}

// Places put relays in countries or ASes. They are safe for concurrent use.
type Places struct {
	Of   func(*selector.Relay) string // a label such as "de" or "AS3320", or ""
	Name func(label string) string    // the organisation behind an AS, or ""
}

func addOperatorFlags(cmd *cobra.Command) *Operators {
	f := &Operators{cmd: cmd}
	f.details = sync.OnceValues(f.readDetails)
	f.Countries, f.ASes = sync.OnceValues(f.openCountries), sync.OnceValues(f.openASes)
	cmd.Flags().StringArrayVar(&f.geoip, "geoip", nil, "countries: a tor geoip or MaxMind `file` (default: tor's own)")
	cmd.Flags().StringVar(&f.asnDB, "asn-db", "", "autonomous systems: ip-location-db's CSV, iptoasn's TSV or a MaxMind `file`")
	return f
}

// Available returns zero Places for what no source gives.
func (f *Operators) Available() (countries, ases Places, err error) {
	if countries, err = f.Countries(); err != nil && !errors.Is(err, addrdb.ErrNoDatabase) {
		return Places{}, Places{}, err
	}
	ases, err = f.ASes()
	return countries, ases, err
}

func (f *Operators) readDetails() (*onionoo.Details, error) {
	if f.onionoo == "" {
		return new(onionoo.Details), nil
	}
	d, err := archive.ParseFile(f.onionoo, onionoo.Read)
	if err != nil {
		return nil, fmt.Errorf("--onionoo: %w", err)
	}
	for _, warning := range d.Warnings {
		Warnf(f.cmd, "%s: %s", f.onionoo, warning)
	}
	return d, nil
}

func (f *Operators) hasASes() bool { return f.asnDB != "" || f.onionoo != "" }

// NeedASes returns a usage error, on behalf of an option, if nothing gives ASes.
func (f *Operators) NeedASes(option string) error {
	if f.hasASes() {
		return nil
	}
	or := ""
	if f.cmd.Flags().Lookup("onionoo") != nil {
		or = ", or --onionoo"
	}
	return Usagef("%s needs --asn-db, a database of autonomous systems%s", option, or)
}

func (f *Operators) openASes() (Places, error) {
	details, err := f.details()
	if err != nil || !f.hasASes() {
		return Places{}, err
	}
	db := new(addrdb.DB)
	if f.asnDB != "" {
		if db, err = addrdb.OpenASes(f.asnDB); err != nil {
			return Places{}, err
		}
	}
	return Places{
		Of:   locator(db.Lookup, details.AS),
		Name: func(label string) string { return cmp.Or(db.Name(label), details.ASName(label)) },
	}, nil
}

func (f *Operators) openCountries() (Places, error) {
	details, err := f.details()
	if err != nil {
		return Places{}, err
	}
	db := new(addrdb.DB)
	if f.onionoo == "" || len(f.geoip) > 0 {
		if db, err = addrdb.OpenCountries(f.geoip...); err != nil {
			return Places{}, err
		}
	}
	return Places{Of: locator(db.Lookup, details.Country)}, nil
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

// Notes say, for a report, what came from Onionoo.
func (f *Operators) Notes() []string {
	details, err := f.details()
	if err != nil || f.onionoo == "" {
		return nil
	}
	return []string{"Onionoo's document of " + details.Published.Format("2006-01-02 15:04") + " UTC stands in for missing descriptors."}
}

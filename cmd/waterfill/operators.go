package main

import (
	"cmp"
	"fmt"
	"net/netip"
	"sync"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/archive"
	"github.com/waterfill/waterfill/internal/geo"
	"github.com/waterfill/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/internal/report"
	"github.com/waterfill/waterfill/selector"
)

// operatorFlags name the files that say who runs the relays, and where.
type operatorFlags struct {
	cmd            *cobra.Command
	geoip          []string
	asnDB, onionoo string

	// Each of these reads its files once. Without a source, details are empty,
	// ases are nil, and the error of countries wraps geo.ErrNoDatabase.
	details         func() (*onionoo.Details, error)
	countries, ases func() (*places, error)

	// Of the consensuses that have been described:
	farthest          time.Time // from the Onionoo document
	relays, described int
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

// addOnionoo is for commands that read an INPUT. A live client believes only descriptors.
func (f *operatorFlags) addOnionoo() {
	f.cmd.Flags().StringVar(&f.onionoo, "onionoo", "", "families, exit policies, ASes and countries: an Onionoo details `file`")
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
	db := new(geo.DB)
	if f.asnDB != "" {
		if db, err = geo.OpenASes(f.asnDB); err != nil {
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
	db := new(geo.DB)
	if f.onionoo == "" || len(f.geoip) > 0 {
		if db, err = geo.OpenCountries(f.geoip...); err != nil {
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

// loadContents is the function of that name, with descriptors from --onionoo.
func (f *operatorFlags) loadContents(arg string) (*archive.Contents, error) {
	details, err := f.details()
	if err != nil {
		return nil, err
	}
	contents, err := loadContents(f.cmd, arg)
	if err == nil {
		contents.Directory = f.describe(details, contents.Directory)
		f.warnOfMismatch(details)
	}
	return contents, err
}

// eachInput is the function of that name, with descriptors from --onionoo.
func (f *operatorFlags) eachInput(args []string, fn func(*consensusparse.Directory) error) error {
	details, err := f.details()
	if err != nil {
		return err
	}
	defer f.warnOfMismatch(details)
	return eachInput(f.cmd, args, func(dir *consensusparse.Directory) error { return fn(f.describe(details, dir)) })
}

func (f *operatorFlags) describe(details *onionoo.Details, dir *consensusparse.Directory) *consensusparse.Directory {
	if f.onionoo == "" {
		return dir
	}
	dir = details.Describe(dir)
	if at := dir.Consensus.ValidAfter; f.farthest.IsZero() || at.Sub(details.Published).Abs() > f.farthest.Sub(details.Published).Abs() {
		f.farthest = at
	}
	f.relays, f.described = f.relays+len(dir.Consensus.Relays), f.described+dir.Described()
	return dir
}

func (f *operatorFlags) warnOfMismatch(details *onionoo.Details) {
	for _, mismatch := range f.mismatches(details) {
		warnf(f.cmd, "%s: %s", f.onionoo, mismatch)
	}
}

// mismatches says how the Onionoo document fails to suit the consensuses read.
func (f *operatorFlags) mismatches(details *onionoo.Details) (found []string) {
	if f.relays == 0 {
		return nil
	}
	if gap := f.farthest.Sub(details.Published).Abs(); gap > onionoo.Span {
		found = append(found, fmt.Sprintf("it is of %s, %s days from the consensus of %s, when families, policies and addresses may have differed",
			details.Published.Format(time.DateOnly), report.Number(gap.Hours()/24, 0), f.farthest.Format(time.DateOnly)))
	}
	if lacking := f.relays - f.described; lacking > f.relays/20 {
		found = append(found, fmt.Sprintf("it lacks %s of the listed relays, which count as having no family", report.Percent(float64(lacking)/float64(f.relays), 0)))
	}
	return found
}

// notes say, for a report, what came from Onionoo.
func (f *operatorFlags) notes() []string {
	details, err := f.details()
	if err != nil || f.onionoo == "" {
		return nil
	}
	note := "Onionoo's document of " + details.Published.Format("2006-01-02 15:04") + " UTC stands in for missing descriptors"
	for _, doubt := range append(f.mismatches(details), details.Warnings...) {
		note += "; " + doubt
	}
	return []string{note + "."}
}

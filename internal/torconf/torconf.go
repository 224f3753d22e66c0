// Package torconf reads tor's options, as tor itself reports them, and says what
// they mean for paths.
package torconf

import (
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/selector"
)

// RuleOptions decide which paths are allowed, and which guards are kept.
var RuleOptions = []string{
	"ExcludeNodes", "ExcludeExitNodes", "EntryNodes", "ExitNodes", "MiddleNodes", "NodeFamily",
	"ReachableAddresses", "ReachableORAddresses", "ClientUseIPv4", "ClientUseIPv6",
	"LongLivedPorts", "EnforceDistinctSubnets", "UseGuardFraction", "UseBridges", "Bridge",
	"NumEntryGuards", "NumPrimaryGuards", "GuardLifetime", "UseMicrodescriptors",
	"GeoIPFile", "GeoIPv6File", "GeoIPExcludeUnknown", "PathsNeededToBuildCircuits",
}

// A Reader converts options, and keeps the first failure.
type Reader struct {
	control.Options
	// Countries is an option that names a country, if one that was read does.
	Countries string
	// Failed is the first option that could not be used, and Err the reason.
	Failed string
	Err    error
	// Warnings tell of text that tor ignores, and so we do too.
	Warnings []string
}

// Check keeps err, unless it is nil or not the first.
func (r *Reader) Check(name string, err error) {
	if err != nil && r.Err == nil {
		r.Failed, r.Err = name, err
	}
}

// On reads a switch.
func (r *Reader) On(name string) bool { return r.Get(name) == "1" }

// Number reads an integer.
func (r *Reader) Number(name string) int {
	n, err := strconv.Atoi(r.Get(name))
	r.Check(name, err)
	return n
}

// Fraction reads a real number.
func (r *Reader) Fraction(name string) float64 {
	x, err := strconv.ParseFloat(r.Get(name), 64)
	r.Check(name, err)
	return x
}

// Seconds reads an interval.
func (r *Reader) Seconds(name string) time.Duration {
	return time.Duration(r.Number(name)) * time.Second
}

// Ports reads a list. It never returns nil, which Rules would read as tor's default.
func (r *Reader) Ports(name string) []uint16 {
	ports := []uint16{}
	for item := range strings.FieldsFuncSeq(r.Get(name), func(c rune) bool { return c == ',' || c == ' ' }) {
		port, err := strconv.ParseUint(item, 10, 16)
		r.Check(name, err)
		ports = append(ports, uint16(port))
	}
	return ports
}

// textAfterCountry matches an item of which tor reads only the country (routerset_get_countryname).
var textAfterCountry = regexp.MustCompile(`^\s*(\{..\})\s*(\S.*)$`)

func (r *Reader) nodes(name, list string) selector.NodeSet {
	items := strings.Split(list, ",")
	for i, item := range items {
		if m := textAfterCountry.FindStringSubmatch(item); m != nil {
			items[i] = m[1]
			r.Warnings = append(r.Warnings, fmt.Sprintf("in %s, tor ignores the text %q after %s; an option needs a line of its own", name, m[2], m[1]))
		}
	}
	set, err := selector.ParseNodeSet(strings.Join(items, ","))
	r.Check(name, err)
	if set.NeedsCountries() {
		r.Countries = name
	}
	return set
}

// GuardSwitches are the options that [Reader.CheckUsesGuards] reads.
var GuardSwitches = []string{"UseEntryGuards", "HiddenServiceSingleHopMode", "AuthoritativeDirectory"}

// CheckUsesGuards fails r if tor's circuits begin at no guard. Two options turn UseEntryGuards
// off without that showing in its value (options_validate_single_onion, options_validate_dirauth_mode).
func (r *Reader) CheckUsesGuards() {
	if !r.On("UseEntryGuards") {
		r.Check("UseEntryGuards", errors.New("it is off, so tor would ignore the guards"))
	}
	for _, name := range GuardSwitches[1:] {
		if r.On(name) {
			r.Check(name, errors.New("it turns UseEntryGuards off, so tor would ignore the guards"))
		}
	}
}

// GuardOptions returns the options that override the consensus's guard parameters.
func (r *Reader) GuardOptions() guardsample.Options {
	return guardsample.Options{
		NumEntryGuards:   r.Number("NumEntryGuards"),
		NumPrimaryGuards: r.Number("NumPrimaryGuards"),
		GuardLifetime:    r.Seconds("GuardLifetime"),
	}
}

// GuardRules returns the rules that bear on first hops, without Country and Bridges.
func (r *Reader) GuardRules() selector.Rules {
	rules := selector.Rules{
		ExcludeNodes: r.nodes("ExcludeNodes", r.Get("ExcludeNodes")),
		EntryNodes:   r.nodes("EntryNodes", r.Get("EntryNodes")),
		Reachable:    r.reachable(),
		UseBridges:   r.On("UseBridges"),

		AllowUnknownCountry: r.Get("GeoIPExcludeUnknown") == "0",
	}
	if r.Get("UseGuardFraction") != "auto" {
		rules.UseGuardFraction = new(r.On("UseGuardFraction"))
	}
	return rules
}

// Rules returns the rules for whole paths, without Country and Bridges.
func (r *Reader) Rules() selector.Rules {
	rules := r.GuardRules()
	rules.ExcludeExitNodes = r.nodes("ExcludeExitNodes", r.Get("ExcludeExitNodes"))
	rules.MiddleNodes = r.nodes("MiddleNodes", r.Get("MiddleNodes"))
	rules.ExitNodes = r.nodes("ExitNodes", r.Get("ExitNodes"))
	rules.LongLivedPorts = r.Ports("LongLivedPorts")
	rules.PathsNeeded = max(0, r.Fraction("PathsNeededToBuildCircuits"))
	rules.AllowSameSubnet = !r.On("EnforceDistinctSubnets")
	for _, list := range r.Options["NodeFamily"] {
		rules.NodeFamilies = append(rules.NodeFamilies, r.nodes("NodeFamily", list))
	}
	return rules
}

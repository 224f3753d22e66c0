package main

import (
	"cmp"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/sim"
)

// adversaryFlags are the --adv-* flags of simulate.
type adversaryFlags struct {
	sim.Adversary   // the fields that flags set directly
	guards, exits   []string
	relays, family  []string
	subnets         []string
	ases, countries []string
	from            string

	criteria criteria // all that were made of them
}

func (f *adversaryFlags) register(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringArrayVar(&f.guards, "adv-guard", nil, "add a guard, or N guards, of this consensus bandwidth each: `BW[xN]`")
	flags.StringArrayVar(&f.exits, "adv-exit", nil, "add an exit, or N exits, of this consensus bandwidth each: `BW[xN]`")
	flags.BoolVar(&f.Split, "adv-split", false, "split the added bandwidth into relays at each scheme's water level")
	flags.StringSliceVar(&f.relays, "adv-relays", nil, "take over these `relays`, named as tor or waterfill prints them, or those listed in @FILE")
	flags.StringSliceVar(&f.family, "adv-family", nil, "take over the families of these `relays`, named likewise")
	flags.IntVar(&f.Top, "adv-top", 0, "take over the `N` relays with the most bandwidth")
	flags.IntVar(&f.TopGuards, "adv-top-guards", 0, "take over the `N` guards with the most bandwidth")
	flags.IntVar(&f.TopExits, "adv-top-exits", 0, "take over the `N` exits with the most bandwidth")
	flags.IntVar(&f.TopFamilies, "adv-top-families", 0, "take over the `N` families with the most bandwidth")
	flags.StringSliceVar(&f.subnets, "adv-subnet", nil, "take over the relays in these `ranges`, such as 192.0.0.0/16")
	flags.StringSliceVar(&f.ases, "adv-as", nil, "take over the relays in the ASes with these `numbers` (needs --asn-db or --onionoo)")
	flags.StringSliceVar(&f.countries, "adv-country", nil, "take over the relays in the countries with these `codes`")
	flags.StringVar(&f.from, "adv-from", "", "the adversary arrives at this `time`: 30d after the start, 2026-01-15 or 2026-01-15T06:00:00Z")
}

// parseEach parses all values of a flag, and adds what is wrong with them to errs.
func parseEach[T any](errs *[]error, flag string, values []string, parse func(string) (T, error)) []T {
	var parsed []T
	for _, text := range values {
		v, err := parse(strings.TrimSpace(text))
		if err != nil {
			*errs = append(*errs, fmt.Errorf("--%s: %w", flag, err))
			break
		}
		parsed = append(parsed, v)
	}
	return parsed
}

func (f *adversaryFlags) build(databases *operatorFlags) (sim.Adversary, error) {
	a := f.Adversary
	relays, err := readRelayNames("adv-relays", f.relays)
	if err != nil {
		return a, err
	}
	families, err := readRelayNames("adv-family", f.family)
	if err != nil {
		return a, err
	}
	var errs []error
	a.Guards = parseEach(&errs, "adv-guard", f.guards, parseAddedRelays)
	a.Exits = parseEach(&errs, "adv-exit", f.exits, parseAddedRelays)
	a.Subnets = parseEach(&errs, "adv-subnet", f.subnets, parseAdversarySubnet)
	ases := parseEach(&errs, "adv-as", f.ases, parseASNumber)
	countries := parseEach(&errs, "adv-country", f.countries, parseCountryCode)
	if f.from != "" {
		a.From, a.After, err = parseArrival(f.from)
		errs = append(errs, err)
	}
	if len(ases) > 0 {
		errs = append(errs, databases.needASes("--adv-as"))
	}
	if err := errors.Join(errs...); err != nil {
		return a, usageError{err}
	}
	inASes, err := locatedIn("adv-as", ases, databases.ases)
	if err != nil {
		return a, err
	}
	inCountries, err := locatedIn("adv-country", countries, databases.countries)
	if err != nil {
		return a, err
	}
	taken := slices.Concat(relays.others, inASes, inCountries)
	a.Fingerprints, a.Match = relays.identities, taken.matcher()
	a.Families, a.MatchFamily = families.identities, families.others.matcher()
	f.criteria = slices.Concat(taken, families.others)
	return a, nil
}

// unknownCountry is how tor writes a country that it does not know.
const unknownCountry = "??"

// locatedIn returns a criterion for the relays that a database puts under each label.
func locatedIn(flag string, labels []string, open func() (*places, error)) (list criteria, _ error) {
	if len(labels) == 0 {
		return nil, nil
	}
	where, err := open()
	if err != nil {
		return nil, fmt.Errorf("--%s: %w", flag, err)
	}
	var last *selector.Relay // each criterion in turn is asked about the same one
	var found string
	for _, label := range labels {
		list = append(list, &criterion{flag: flag, text: label, test: func(r *selector.Relay) bool {
			if r != last {
				last, found = r, cmp.Or(where.of(r), unknownCountry)
			}
			return found == label
		}})
	}
	return list, nil
}

func parseAddedRelays(text string) (sim.Relays, error) {
	each, times, several := strings.Cut(text, "x")
	if !several {
		times = "1"
	}
	bandwidth, err1 := strconv.ParseUint(each, 10, 32)
	count, err2 := strconv.Atoi(times)
	if err1 != nil || err2 != nil || bandwidth < 1 || count < 1 {
		return sim.Relays{}, fmt.Errorf("%q is not BW or BWxN, such as 480310 or 8536x35", text)
	}
	return sim.Relays{Count: count, Bandwidth: uint32(bandwidth)}, nil
}

func parseAdversarySubnet(text string) (netip.Prefix, error) {
	prefix, err := netip.ParsePrefix(text)
	if err != nil {
		return prefix, fmt.Errorf("%q is not an address range, such as 192.0.0.0/16", text)
	}
	return prefix, nil
}

func parseASNumber(text string) (string, error) {
	n, err := strconv.ParseUint(strings.TrimPrefix(strings.ToUpper(text), "AS"), 10, 32)
	if err != nil {
		return "", fmt.Errorf("%q is not an AS number, such as AS64500", text)
	}
	return fmt.Sprint("AS", n), nil
}

var countryCode = regexp.MustCompile(`^([a-z][a-z0-9]|\?\?)$`)

func parseCountryCode(text string) (string, error) {
	code := strings.ToLower(text)
	if len(code) > 2 && code[0] == '{' && code[len(code)-1] == '}' {
		code = code[1 : len(code)-1]
	}
	if !countryCode.MatchString(code) {
		return "", fmt.Errorf("%q is not a two-letter country code, such as de or {de}", text)
	}
	return code, nil
}

func parseArrival(text string) (time.Time, time.Duration, error) {
	if t, _, ok := parseTime(text); ok {
		return t, 0, nil
	}
	if after, err := parseDuration(text); err == nil && after >= 0 {
		return time.Time{}, after, nil
	}
	return time.Time{}, 0, fmt.Errorf("--adv-from: %q is not a time, such as 30d, 12h, 2026-01-15 or 2026-01-15T06:00:00Z", text)
}

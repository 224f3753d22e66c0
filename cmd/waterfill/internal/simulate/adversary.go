package simulate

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

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/sim"
)

// An Adversary is the --adv-* flags.
type Adversary struct {
	sim.Adversary       // the fields that flags set directly
	AddGuards, AddExits []string
	Relays, Family      []string
	Ranges              []string
	ASes, Countries     []string
	Arrival             string

	criteria criteria // all that were made of them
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

// checkBudget clears the default of --budget, which only --adv-best may be given.
func (f *Adversary) checkBudget(given bool) error {
	switch {
	case !given:
		f.Budget = 0
	case !f.Best:
		return cli.Usagef("--budget has no effect without --adv-best")
	case f.Budget == 0:
		return cli.Usagef("--adv-best needs a --budget above 0")
	case len(f.AddGuards)+len(f.AddExits) > 0:
		return cli.Usagef("--adv-best spends either --budget or the bandwidth of --adv-guard and --adv-exit; give one of them")
	}
	return nil
}

func (f *Adversary) build(databases *cli.Operators) (sim.Adversary, error) {
	a := f.Adversary
	relays, err := readRelayNames("adv-relays", f.Relays)
	if err != nil {
		return a, err
	}
	families, err := readRelayNames("adv-family", f.Family)
	if err != nil {
		return a, err
	}
	var errs []error
	a.Guards = parseEach(&errs, "adv-guard", f.AddGuards, parseAddedRelays)
	a.Exits = parseEach(&errs, "adv-exit", f.AddExits, parseAddedRelays)
	a.Subnets = parseEach(&errs, "adv-subnet", f.Ranges, parseAdversarySubnet)
	ases := parseEach(&errs, "adv-as", f.ASes, parseASNumber)
	countries := parseEach(&errs, "adv-country", f.Countries, parseCountryCode)
	if f.Arrival != "" {
		a.From, a.After, err = parseArrival(f.Arrival)
		errs = append(errs, err)
	}
	if len(ases) > 0 {
		errs = append(errs, databases.NeedASes("--adv-as"))
	}
	if err := errors.Join(errs...); err != nil {
		return a, cli.Usage(err)
	}
	inASes, err := locatedIn("adv-as", ases, databases.ASes)
	if err != nil {
		return a, err
	}
	inCountries, err := locatedIn("adv-country", countries, databases.Countries)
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
func locatedIn(flag string, labels []string, open func() (cli.Places, error)) (list criteria, _ error) {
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
				last, found = r, cmp.Or(where.Of(r), unknownCountry)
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
	if t, _, ok := cli.ParseTime(text); ok {
		return t, 0, nil
	}
	if after, err := cli.ParseDuration(text); err == nil && after >= 0 {
		return time.Time{}, after, nil
	}
	return time.Time{}, 0, fmt.Errorf("--adv-from: %q is not a time, such as 30d, 12h, 2026-01-15 or 2026-01-15T06:00:00Z", text)
}

package cli

import (
	"fmt"
	"math"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// A Choice is one value of --selector.
type Choice struct {
	name, summary string
	build         func(*Schemes) (selector.Scheme, error)
}

// Extra returns a choice that only one command offers. Its scheme may be nil.
func Extra(name, summary string, s selector.Scheme) Choice {
	return Choice{name, summary, fixedScheme(s)}
}

func fixedScheme(s selector.Scheme) func(*Schemes) (selector.Scheme, error) {
	return func(*Schemes) (selector.Scheme, error) { return s, nil }
}

var schemeChoices = []Choice{
	{"auto", "published Waterfilling weights if the consensus turns them on, else abwrs", fixedScheme(wf.Auto())},
	{"abwrs", "Tor's classic bandwidth weights, which other clients use too", fixedScheme(abwrs.Scheme())},
	{"wf-trim", "cuts the largest families and /16s as guards; the one for your own client", (*Schemes).trim},
	{"wf-spread", "lowers the largest families and /16s at both ends; for authorities to publish", fixedScheme(wf.Spread())},
	{"wf", "the paper's Waterfilling, which evens out relays but not their operators", (*Schemes).plain},
	{"wf-equalized", "wf, with the guard position cut to the size of the exit position", fixedScheme(wf.Equalized())},
	{"wf-family", "wf, with each family as one relay", fixedScheme(wf.ByFamily())},
	{"wf-subnet", "wf, with each IPv4 /16 as one relay", fixedScheme(wf.BySubnet())},
	{"wf-as", "wf, with each autonomous system as one relay (needs --asn-db or --onionoo)", (*Schemes).byAS},
	{"wf-country", "wf, with each country as one relay", (*Schemes).byCountry},
	{"wf-capped", "wf, with a cap on the guard share of each family and /16", (*Schemes).capped},
	{"distributor", "abwrs, with each exit's bandwidth trimmed (needs --bound)", (*Schemes).distributor},
}

// classicAlias is another name for abwrs.
const classicAlias = "classic"

// guardsSuffix, after a scheme's name, asks for its guards with classic middles and exits.
const guardsSuffix = "-guards"

// A Scheme is a scheme, what the command line called it, and what it is in a line.
type Scheme struct {
	Name, Summary string
	selector.Scheme
}

// Legend returns a sentence for each scheme that has a summary.
func Legend(schemes []Scheme) (lines []string) {
	for _, s := range schemes {
		if s.Summary != "" {
			lines = append(lines, s.Name+": "+s.Summary+".")
		}
	}
	return lines
}

// SchemeNames returns all that --selector takes in every command.
func SchemeNames() []string {
	names := []string{classicAlias}
	for _, c := range schemeChoices {
		names = append(names, c.name)
	}
	return names
}

func (f *Schemes) plain() (selector.Scheme, error) {
	if !f.cmd.Flags().Changed("max-gain") {
		return wf.Scheme(), nil
	}
	return wf.Bounded(f.maxGain), f.checkMaxGain()
}

func (f *Schemes) trim() (selector.Scheme, error) {
	switch {
	case !f.cmd.Flags().Changed("max-gain"):
		return wf.Trim(wf.DefaultMaxGain), nil
	case math.IsInf(f.maxGain, 1):
		return nil, Usagef("--max-gain must be finite for wf-trim")
	}
	return wf.Trim(f.maxGain), f.checkMaxGain()
}

func (f *Schemes) checkMaxGain() error {
	if !(f.maxGain >= 1) {
		return Usagef("--max-gain must be a factor of at least 1, such as 1.25, not %v", f.maxGain)
	}
	return nil
}

func (f *Schemes) byAS() (selector.Scheme, error) {
	if err := f.Operators.NeedASes("wf-as"); err != nil {
		return nil, err
	}
	ases, err := f.Operators.ASes()
	if err != nil {
		return nil, fmt.Errorf("wf-as: %w", err)
	}
	return byPlace("wf-as", "autonomous systems", ases), nil
}

func (f *Schemes) byCountry() (selector.Scheme, error) {
	countries, err := f.Operators.Countries()
	if err != nil {
		return nil, fmt.Errorf("wf-country: %w", err)
	}
	return byPlace("wf-country", "countries", countries), nil
}

// byPlace groups relays by where a database puts them. One that knows few of
// them leaves little more than wf, so that earns a warning.
func byPlace(name, groups string, where Places) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		var asked, unknown int
		w, err := wf.ByGroup(name, func(r *selector.Relay) string {
			group := where.Of(r)
			if asked++; group == "" {
				unknown++
			}
			return group
		}).Weigh(n)
		w.Reason = "Waterfilling over " + groups + ", computed by this client"
		if unknown > asked/10 {
			w.Warnings = append(w.Warnings, fmt.Sprintf("the database of %s lacks %d of the %d relays to be grouped; each of those stands alone", groups, unknown, asked))
		}
		return w, err
	})
}

func (f *Schemes) capped() (selector.Scheme, error) {
	return wf.Capped(float64(f.familyCap), float64(f.subnetCap)), nil
}

func (f *Schemes) distributor() (selector.Scheme, error) {
	if f.bound == 0 {
		return nil, Usagef("distributor needs --bound, a bandwidth above 0 in the units of the consensus")
	}
	return abwrs.Distributor(float64(f.bound)), nil
}

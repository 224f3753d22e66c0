package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/internal/caveat"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// A schemeChoice is one value of --selector.
type schemeChoice struct {
	name, summary string
	build         func(*schemeFlags) (selector.Scheme, error) // nil if the command handles it
}

func fixedScheme(s selector.Scheme) func(*schemeFlags) (selector.Scheme, error) {
	return func(*schemeFlags) (selector.Scheme, error) { return s, nil }
}

var schemeChoices = []schemeChoice{
	{"auto", "published Waterfilling weights if the consensus turns them on, else abwrs", fixedScheme(wf.Auto())},
	{"abwrs", "Tor's classic bandwidth weights, which other clients use too", fixedScheme(abwrs.Scheme())},
	{"wf-spread", "lowers the largest families and /16s at both ends; the one to try first", fixedScheme(wf.Spread())},
	{"wf", "the paper's Waterfilling, which evens out relays but not their operators", (*schemeFlags).plain},
	{"wf-equalized", "wf, with the guard position cut to the size of the exit position", fixedScheme(wf.Equalized())},
	{"wf-family", "wf, with each family as one relay", fixedScheme(wf.ByFamily())},
	{"wf-subnet", "wf, with each IPv4 /16 as one relay", fixedScheme(wf.BySubnet())},
	{"wf-as", "wf, with each autonomous system as one relay (needs --asn-db or --onionoo)", (*schemeFlags).byAS},
	{"wf-country", "wf, with each country as one relay", (*schemeFlags).byCountry},
	{"wf-capped", "wf, with a cap on the guard share of each family and /16", (*schemeFlags).capped},
	{"distributor", "abwrs, with each exit's bandwidth trimmed (needs --bound)", (*schemeFlags).distributor},
}

// classicAlias is another name for abwrs.
const classicAlias = "classic"

// guardsSuffix, after a scheme's name, asks for its guards with classic middles and exits.
const guardsSuffix = "-guards"

// A namedScheme is a scheme, what the command line called it, and what it is in a line.
type namedScheme struct {
	name, summary string
	selector.Scheme
}

// schemeFlags are --selector and the options of the schemes.
type schemeFlags struct {
	cmd     *cobra.Command
	choices []schemeChoice
	list    bool
	names   []string // as chosen; never empty
	chosen  bool     // names no longer holds the default

	operators            *operatorFlags
	familyCap, subnetCap capValue
	maxGain              float64
	bound                uint32

	mu   sync.Mutex
	told map[string]bool
}

// addSchemeFlag gives cmd a --selector that takes one scheme. Extra choices are
// the command's own, and their Scheme is nil.
func addSchemeFlag(cmd *cobra.Command, def string, extra ...schemeChoice) *schemeFlags {
	f := &schemeFlags{cmd: cmd, choices: slices.Concat(schemeChoices, extra), names: []string{def}}
	f.register("the `scheme` that weighs relays")
	return f
}

// addSchemeListFlag gives cmd a --selector that takes several schemes.
func addSchemeListFlag(cmd *cobra.Command, defs ...string) *schemeFlags {
	f := &schemeFlags{cmd: cmd, choices: schemeChoices, names: defs, list: true}
	f.register("the `schemes` to compare, with commas between")
	return f
}

func (f *schemeFlags) register(usage string) {
	f.familyCap, f.subnetCap, f.told = wf.DefaultFamilyCap, wf.DefaultSubnetCap, map[string]bool{}
	f.operators = addOperatorFlags(f.cmd)
	flags := f.cmd.Flags()
	flags.Var(f, "selector", usage)
	flags.Float64Var(&f.maxGain, "max-gain", 0, "wf: no relay gets more than this `factor` times its classic weight as guard or exit")
	flags.Var(&f.familyCap, "family-cap", "wf-capped: the largest guard `share` of one family")
	flags.Var(&f.subnetCap, "subnet-cap", "wf-capped: the largest guard `share` of one /16")
	flags.Uint32Var(&f.bound, "bound", 0, "distributor: the most `bandwidth` that an exit counts for, in consensus units")
	cobra.CheckErr(f.cmd.RegisterFlagCompletionFunc("selector", f.complete))

	var help strings.Builder
	for _, c := range f.choices {
		fmt.Fprintf(&help, "\n  %-13s %s", c.name, c.summary)
	}
	if f.cmd.Long == "" {
		f.cmd.Long = f.cmd.Short + "."
	}
	f.cmd.Long = strings.TrimRight(f.cmd.Long, "\n") + "\n\nSchemes:" + help.String() + fmt.Sprintf("\n  %-13s another name for abwrs", classicAlias)
	if f.list {
		f.cmd.Long += "\n\nAdd " + guardsSuffix + " to a name, as in wf" + guardsSuffix + ", for that scheme's guards with classic\nmiddles and exits: what \"preselect\" and \"proxy --steer guards\" give."
	}
}

func (f *schemeFlags) complete(_ *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	before := ""
	if f.list {
		before = typed[:strings.LastIndex(typed, ",")+1]
	}
	var offers []cobra.Completion
	for _, c := range f.choices {
		if strings.HasPrefix(before+c.name, typed) && !slices.Contains(strings.Split(before, ","), c.name) {
			offers = append(offers, cobra.CompletionWithDesc(before+c.name, c.summary))
		}
	}
	return offers, cobra.ShellCompDirectiveNoFileComp
}

func (f *schemeFlags) String() string { return strings.Join(f.names, ",") }
func (f *schemeFlags) Type() string   { return "scheme" }

// Set reads one --selector. Where a list is allowed, repeating the flag adds to it.
func (f *schemeFlags) Set(value string) error {
	if !f.list && strings.Contains(value, ",") {
		return errors.New("this command takes one scheme")
	}
	if !f.list || !f.chosen {
		f.names, f.chosen = nil, true
	}
	for name := range strings.SplitSeq(value, ",") {
		if name = strings.TrimSpace(name); strings.TrimSuffix(name, guardsSuffix) == classicAlias {
			name = "abwrs" + name[len(classicAlias):]
		}
		if _, err := f.find(name); err != nil {
			return err
		}
		if !slices.Contains(f.names, name) {
			f.names = append(f.names, name)
		}
	}
	return nil
}

func (f *schemeFlags) find(name string) (schemeChoice, error) {
	var known []string
	for _, c := range f.choices {
		if c.name == name {
			return c, nil
		}
		if f.list && c.name+guardsSuffix == name {
			return schemeChoice{name: name, summary: "the guards of " + c.name + ", with classic middles and exits", build: func(f *schemeFlags) (selector.Scheme, error) {
				scheme, err := c.build(f)
				return abwrs.WithGuardsOf(scheme), err
			}}, nil
		}
		known = append(known, c.name)
	}
	return schemeChoice{}, fmt.Errorf("no scheme is called %q; choose from %s", name, strings.Join(known, ", "))
}

// one returns the scheme of a flag that takes one.
func (f *schemeFlags) one() (namedScheme, error) {
	schemes, err := f.all()
	if err != nil {
		return namedScheme{}, err
	}
	return schemes[0], nil
}

// all returns the chosen schemes, in the order given.
func (f *schemeFlags) all() ([]namedScheme, error) {
	// Someone who sets a cap must not believe that it holds when it does not.
	for _, o := range [][2]string{{"family-cap", "wf-capped"}, {"subnet-cap", "wf-capped"}, {"max-gain", "wf"}, {"bound", "distributor"}} {
		if f.cmd.Flags().Changed(o[0]) && !slices.Contains(f.names, o[1]) && !slices.Contains(f.names, o[1]+guardsSuffix) {
			return nil, usageError{fmt.Errorf("--%s has no effect without --selector %s", o[0], o[1])}
		}
	}
	schemes := make([]namedScheme, len(f.names))
	for i, name := range f.names {
		c, err := f.find(name)
		if err == nil && c.build != nil {
			schemes[i].Scheme, err = c.build(f)
		}
		if err != nil {
			return nil, err
		}
		schemes[i].name, schemes[i].summary = name, c.summary
		if f.maxGain != 0 && strings.TrimSuffix(name, guardsSuffix) == "wf" {
			schemes[i].summary += fmt.Sprintf("; no gain above %vx", f.maxGain)
		}
	}
	return schemes, nil
}

func (f *schemeFlags) plain() (selector.Scheme, error) {
	switch {
	case !f.cmd.Flags().Changed("max-gain"):
		return wf.Scheme(), nil
	case !(f.maxGain >= 1):
		return nil, usageError{fmt.Errorf("--max-gain must be a factor of at least 1, such as 1.25, not %v", f.maxGain)}
	}
	return wf.Bounded(f.maxGain), nil
}

func (f *schemeFlags) byAS() (selector.Scheme, error) {
	if err := f.operators.needASes("wf-as"); err != nil {
		return nil, err
	}
	ases, err := f.operators.ases()
	if err != nil {
		return nil, fmt.Errorf("wf-as: %w", err)
	}
	return byPlace("wf-as", "autonomous systems", ases), nil
}

func (f *schemeFlags) byCountry() (selector.Scheme, error) {
	countries, err := f.operators.countries()
	if err != nil {
		return nil, fmt.Errorf("wf-country: %w", err)
	}
	return byPlace("wf-country", "countries", countries), nil
}

// byPlace groups relays by where a database puts them. One that knows few of
// them leaves little more than wf, so that earns a warning.
func byPlace(name, groups string, where *places) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		var asked, unknown int
		w, err := wf.ByGroup(name, func(r *selector.Relay) string {
			group := where.of(r)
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

func (f *schemeFlags) capped() (selector.Scheme, error) {
	return wf.Capped(float64(f.familyCap), float64(f.subnetCap)), nil
}

func (f *schemeFlags) distributor() (selector.Scheme, error) {
	if f.bound == 0 {
		return nil, usageError{errors.New("distributor needs --bound, a bandwidth above 0 in the units of the consensus")}
	}
	return abwrs.Distributor(float64(f.bound)), nil
}

// warn prints the warnings that came with some weights. Over an archive or a
// long run they recur with other figures, so each kind is printed once.
func (f *schemeFlags) warn(w selector.Weights) {
	for _, text := range w.Warnings {
		if f.first(caveat.Kind(text)) {
			warnOfFigures(f.cmd, w.Name+": "+text)
		}
	}
}

// warnClient is warn for commands that choose paths: it adds, once, the risks
// of weights that the client computes itself.
func (f *schemeFlags) warnClient(w selector.Weights, how steering) {
	risks := selector.LocalWarning
	if how == steerGuards {
		risks = selector.LocalGuardsWarning
	}
	if w.Local && f.first(risks) {
		printWarning(f.cmd, w.Name+": "+risks)
	}
	f.warn(w)
}

// client returns a selector for a live client, which prints its weights' warnings.
func (f *schemeFlags) client(scheme selector.Scheme, how steering) selector.Selector {
	return selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := scheme.Weigh(n)
		f.warnClient(w, how)
		return w, err
	}))
}

// first reports whether a kind of warning has not been given yet.
func (f *schemeFlags) first(kind string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	told := f.told[kind]
	f.told[kind] = true
	return !told
}

// A capValue is a share of the guard position, written as 1.5% or 0.015.
type capValue float64

func (c *capValue) String() string { return fmt.Sprintf("%.6g%%", 100*float64(*c)) }
func (c *capValue) Type() string   { return "share" }

func (c *capValue) Set(text string) error {
	number, percent := strings.CutSuffix(text, "%")
	v, err := strconv.ParseFloat(number, 64)
	if percent {
		v /= 100
	}
	// A bare 1 could mean 1% or no cap at all.
	if err != nil || !(v > 0 && v <= 1) || v == 1 && !percent {
		return errors.New("want a share such as 1.5% or 0.015; 100% lifts the cap")
	}
	*c = capValue(v)
	return nil
}

package cli

import (
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/internal/caveat"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// Schemes are --selector and the options of the schemes.
type Schemes struct {
	cmd     *cobra.Command
	choices []Choice
	list    bool
	names   []string // as chosen; never empty
	chosen  bool     // names no longer holds the default

	Operators            *Operators
	familyCap, subnetCap capValue
	maxGain              float64
	bound                uint32

	mu   sync.Mutex
	told map[string]bool
}

// AddScheme gives cmd a --selector that takes one scheme.
func AddScheme(cmd *cobra.Command, def string, extra ...Choice) *Schemes {
	f := &Schemes{cmd: cmd, choices: slices.Concat(schemeChoices, extra), names: []string{def}}
	f.register("the `scheme` that weighs relays")
	return f
}

// AddSchemes gives cmd a --selector that takes several schemes.
func AddSchemes(cmd *cobra.Command, defs ...string) *Schemes {
	f := &Schemes{cmd: cmd, choices: schemeChoices, names: defs, list: true}
	f.register("the `schemes` to compare, with commas between")
	return f
}

func (f *Schemes) register(usage string) {
	f.familyCap, f.subnetCap, f.told = wf.DefaultFamilyCap, wf.DefaultSubnetCap, map[string]bool{}
	f.Operators = addOperatorFlags(f.cmd)
	flags := f.cmd.Flags()
	flags.Var(f, "selector", usage)
	flags.Float64Var(&f.maxGain, "max-gain", 0, fmt.Sprintf(
		"wf-trim, wf: no relay gets more than this `factor` times its classic weight as guard or exit (default: %v for wf-trim)", wf.DefaultMaxGain))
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
		f.cmd.Long += "\n\nAdd " + guardsSuffix + " to a name, as in wf-spread" + guardsSuffix + ", for that scheme's guards with classic\nmiddles and exits: what \"preselect\" and \"proxy --steer guards\" give."
	}
}

func (f *Schemes) complete(_ *cobra.Command, _ []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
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

// String implements [pflag.Value].
func (f *Schemes) String() string { return strings.Join(f.names, ",") }

// Type implements [pflag.Value].
func (f *Schemes) Type() string { return "scheme" }

// Set reads one --selector. Where a list is allowed, repeating the flag adds to it.
func (f *Schemes) Set(value string) error {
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

func (f *Schemes) find(name string) (Choice, error) {
	var known []string
	for _, c := range f.choices {
		if c.name == name {
			return c, nil
		}
		if f.list && c.name+guardsSuffix == name {
			return Choice{name: name, summary: "the guards of " + c.name + ", with classic middles and exits", build: func(f *Schemes) (selector.Scheme, error) {
				scheme, err := c.build(f)
				return abwrs.WithGuardsOf(scheme), err
			}}, nil
		}
		known = append(known, c.name)
	}
	return Choice{}, fmt.Errorf("no scheme is called %q; choose from %s", name, strings.Join(known, ", "))
}

// Default replaces the schemes that hold unless the user has chosen.
func (f *Schemes) Default(names []string) {
	if !f.chosen {
		f.names = names
	}
}

// Restore asks for a scheme by names and values of flags, but for those that the user has given.
func (f *Schemes) Restore(args []string) error {
	for pair := range slices.Chunk(args, 2) {
		name := strings.TrimPrefix(pair[0], "--")
		if name != "selector" && schemesOfOption[name] == nil {
			return fmt.Errorf("no scheme has the parameter %s", name)
		}
		if !f.cmd.Flags().Changed(name) {
			if err := f.cmd.Flags().Set(name, pair[1]); err != nil {
				return err
			}
		}
	}
	return nil
}

// Args returns those of the schemes' flags that were given, fit for use in any folder.
func (f *Schemes) Args() (args []string, err error) {
	flags := f.cmd.Flags()
	for _, name := range append([]string{"selector"}, slices.Sorted(maps.Keys(schemesOfOption))...) {
		if flags.Changed(name) {
			args = append(args, "--"+name, flags.Lookup(name).Value.String())
		}
	}
	addFile := func(flag, path string) {
		abs, failure := filepath.Abs(path)
		args = append(args, flag, abs)
		err = errors.Join(err, failure)
	}
	for _, path := range f.Operators.geoip {
		addFile("--geoip", path)
	}
	if f.Operators.asnDB != "" {
		addFile("--asn-db", f.Operators.asnDB)
	}
	return args, err
}

// schemesOfOption names the schemes that each of the schemes' flags is for.
var schemesOfOption = map[string][]string{
	"family-cap": {"wf-capped"}, "subnet-cap": {"wf-capped"}, "max-gain": {"wf-trim", "wf"}, "bound": {"distributor"},
}

// takes reports whether a flag is for the scheme of some name.
func takes(name, option string) bool {
	return slices.Contains(schemesOfOption[option], strings.TrimSuffix(name, guardsSuffix))
}

// One returns the scheme of a flag that takes one.
func (f *Schemes) One() (Scheme, error) {
	schemes, err := f.All()
	if err != nil {
		return Scheme{}, err
	}
	return schemes[0], nil
}

// All returns the chosen schemes, in the order given.
func (f *Schemes) All() ([]Scheme, error) {
	// Someone who sets a cap must not believe that it holds when it does not.
	for _, option := range slices.Sorted(maps.Keys(schemesOfOption)) {
		if f.cmd.Flags().Changed(option) && !slices.ContainsFunc(f.names, func(name string) bool { return takes(name, option) }) {
			return nil, Usagef("--%s has no effect without --selector %s", option, strings.Join(schemesOfOption[option], " or "))
		}
	}
	schemes := make([]Scheme, len(f.names))
	for i, name := range f.names {
		c, err := f.find(name)
		if err == nil {
			schemes[i].Scheme, err = c.build(f)
		}
		if err != nil {
			return nil, err
		}
		schemes[i].Name, schemes[i].Summary = name, c.summary
		if f.maxGain != 0 && takes(name, "max-gain") {
			schemes[i].Summary += fmt.Sprintf("; no gain above %vx", f.maxGain)
		}
	}
	return schemes, nil
}

// Warn prints the warnings that came with some weights. Over an archive or a
// long run they recur with other figures, so each kind is printed once.
func (f *Schemes) Warn(w selector.Weights) {
	for _, text := range w.Warnings {
		if f.first(caveat.Kind(text)) {
			warnOfFigures(f.cmd, w.Name+": "+text)
		}
	}
}

// WarnClient is Warn for commands that choose paths: it adds, once, the risks
// of weights that the client computes itself: [selector.LocalWarning] or [selector.LocalGuardsWarning].
func (f *Schemes) WarnClient(w selector.Weights, risks string) {
	if w.Local && f.first(risks) {
		PrintWarning(f.cmd, w.Name+": "+risks)
	}
	f.Warn(w)
}

// Client returns a selector for a live client, which prints its weights' warnings.
func (f *Schemes) Client(scheme selector.Scheme, risks string) selector.Selector {
	return selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := scheme.Weigh(n)
		if len(n.Relays()) > 0 { // preselect weighs none, to learn the weights' name
			f.WarnClient(w, risks)
		}
		return w, err
	}))
}

// first reports whether a kind of warning has not been given yet.
func (f *Schemes) first(kind string) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	told := f.told[kind]
	f.told[kind] = true
	return !told
}

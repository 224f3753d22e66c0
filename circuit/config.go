package circuit

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torconf"
	"github.com/waterfill/waterfill/selector"
)

// configOptions are all the options that parseConfig reads.
var configOptions = slices.Concat([]string{
	"DataDirectory", "CacheDirectory", "DisableNetwork", "MaxCircuitDirtiness", "MaxClientCircuitsPending", "CircuitBuildTimeout", "SocksTimeout",
	"ClientRejectInternalAddresses", "RejectPlaintextPorts", "SocksPort", "__SocksPort",
	"MapAddress", "AutomapHostsOnResolve",
	"TrackHostExits", optConflux, "PathBiasDropGuards", "BridgeAuthoritativeDir",
}, torconf.GuardSwitches, torconf.RuleOptions, pathbias.Options)

// optConflux is new in tor 0.4.8.
const optConflux = "ConfluxEnabled"

// A config is what tor's options mean for us. It is immutable.
type config struct {
	steering    steering
	nodeLists   []string       // the options that list relays, of those that are set
	rules       selector.Rules // without Country and Bridges, which take more asking
	rulesText   string         // differs if the rules do
	countries   string         // an option that names a country, if any does
	warnings    []string       // of text in them that tor ignores
	bridgeLines []bridgeLine
	guards      guardsample.Options
	microdescs  bool
	pathBias    map[string]float64

	dataDir        string // empty if it is tor's default
	cacheDir       string
	offline        bool
	noPrediction   bool
	dirtiness      time.Duration
	buildTimeout   time.Duration
	socksTimeout   time.Duration
	maxPending     int
	rejectInternal bool
	rejectPorts    []uint16
	mapsAddresses  bool
	// Events do not say which SocksPort a stream came by, so these are set only
	// if every port has the flag.
	keepAlive, noIPv4 bool
}

func everySocksPortHas(opts control.Options, flag string) bool {
	lines := slices.Concat(opts["SocksPort"], opts["__SocksPort"])
	return len(lines) > 0 && !slices.ContainsFunc(lines, func(line string) bool {
		return !slices.Contains(strings.Fields(strings.ToLower(line)), strings.ToLower(flag))
	})
}

// refuseOptions fails r on an option that cannot go with the way that tor is steered.
func refuseOptions(r *torconf.Reader, how steering) {
	refuse := func(name string, when bool, why string) {
		if when {
			r.Check(name, errors.New(why))
		}
	}
	if how == steerGuards {
		r.CheckUsesGuards()
		refuse("UseBridges", r.On("UseBridges"), preselect.ErrBridges.Error())
	}
	if how.torBuilds() {
		return
	}
	refuse("UseEntryGuards", !r.On("UseEntryGuards"), "paths always begin at a guard")
	refuse("TrackHostExits", r.Get("TrackHostExits") != "", "it ties a host to an exit, and the selector chooses exits")
	refuse("MapAddress", slices.ContainsFunc(r.Options["MapAddress"], func(line string) bool {
		return strings.HasSuffix(strings.ToLower(line), ".exit")
	}), "a mapping to a .exit name chooses the exit; use ExitNodes")
	refuse(optConflux, r.On(optConflux), "a controller cannot build conflux sets; leave it at auto, or choose only the guards")
	refuse("PathBiasDropGuards", r.On("PathBiasDropGuards"), "a guard that fails too many circuits is reported, and never dropped")
	refuse("BridgeAuthoritativeDir", r.On("BridgeAuthoritativeDir"), "a bridge authority cannot be steered")
}

// parseConfig reads tor's options.
func parseConfig(opts control.Options, how steering) (*config, error) {
	r := &torconf.Reader{Options: opts}
	refuseOptions(r, how)
	c := &config{
		steering:   how,
		guards:     r.GuardOptions(),
		microdescs: r.Get("UseMicrodescriptors") != "0",
		pathBias:   make(map[string]float64),

		dataDir:        r.Get("DataDirectory"),
		cacheDir:       cmp.Or(r.Get("CacheDirectory"), r.Get("DataDirectory")),
		offline:        r.On("DisableNetwork"),
		noPrediction:   r.On(optNoPrediction),
		dirtiness:      r.Seconds("MaxCircuitDirtiness"),
		buildTimeout:   max(r.Seconds("CircuitBuildTimeout"), time.Minute),
		socksTimeout:   r.Seconds("SocksTimeout"),
		maxPending:     r.Number("MaxClientCircuitsPending"),
		rejectInternal: r.On("ClientRejectInternalAddresses"),
		rejectPorts:    r.Ports("RejectPlaintextPorts"),
		mapsAddresses:  r.Get("MapAddress") != "" || r.On("AutomapHostsOnResolve"),
		keepAlive:      everySocksPortHas(opts, "KeepAliveIsolateSOCKSAuth"),
		noIPv4:         everySocksPortHas(opts, "NoIPv4Traffic"),
	}
	for _, name := range pathbias.Options {
		c.pathBias[name] = r.Fraction(name)
	}
	// A tor that builds the circuits applies the rules itself. They then serve only
	// to explain, and those that we cannot read are no reason to stop.
	rules := r
	if how.torBuilds() {
		rules = &torconf.Reader{Options: opts}
	}
	if c.readRules(rules); rules.Err != nil {
		c.rules, c.bridgeLines = selector.Rules{}, nil
	}
	for _, name := range torconf.RuleOptions {
		c.rulesText += fmt.Sprintf("\n%q", opts[name])
	}
	if r.Err != nil {
		return c, &OptionError{r.Failed, r.Err}
	}
	return c, nil
}

func (c *config) readRules(r *torconf.Reader) {
	if c.rules = r.Rules(); c.rules.UseBridges {
		for _, text := range r.Options["Bridge"] {
			line, err := parseBridgeLine(text)
			r.Check("Bridge", err)
			c.bridgeLines = append(c.bridgeLines, line)
		}
	}
	for _, name := range torconf.RuleOptions {
		if strings.HasSuffix(name, "Nodes") && r.Get(name) != "" {
			c.nodeLists = append(c.nodeLists, name)
		}
	}
	c.countries = r.Countries
	c.warnings = r.Warnings
}

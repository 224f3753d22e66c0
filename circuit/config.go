package circuit

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/selector"
)

// ruleOptions decide which paths are allowed, beside EntryNodes.
var ruleOptions = []string{
	"ExcludeNodes", "ExcludeExitNodes", "ExitNodes", "MiddleNodes", "NodeFamily",
	"ReachableAddresses", "ReachableORAddresses", "ClientUseIPv4", "ClientUseIPv6",
	"LongLivedPorts", "EnforceDistinctSubnets", "UseGuardFraction", "UseBridges", "Bridge",
	"NumEntryGuards", "NumPrimaryGuards", "GuardLifetime", "UseMicrodescriptors",
	"GeoIPFile", "GeoIPv6File",
}

// configOptions are all the options that parseConfig reads.
var configOptions = slices.Concat([]string{
	"DisableNetwork", "MaxCircuitDirtiness", "MaxClientCircuitsPending", "CircuitBuildTimeout", "SocksTimeout",
	"ClientRejectInternalAddresses", "RejectPlaintextPorts", "SocksPort", "__SocksPort",
	"MapAddress", "AutomapHostsOnResolve", "PathsNeededToBuildCircuits",
	"TrackHostExits", "UseEntryGuards", optConflux, "PathBiasDropGuards", "BridgeAuthoritativeDir",
}, ruleOptions, pathbias.Options)

// optConflux is new in tor 0.4.8.
const optConflux = "ConfluxEnabled"

// A config is what tor's options mean for us. It is immutable.
type config struct {
	rules       selector.Rules // without Country and Bridges, which take more asking
	rulesText   string         // differs if the rules do
	countries   string         // an option that names a country, if any does
	bridgeLines []bridgeLine
	guards      guardConfig
	microdescs  bool
	pathsNeeded float64 // negative if the consensus decides
	pathBias    map[string]float64

	offline        bool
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

type guardConfig struct {
	inUse, primaries int
	lifetime         time.Duration
}

// An optionReader converts options, and keeps the first failure.
type optionReader struct {
	control.Options
	countries string
	err       error
}

func (r *optionReader) check(name string, err error) {
	if err != nil && r.err == nil {
		r.err = &OptionError{name, err}
	}
}

func (r *optionReader) refuse(name string, when bool, why string) {
	if when {
		r.check(name, errors.New(why))
	}
}

func (r *optionReader) on(name string) bool { return r.Get(name) == "1" }

func (r *optionReader) number(name string) int {
	n, err := strconv.Atoi(r.Get(name))
	r.check(name, err)
	return n
}

func (r *optionReader) fraction(name string) float64 {
	x, err := strconv.ParseFloat(r.Get(name), 64)
	r.check(name, err)
	return x
}

func (r *optionReader) seconds(name string) time.Duration {
	return time.Duration(r.number(name)) * time.Second
}

func (r *optionReader) nodes(name, list string) selector.NodeSet {
	set, err := selector.ParseNodeSet(list)
	r.check(name, err)
	if set.NeedsCountries() {
		r.countries = name
	}
	return set
}

// ports never returns nil, which Rules would read as tor's default.
func (r *optionReader) ports(name string) []uint16 {
	ports := []uint16{}
	for item := range strings.FieldsFuncSeq(r.Get(name), func(c rune) bool { return c == ',' || c == ' ' }) {
		port, err := strconv.ParseUint(item, 10, 16)
		r.check(name, err)
		ports = append(ports, uint16(port))
	}
	return ports
}

func (r *optionReader) everySocksPortHas(flag string) bool {
	lines := slices.Concat(r.Options["SocksPort"], r.Options["__SocksPort"])
	return len(lines) > 0 && !slices.ContainsFunc(lines, func(line string) bool {
		return !slices.Contains(strings.Fields(strings.ToLower(line)), strings.ToLower(flag))
	})
}

// parseConfig reads tor's options. entryNodes is the user's value, not tor's present one.
func parseConfig(opts control.Options, entryNodes string) (*config, error) {
	r := &optionReader{Options: opts}
	r.refuse("TrackHostExits", r.Get("TrackHostExits") != "", "it ties a host to an exit, and the selector chooses exits")
	r.refuse("MapAddress", slices.ContainsFunc(opts["MapAddress"], func(line string) bool {
		return strings.HasSuffix(strings.ToLower(line), ".exit")
	}), "a mapping to a .exit name chooses the exit; use ExitNodes")
	r.refuse("UseEntryGuards", !r.on("UseEntryGuards"), "paths always begin at a guard")
	r.refuse(optConflux, r.on(optConflux), "a controller cannot build conflux sets; leave it at auto")
	r.refuse("PathBiasDropGuards", r.on("PathBiasDropGuards"), "a guard that fails too many circuits is reported, and never dropped")
	r.refuse("BridgeAuthoritativeDir", r.on("BridgeAuthoritativeDir"), "a bridge authority cannot be steered")

	c := &config{
		rules: selector.Rules{
			ExcludeNodes:     r.nodes("ExcludeNodes", r.Get("ExcludeNodes")),
			ExcludeExitNodes: r.nodes("ExcludeExitNodes", r.Get("ExcludeExitNodes")),
			EntryNodes:       r.nodes(optEntryNodes, entryNodes),
			MiddleNodes:      r.nodes("MiddleNodes", r.Get("MiddleNodes")),
			ExitNodes:        r.nodes("ExitNodes", r.Get("ExitNodes")),
			Reachable:        r.reachable(),
			LongLivedPorts:   r.ports("LongLivedPorts"),
			AllowSameSubnet:  !r.on("EnforceDistinctSubnets"),
			UseBridges:       r.on("UseBridges"),
		},
		rulesText:   entryNodes,
		guards:      guardConfig{r.number("NumEntryGuards"), r.number("NumPrimaryGuards"), r.seconds("GuardLifetime")},
		microdescs:  r.Get("UseMicrodescriptors") != "0",
		pathsNeeded: r.fraction("PathsNeededToBuildCircuits"),
		pathBias:    make(map[string]float64),

		offline:        r.on("DisableNetwork"),
		dirtiness:      r.seconds("MaxCircuitDirtiness"),
		buildTimeout:   max(r.seconds("CircuitBuildTimeout"), time.Minute),
		socksTimeout:   r.seconds("SocksTimeout"),
		maxPending:     r.number("MaxClientCircuitsPending"),
		rejectInternal: r.on("ClientRejectInternalAddresses"),
		rejectPorts:    r.ports("RejectPlaintextPorts"),
		mapsAddresses:  r.Get("MapAddress") != "" || r.on("AutomapHostsOnResolve"),
		keepAlive:      r.everySocksPortHas("KeepAliveIsolateSOCKSAuth"),
		noIPv4:         r.everySocksPortHas("NoIPv4Traffic"),
	}
	for _, list := range opts["NodeFamily"] {
		c.rules.NodeFamilies = append(c.rules.NodeFamilies, r.nodes("NodeFamily", list))
	}
	if r.Get("UseGuardFraction") != "auto" {
		c.rules.UseGuardFraction = new(r.on("UseGuardFraction"))
	}
	for _, name := range pathbias.Options {
		c.pathBias[name] = r.fraction(name)
	}
	if c.rules.UseBridges {
		for _, text := range opts["Bridge"] {
			line, err := parseBridgeLine(text)
			r.check("Bridge", err)
			c.bridgeLines = append(c.bridgeLines, line)
		}
	}
	for _, name := range ruleOptions {
		c.rulesText += fmt.Sprintf("\n%q", opts[name])
	}
	c.countries = r.countries
	return c, r.err
}

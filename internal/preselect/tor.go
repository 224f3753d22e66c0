package preselect

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torconf"
	"github.com/waterfill/waterfill/internal/torgeoip"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/internal/torversion"
	"github.com/waterfill/waterfill/selector"
)

// IsLack reports whether an error is one that a fetch would mend.
func IsLack(err error) bool {
	return errors.Is(err, selector.ErrNoNetwork) || errors.Is(err, selector.ErrNotLive) || errors.Is(err, selector.ErrFewDescriptors)
}

// errFewFamilies is the one lack that a run gives up on, and then draws without.
var errFewFamilies = fmt.Errorf("%w to know the guards' families", selector.ErrFewDescriptors)

// A tor is the one that will be started: its state, its options and its cache.
type tor struct {
	Config
	file         *torstate.File
	cacheDir     string
	geoIPFile    string
	rules        selector.Rules
	guardOptions guardsample.Options
	warnings     []string
	// wantsFamilies is set while a fetch may still bring families that the scheme could do without.
	wantsFamilies bool
}

func newTor(c Config, file *torstate.File) (*tor, error) {
	t := &tor{Config: c, file: file, cacheDir: c.Tor.DataDir}
	if c.Options != nil {
		if err := t.readOptions(); err != nil {
			return nil, err
		}
	}
	// A guard is sampled from the consensus alone, and tor fetches its descriptor.
	t.rules.AssumeDescriptors = true
	return t, nil
}

func (t *tor) readOptions() error {
	r := torconf.Reader{Options: t.Options}
	if r.On("UseBridges") {
		return fmt.Errorf("UseBridges is set, and %w", ErrBridges)
	}
	r.CheckUsesGuards()
	t.cacheDir = cmp.Or(t.locate(r.Get("CacheDirectory")), t.cacheDir)
	t.geoIPFile = t.locate(r.Get("GeoIPFile"))
	// Tor makes this addition once it has loaded its GeoIPFile.
	if r.On("GeoIPExcludeUnknown") && t.geoIPFile != "" {
		r.Options = maps.Clone(r.Options)
		r.Options["ExcludeNodes"] = []string{r.Get("ExcludeNodes") + ",{??}"}
	}
	t.rules = r.GuardRules()
	t.guardOptions = r.GuardOptions()
	t.warnings = r.Warnings
	if r.Countries != "" {
		db, err := torgeoip.Load(t.geoIPFile)
		r.Check(r.Countries, t.explainGeoIP(err))
		t.rules.Country = db.Country
	}
	if r.Err != nil {
		return fmt.Errorf("cannot honour tor's option %s: %w", r.Failed, r.Err)
	}
	return nil
}

func (t *tor) explainGeoIP(err error) error {
	switch {
	case err == nil:
		return nil
	case !errors.Is(err, fs.ErrNotExist):
		return fmt.Errorf("it names a country, and tor's GeoIPFile cannot be read: %w", err)
	case t.geoIPFile != "" && !filepath.IsAbs(t.geoIPFile):
		return fmt.Errorf("it names a country, and GeoIPFile is relative to the folder that tor starts in; run this from there: %w", err)
	}
	return fmt.Errorf("it names a country, and tor has no GeoIPFile (on Debian, install tor-geoipdb): %w", err)
}

// locate finds a file that a torrc names. Tor takes a relative name from the folder that
// it starts in. That is ours, or else the torrc's or, as with Tor Browser, one above it.
func (t *tor) locate(name string) string {
	torrc, err := filepath.Abs(t.Tor.TorrcFile)
	if name == "" || filepath.IsAbs(name) || exists(name) || t.Tor.TorrcFile == "" || err != nil {
		return name
	}
	for dir := filepath.Dir(torrc); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if path := filepath.Join(dir, name); exists(path) {
			return path
		}
	}
	return name
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

// limitsGuards reports whether the options may bar some guards.
func (t *tor) limitsGuards() bool {
	isSet := func(name string) bool { return t.Options.Get(name) != "" }
	return t.Options.Get("ClientUseIPv4") == "0" || t.Options.Get("GeoIPExcludeUnknown") == "1" ||
		slices.ContainsFunc([]string{"ExcludeNodes", "EntryNodes", "ReachableAddresses", "ReachableORAddresses"}, isSet)
}

// A cache is what tor's cached directory says of its guards.
type cache struct {
	guardsample.Tor
	// network has no relays if tor has no consensus.
	network *selector.Network
	// lack says why no guard can be drawn from it, if so.
	lack error
}

func (c *cache) empty() bool { return len(c.network.Relays()) == 0 }

// readCache takes a consensus of any age, or none.
func (t *tor) readCache(load func(dir string) (*consensusparse.Directory, error)) (*cache, error) {
	var lack error
	dir, err := load(t.cacheDir)
	if _, damaged := errors.AsType[*consensusparse.ParseError](err); damaged {
		lack = fmt.Errorf("%w that can be read: %w", selector.ErrNoNetwork, err)
	} else if errors.Is(err, fs.ErrNotExist) {
		lack = fmt.Errorf("%s has %w", t.cacheDir, selector.ErrNoNetwork)
	} else if err != nil {
		return nil, err
	}
	if lack != nil {
		dir = &consensusparse.Directory{Consensus: new(consensusparse.Consensus)}
	}
	network, err := selector.NewNetwork(dir, t.rules)
	if err != nil {
		return nil, err
	}
	now := t.Now()
	allows := func(r *selector.Relay) bool { return network.Eligible(r, selector.Guard, selector.Target{}) }
	c := &cache{Tor: Describe(network, t.guardOptions, now, allows), network: network, lack: lack}
	last := t.file.TorVersion()
	c.ConfirmedOutlastsLifetime = last != torversion.Version{} && last.Before(torversion.Version{0, 4, 9, 10})
	if lack != nil {
		// Go by what tor last saw, on a network of any size.
		c.Pool = guardsample.Pool{Listed: 1 << 20, Allowed: 1 << 20}
		c.Filtered = func(g guardsample.Guard) bool { return g.UnlistedSince == 0 }
	} else if !network.Live(now) {
		c.lack = fmt.Errorf("%w: tor's is valid from %s to %s, and the clock says %s", selector.ErrNotLive,
			dir.Consensus.ValidAfter.Format(time.DateTime), dir.Consensus.ValidUntil.Format(time.DateTime), now.UTC().Format(time.DateTime+" MST"))
	}
	return c, nil
}

// Describe returns what a network means for a tor's guards. The function says which of
// the network's guards that tor's options allow.
func Describe(n *selector.Network, o guardsample.Options, now time.Time, allows func(*selector.Relay) bool) guardsample.Tor {
	c := n.Consensus()
	t := guardsample.Tor{Params: guardsample.Read(c).With(o), Now: guardsample.At(now)}
	t.Filtered = func(g guardsample.Guard) bool {
		r := n.Lookup(g.Identity)
		return r != nil && guardsample.IsPossibleGuard(c, r.Flags) && allows(r)
	}
	relays := n.Relays()
	for i := range relays {
		if r := &relays[i]; guardsample.IsPossibleGuard(c, r.Flags) {
			t.Pool.Listed++
			if allows(r) {
				t.Pool.Allowed++
			}
		}
	}
	return t
}

// weigh gives the selector a network.
func (t *tor) weigh(network *selector.Network) (*selector.Table, error) {
	if err := t.Selector.Update(network); err != nil {
		return nil, err
	}
	table := t.Selector.Table()
	if table == nil || table.Network() != network {
		return nil, errors.New("the selector is not using this tor's directory: is it shared with another tor?")
	}
	return table, nil
}

func schemeOf(table *selector.Table) guardsample.Scheme {
	w := table.Weights()
	return torstate.Storable(guardsample.Scheme{Name: w.Name, Params: w.Params})
}

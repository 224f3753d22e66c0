package preselect

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torconf"
	"github.com/waterfill/waterfill/internal/torgeoip"
	"github.com/waterfill/waterfill/selector"
)

// isLack reports whether a running tor would mend err.
func isLack(err error) bool {
	return errors.Is(err, selector.ErrNoNetwork) || errors.Is(err, selector.ErrNotLive) || errors.Is(err, selector.ErrFewDescriptors)
}

// A source is tor's cached directory, under tor's options.
type source struct {
	Config
	cacheDir  string
	rules     selector.Rules
	primaries int
	lifetime  time.Duration
	bootstrap control.Bootstrap // of the tor that fetches
}

func newSource(c Config) (*source, error) {
	s := &source{Config: c, cacheDir: cmp.Or(c.Options.Get("CacheDirectory"), c.Tor.DataDir)}
	if c.Options != nil {
		if err := s.readOptions(); err != nil {
			return nil, err
		}
	}
	// A guard is sampled from the consensus alone, and tor fetches its descriptor.
	s.rules.AssumeDescriptors = true
	return s, nil
}

func (s *source) readOptions() error {
	r := torconf.Reader{Options: s.Options}
	if r.On("UseBridges") {
		return fmt.Errorf("UseBridges is set, and %w", ErrBridges)
	}
	if !r.On("UseEntryGuards") {
		return errors.New("UseEntryGuards is off, so tor would ignore the guards")
	}
	// Tor makes this addition once it has loaded its GeoIPFile.
	if r.On("GeoIPExcludeUnknown") && r.Get("GeoIPFile") != "" {
		r.Options = maps.Clone(r.Options)
		r.Options["ExcludeNodes"] = []string{r.Get("ExcludeNodes") + ",{??}"}
	}
	s.rules, s.primaries, s.lifetime = r.GuardRules(), r.Number("NumPrimaryGuards"), r.Seconds("GuardLifetime")
	if r.Countries != "" {
		db, err := torgeoip.Load(r.Get("GeoIPFile"))
		if err != nil {
			err = fmt.Errorf("it names a country, and tor has no GeoIPFile (on Debian, install tor-geoipdb): %w", err)
		}
		r.Check(r.Countries, err)
		s.rules.Country = db.Country
	}
	if r.Err != nil {
		return fmt.Errorf("cannot honour tor's option %s: %w", r.Failed, r.Err)
	}
	return nil
}

func (s *source) limits(c *consensusparse.Consensus) Limits {
	return Limits{NewLimits(c).With(s.primaries, s.lifetime)}
}

// weigh gives the selector the cached directory, if that will do for drawing guards.
func (s *source) weigh() (*selector.Table, error) {
	dir, err := consensusparse.Load(s.cacheDir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%s has %w", s.cacheDir, selector.ErrNoNetwork)
	} else if _, damaged := errors.AsType[*consensusparse.ParseError](err); damaged {
		return nil, fmt.Errorf("%w that can be read: %w", selector.ErrNoNetwork, err)
	} else if err != nil {
		return nil, err
	}
	network, err := selector.NewNetwork(dir, s.rules)
	if err != nil {
		return nil, err
	}
	if c, now := dir.Consensus, s.Now(); !network.Live(now) {
		return nil, fmt.Errorf("%w: tor's is valid from %s to %s, and the clock says %s", selector.ErrNotLive,
			c.ValidAfter.Format(time.DateTime), c.ValidUntil.Format(time.DateTime), now.UTC().Format(time.DateTime+" MST"))
	}
	if err := s.Selector.Update(network); err != nil {
		return nil, err
	}
	table := s.Selector.Table()
	if table == nil || table.Network() != network {
		return nil, errors.New("the selector is not using this tor's directory: is it shared with another tor?")
	}
	if err := table.CheckFamilies(); err != nil {
		return nil, err
	}
	return table, nil
}

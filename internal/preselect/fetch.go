package preselect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

const (
	fetchPoll = 100 * time.Millisecond
	// fetchRetry is how often tor is told to forget its failed downloads, whose
	// waits would grow to hours.
	fetchRetry = 30 * time.Second

	// Families that a scheme can do without are awaited until the cache has not grown
	// for familiesStall, and for familiesWait at most.
	familiesStall = 15 * time.Second
	familiesWait  = 2 * time.Minute
)

// unwanted are the options that would have a tor do more than fetch, or touch the
// files of the tor that it stands in for.
var unwanted = []string{
	"SocksPort", "__SocksPort", "DNSPort", "TransPort", "NATDPort", "HTTPTunnelPort", "MetricsPort",
	"ControlPort", "__ControlPort", "ControlSocket", "ControlSocketsGroupWritable", "UnixSocksGroupWritable",
	"CookieAuthFile", "CookieAuthFileGroupReadable",
	"ORPort", "DirPort", "ExtORPort", "BridgeRelay", "ServerTransportPlugin", "ServerTransportListenAddr",
	"HiddenServiceDir", "ClientOnionAuthDir", "KeyDirectory", "PidFile", "User",
}

func (t *tor) offline() bool { return t.Options.Get("DisableNetwork") == "1" }

// fetchAndRenew runs a tor that can carry no stream, until its cache does for a renewal.
// That tor shares only the cache.
func (t *tor) fetchAndRenew(ctx context.Context, dir *dataDir, lack error) (*Result, error) {
	if t.offline() {
		return nil, fmt.Errorf("%w, and DisableNetwork keeps tor from fetching more", lack)
	}
	cfg, err := t.fetcherConfig(dir)
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(cfg.DataDir)
	if err := t.prepareFetcher(dir); err != nil {
		return nil, err
	}
	process, err := torproc.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer process.Stop()
	f := &fetch{tor: t, err: lack}
	if err := f.await(ctx, process.ControlAddr()); err != nil {
		return nil, fmt.Errorf("waiting for tor to bootstrap: %w: %w", cmp.Or(context.Cause(ctx), process.Err(), err), f.bootstrap.Explain(f.err))
	}
	return f.result, f.err
}

func (t *tor) fetcherConfig(dir *dataDir) (torproc.Config, error) {
	cfg := t.Tor
	cacheDir, err := filepath.Abs(t.cacheDir)
	if err != nil {
		return cfg, err
	}
	cfg.DataDir = dir.file(fetchName)
	cfg.Clear = unwanted
	cfg.Args = []string{"SocksPort", "0", "CacheDirectory", cacheDir, "__DisablePredictedCircuits", "1", "DormantCanceledByStartup", "1", "DormantOnFirstStartup", "0"}
	// What it downloads must be readable by the tor that it stands in for.
	if owner := torproc.OtherOwner(dir.path); owner != "" {
		cfg.Args = append(cfg.Args, "User", owner)
	}
	// Tor would take the group's rights away from the real data directory.
	if t.cacheDir == dir.path && dir.info.Mode()&0o040 != 0 && runtime.GOOS != "windows" {
		cfg.Args = append(cfg.Args, "CacheDirectoryGroupReadable", "1")
	}
	if t.geoIPFile != t.Options.Get("GeoIPFile") {
		cfg.Args = append(cfg.Args, "GeoIPFile", t.geoIPFile)
	}
	overridden := slices.Concat(unwanted, cfg.Args)
	for option := range slices.Chunk(t.Tor.Args, 2) {
		name := strings.ToLower(strings.TrimLeft(option[0], "-+"))
		if !strings.HasPrefix(name, "hiddenservice") && !slices.ContainsFunc(overridden, func(o string) bool { return strings.EqualFold(o, name) }) {
			cfg.Args = append(cfg.Args, option...)
		}
	}
	return cfg, nil
}

// prepareFetcher makes that tor's data directory. Its state is a copy of the real one,
// with each sample filled up by relays that do not exist.
//
// So it draws no guard. It uses those that are there, and with none tor's fallback
// directories (directory_pick_generic_dirserver). Any that it drew would be forgotten,
// and whoever blocked it could have every run show the client's address to new ones.
func (t *tor) prepareFetcher(dir *dataDir) error {
	const fillers = 250 // well above any cap that a consensus has set
	state, err := torstate.Parse(t.file.Bytes())
	if err != nil {
		return err
	}
	for _, context := range []guardsample.Context{guardsample.Default, guardsample.Restricted} {
		guards := state.Guards(context)
		for i := range fillers {
			filler := guardsample.Guard{Identity: consensusparse.Fingerprint{byte(i + 1)}}
			filler.SampledOn = guardsample.At(t.Now())
			guards = append(guards, filler)
		}
		state.SetGuards(context, guards)
	}
	path := dir.file(fetchName)
	if err := os.Mkdir(path, 0o700); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir.path) // which no link of the owner's can lead us out of
	if err != nil {
		return err
	}
	defer root.Close()
	name := filepath.Join(fetchName, torstate.Name)
	if err := root.WriteFile(name, state.Bytes(), 0o600); err != nil {
		return err
	}
	for _, name := range []string{name, fetchName} {
		f, err := root.Open(name)
		if err != nil {
			return err
		}
		if err := errors.Join(atomicfile.OwnLike(f, dir.info), f.Close()); err != nil {
			return err
		}
	}
	return nil
}

// A fetch is the wait for that tor.
type fetch struct {
	*tor
	bootstrap control.Bootstrap
	// These are from the last try at a renewal.
	result *Result
	err    error

	stamp         string    // the cache's, at that try
	changed       time.Time // when that was new
	familiesSince time.Time // when families were first all that it lacked
}

// checkReach fails if tor has reached no relay, and our patience is over. Until it has,
// tor reports no later phase (control-spec 5.5, "handshake_done").
func (f *fetch) checkReach(waited time.Duration) error {
	const handshakeDone = 15
	// The wait for families ends by itself.
	if f.Patience > 0 && waited > f.Patience && f.bootstrap.Percent < handshakeDone && !errors.Is(f.err, errFewFamilies) {
		return fmt.Errorf("no relay could be reached in %v", f.Patience)
	}
	return nil
}

// try tries a renewal if it could end otherwise than the last, and reports whether the wait is over.
func (f *fetch) try(now time.Time) bool {
	due := false
	if stamp := f.cacheStamp(); stamp != f.stamp {
		f.stamp, f.changed, due = stamp, now, true
	}
	if errors.Is(f.err, errFewFamilies) {
		f.familiesSince = cmp.Or(f.familiesSince, now)
		if now.Sub(f.changed) >= familiesStall || now.Sub(f.familiesSince) >= familiesWait {
			f.wantsFamilies, due = false, true
		}
	}
	if due {
		f.result, f.err = f.renew()
	}
	return !IsLack(f.err)
}

// await tries a renewal whenever the cache changes, until one lacks nothing.
func (f *fetch) await(ctx context.Context, controlAddr string) error {
	conn, err := control.Dial(ctx, controlAddr, control.Config{})
	if err != nil {
		return err
	}
	defer conn.Close()
	poll, retry := time.NewTicker(fetchPoll), time.NewTicker(fetchRetry)
	defer poll.Stop()
	defer retry.Stop()
	for start := time.Now(); ; {
		enough, err := conn.GetInfo(ctx, "status/enough-dir-info")
		if err != nil {
			return err
		}
		b, err := conn.Bootstrap(ctx)
		if err != nil {
			return err
		}
		f.bootstrap = b
		if f.OnFetch != nil {
			f.OnFetch(b)
		}
		if f.try(time.Now()) {
			return nil
		}
		if enough == "1" && !errors.Is(f.err, selector.ErrFewDescriptors) {
			return errors.New("tor has a consensus that is not in its cache (is the disk full?)")
		}
		if err := f.checkReach(time.Since(start)); err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-poll.C:
		case <-retry.C:
			if err := conn.Signal(ctx, "RELOAD"); err != nil {
				return err
			}
		}
	}
}

// cacheStamp returns a text that changes when the cached documents do.
func (t *tor) cacheStamp() (stamp string) {
	entries, _ := os.ReadDir(t.cacheDir) // a renewal reports a failure
	for _, e := range entries {
		if info, err := e.Info(); err == nil && strings.HasPrefix(e.Name(), "cached-") {
			stamp += fmt.Sprintln(e.Name(), info.Size(), info.ModTime())
		}
	}
	return stamp
}

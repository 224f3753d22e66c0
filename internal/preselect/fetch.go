package preselect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

const (
	fetchPoll = 100 * time.Millisecond
	// fetchRetry is how often tor is told to forget its failed downloads, whose
	// waits would grow to hours.
	fetchRetry = 30 * time.Second
)

// services are the options that would have a tor do more than fetch.
var services = []string{
	"SocksPort", "__SocksPort", "DNSPort", "TransPort", "NATDPort", "HTTPTunnelPort", "MetricsPort",
	"ControlPort", "ControlSocket", "ORPort", "DirPort", "ExtORPort", "HiddenServiceDir", "PidFile",
	"BridgeRelay", "ServerTransportPlugin", "ServerTransportListenAddr",
}

// fetch runs a tor that can carry no stream, until its cache will do. That tor
// shares only the cache: the guards that it draws end with its copy of the state.
func (s *source) fetch(ctx context.Context, state []byte, lack error) (*selector.Table, error) {
	if s.Options.Get("DisableNetwork") == "1" {
		return nil, fmt.Errorf("%w, and DisableNetwork keeps tor from fetching more", lack)
	}
	cacheDir, err := filepath.Abs(s.cacheDir)
	if err != nil {
		return nil, err
	}
	cfg := s.Tor
	cfg.DataDir, cfg.Clear = filepath.Join(cfg.DataDir, "waterfill-fetch"), services
	cfg.Args = []string{"SocksPort", "0", "CacheDirectory", cacheDir, "__DisablePredictedCircuits", "1", "DormantCanceledByStartup", "1", "DormantOnFirstStartup", "0"}
	overridden := slices.Concat(services, cfg.Args)
	for option := range slices.Chunk(s.Tor.Args, 2) {
		name := strings.ToLower(strings.TrimLeft(option[0], "-+"))
		if !strings.HasPrefix(name, "hiddenservice") && !slices.ContainsFunc(overridden, func(o string) bool { return strings.EqualFold(o, name) }) {
			cfg.Args = append(cfg.Args, option...)
		}
	}
	defer os.RemoveAll(cfg.DataDir)
	if err := errors.Join(os.MkdirAll(cfg.DataDir, 0o700), os.WriteFile(filepath.Join(cfg.DataDir, torstate.Name), state, 0o600)); err != nil {
		return nil, err
	}
	tor, err := torproc.Start(ctx, cfg)
	if err != nil {
		return nil, err
	}
	defer tor.Stop()
	table, lack, err := s.await(ctx, tor.ControlAddr(), lack)
	if err != nil {
		return nil, fmt.Errorf("waiting for tor to bootstrap: %w: %w", cmp.Or(context.Cause(ctx), tor.Err(), err), s.bootstrap.Explain(lack))
	}
	return table, lack
}

// await weighs the cache whenever it changes, until the result is not a lack. Its
// own failure comes last.
func (s *source) await(ctx context.Context, controlAddr string, lack error) (table *selector.Table, _, err error) {
	conn, err := control.Dial(ctx, controlAddr, control.Config{})
	if err != nil {
		return nil, lack, err
	}
	defer conn.Close()
	poll, retry := time.NewTicker(fetchPoll), time.NewTicker(fetchRetry)
	defer poll.Stop()
	defer retry.Stop()
	for seen := ""; err == nil; {
		var enough string
		if enough, err = conn.GetInfo(ctx, "status/enough-dir-info"); err != nil {
			break
		}
		var b control.Bootstrap
		if b, err = conn.Bootstrap(ctx); err != nil {
			break
		}
		if s.bootstrap = b; s.OnFetch != nil {
			s.OnFetch(b)
		}
		if now := s.cacheStamp(); now != seen {
			if table, lack = s.weigh(); !isLack(lack) {
				return table, lack, nil
			}
			seen = now
		}
		if enough == "1" && !errors.Is(lack, selector.ErrFewDescriptors) {
			return nil, lack, errors.New("tor has a consensus that is not in its cache (is the disk full?)")
		}
		select {
		case <-ctx.Done():
		case <-poll.C:
		case <-retry.C:
			err = conn.Signal(ctx, "RELOAD")
		}
	}
	return nil, lack, err
}

// cacheStamp returns a text that changes when the cached documents do.
func (s *source) cacheStamp() (stamp string) {
	entries, _ := os.ReadDir(s.cacheDir) // weigh reports a failure
	for _, e := range entries {
		if info, err := e.Info(); err == nil && strings.HasPrefix(e.Name(), "cached-") {
			stamp += fmt.Sprintln(e.Name(), info.Size(), info.ModTime())
		}
	}
	return stamp
}

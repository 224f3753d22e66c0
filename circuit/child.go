package circuit

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
)

// A child is the tor of a Manager that started one. One goroutine uses it.
type child struct {
	config torproc.Config
	// stop ends the process, without that ending the Manager.
	stop func()
}

// prepareChild decides how tor will be run.
func (m *Manager) prepareChild() error {
	o := &m.opts
	c := &child{config: o.torConfig(filepath.Join(o.stateDir, "tor")), stop: func() {}}
	removeData := func() {}
	if o.stateDir == "" {
		dir, err := os.MkdirTemp("", "waterfill-tor-")
		if err != nil {
			return err
		}
		c.config.DataDir, removeData = dir, func() { os.RemoveAll(dir) }
	}
	if !o.guardsOnly {
		// On the command line these hold from the start, and through a reload.
		c.config.Args = append(c.config.Args, optLeaveStreams, "1", optNoPrediction, "1")
	}
	if !o.namesSocksPort() {
		c.config.Args = append(c.config.Args, "+SocksPort", "auto")
	}
	m.child, m.lease.ownTor, m.sharer.ownTor = c, true, true
	m.cleanup = func() {
		c.stop()
		removeData()
	}
	return os.MkdirAll(c.config.DataDir, 0o700)
}

var socksPortLine = regexp.MustCompile(`(?im)^\s*[-+/]*(__)?SocksPort\b`)

// namesSocksPort reports whether the user chose a SocksPort. If not, tor would
// take 9050, which the system's tor is likely to hold.
func (o *options) namesSocksPort() bool {
	torrc, _ := os.ReadFile(o.torrc) // tor reports a file that cannot be read
	return socksPortLine.Match(torrc) || socksPortLine.MatchString(strings.Join(o.torArgs, "\n"))
}

// launch gives tor its guards, and starts it.
func (m *Manager) launch(ctx context.Context) error {
	if err := m.giveGuards(ctx); err != nil {
		return err
	}
	tor, err := torproc.Start(ctx, m.child.config)
	if err != nil {
		return err
	}
	stopping := make(chan struct{})
	m.controlAddr = tor.ControlAddr()
	m.child.stop = sync.OnceFunc(func() {
		close(stopping)
		tor.Stop()
	})
	go func() {
		<-tor.Done()
		select {
		case <-stopping:
		default:
			m.stop(tor.Err())
		}
	}()
	return nil
}

// giveGuards writes our guards into tor's state.
func (m *Manager) giveGuards(ctx context.Context) error {
	if m.main.lasting() == nil {
		return nil
	}
	r, err := m.preselect(ctx)
	switch _, refused := errors.AsType[*OptionError](err); {
	case err == nil && m.watcher != nil:
		m.log.Info("tor has its guards", "weights", r.Weights.Name, "reason", r.Weights.Reason, "drawn", r.Added)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.watcher.begin(r)
	case refused || ctx.Err() != nil || m.watcher != nil:
		return err
	default:
		m.sharer.notGiven = err // steered paths do not depend on it
	}
	return nil
}

func (m *Manager) preselect(ctx context.Context) (_ *preselect.Result, err error) {
	c := preselect.Config{
		Tor: m.child.config, Selector: m.main.selector, Saved: m.main.lasting().Status(), Fetch: true, Now: m.opts.clock.wall,
		Keep: preselect.KeepOurs, // the directory is ours
	}
	if c.Options, err = torproc.Options(ctx, c.Tor); err != nil {
		return nil, err
	}
	if _, err := parseConfig(c.Options, m.opts.guardsOnly); err != nil {
		return nil, err
	}
	// While tor builds the circuits it is tor that keeps the guards, and the saved ones go stale.
	if m.opts.guardsOnly {
		if file, err := torstate.Load(c.Tor.DataDir); err == nil && len(drawnIn(file)) > 0 {
			c.Saved = nil
		}
	}
	return preselect.Run(ctx, c)
}

// relaunch restarts tor, whose free SocksPort was at socksAddr and stays there.
func (m *Manager) relaunch(socksAddr string) error {
	m.child.stop()
	for option := range slices.Chunk(m.child.config.Args, 2) {
		if rest, auto := strings.CutPrefix(option[1], "auto"); auto && socksAddr != "" && socksPortLine.MatchString(option[0]) {
			option[1] = socksAddr + rest
			break
		}
	}
	return m.launch(m.ctx)
}

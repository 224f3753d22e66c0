package circuit

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torstate"
)

// A child is the tor of a Manager that started one. One goroutine uses it.
type child struct {
	config  torproc.Config
	options control.Options // the user's, as of the last start
	// stop ends the process, without that ending the Manager.
	stop func()
}

// prepareChild decides how tor will be run.
func (m *Manager) prepareChild(ctx context.Context) error {
	o := &m.opts
	options, err := m.readTorrc(ctx)
	if err != nil {
		return err
	}
	for _, name := range torproc.Overruled(options) {
		m.log.urgent.Warn("an option of the torrc is ignored: waterfill runs this tor, and keeps its data in the state directory", "option", name)
	}
	name := "tor"
	if o.steering == steerNothing {
		name = "tor-plain" // it keeps guards of its own
	}
	c := &child{config: o.torConfig(filepath.Join(o.stateDir, name)), options: options, stop: func() {}}
	removeData := func() {}
	if o.stateDir == "" {
		dir, err := os.MkdirTemp("", "waterfill-tor-")
		if err != nil {
			return err
		}
		c.config.DataDir, removeData = dir, func() { os.RemoveAll(dir) }
	}
	if o.steering == steerPaths {
		// On the command line these hold from the start, and through a reload.
		c.config.Args = append(c.config.Args, optLeaveStreams, "1", optNoPrediction, "1")
	}
	if !torproc.NamesSocksPort(options) {
		c.config.Args = append(c.config.Args, "+SocksPort", "auto")
	}
	m.child, m.lease.ownTor, m.sharer.ownTor = c, true, true
	m.cleanup = func() {
		c.stop()
		removeData()
	}
	return os.MkdirAll(c.config.DataDir, 0o700)
}

// readTorrc asks tor what it makes of the user's configuration, and fails if either
// of us could not run by it. Any goroutine may call it.
func (m *Manager) readTorrc(ctx context.Context) (control.Options, error) {
	options, err := torproc.Options(ctx, m.opts.torConfig(m.opts.stateDir))
	if err == nil {
		_, err = parseConfig(options, m.opts.steering)
	}
	return options, err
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
	switch {
	case err == nil && m.watcher != nil:
		m.log.Info("tor has its guards", "weights", r.Weights.Name, "reason", r.Weights.Reason, "drawn", r.Added)
		m.mu.Lock()
		defer m.mu.Unlock()
		m.watcher.begin(r)
	case ctx.Err() != nil || m.watcher != nil:
		return err
	default:
		m.sharer.notGiven = err // steered paths do not depend on it
	}
	return nil
}

func (m *Manager) preselect(ctx context.Context) (*preselect.Result, error) {
	c := preselect.Config{
		Tor: m.child.config, Options: m.child.options, Selector: m.main.selector, Saved: m.main.lasting().Status(), Now: m.opts.clock.wall,
		Keep:  preselect.KeepOurs, // the directory is ours
		Fetch: true,
		OnFetch: func(b control.Bootstrap) {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.outlook.paused = errFetching
			m.pool.health.noteBootstrap(b)
		},
	}
	// While tor builds the circuits it is tor that keeps the guards, and the saved ones go stale.
	if m.watcher != nil {
		if file, err := torstate.Load(c.Tor.DataDir); err == nil && len(drawnIn(file)) > 0 {
			c.Saved = nil
		}
	}
	return preselect.Run(ctx, c)
}

// relaunch restarts tor, whose free SocksPort was at socksAddr and stays there.
func (m *Manager) relaunch(socksAddr string) (err error) {
	m.child.stop()
	if m.child.options, err = m.readTorrc(m.ctx); err != nil {
		return err
	}
	for option := range slices.Chunk(m.child.config.Args, 2) {
		if rest, auto := strings.CutPrefix(option[1], "auto"); auto && socksAddr != "" && strings.EqualFold(strings.TrimLeft(option[0], "-+_"), "SocksPort") {
			option[1] = socksAddr + rest
			break
		}
	}
	return m.launch(m.ctx)
}

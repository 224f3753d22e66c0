package circuit

import (
	"context"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/preselect"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A child is the tor of a Manager that started one. One goroutine uses it.
type child struct {
	config  torproc.Config
	options control.Options // the user's, as of the last start
	// stop ends the process, without that ending the Manager.
	stop func()
}

// A torProgram reads a torrc, and runs by it.
type torProgram interface {
	options(context.Context, torproc.Config) (control.Options, error)
	start(context.Context, torproc.Config) (torProcess, error)
}

// A torProcess is a [torproc.Process].
type torProcess interface {
	ControlAddr() string
	Done() <-chan struct{}
	Err() error
	Stop()
}

type realTor struct{}

func (realTor) options(ctx context.Context, c torproc.Config) (control.Options, error) {
	return torproc.Options(ctx, c)
}

func (realTor) start(ctx context.Context, c torproc.Config) (torProcess, error) {
	return torproc.Start(ctx, c)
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
	if path := torproc.DefaultsBeside(o.torrc); path != "" {
		m.log.urgent.Warn("this tor reads no torrc-defaults; to use the file, %include it at the top of the torrc", "file", path)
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
	m.child, m.lease.ownTor = c, true
	m.cleanup = func() {
		c.stop()
		removeData()
	}
	if err := os.MkdirAll(c.config.DataDir, 0o700); err != nil {
		return err
	}
	return torproc.GiveTo(options.Get("User"), c.config.DataDir)
}

// readTorrc asks tor what it makes of the user's configuration, and fails if either
// of us could not run by it. Any goroutine may call it.
func (m *Manager) readTorrc(ctx context.Context) (control.Options, error) {
	options, err := m.opts.tor.options(ctx, m.opts.torConfig(m.opts.stateDir))
	if err == nil {
		_, err = parseConfig(options, m.opts.steering)
	}
	return options, err
}

// launch gives tor its guards, and starts it.
func (m *Manager) launch(ctx context.Context) error {
	if err := m.steerer.giveGuards(ctx); err != nil {
		return err
	}
	tor, err := m.opts.tor.start(ctx, m.child.config)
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

// preselection says how to write our guards into tor's state.
func (m *Manager) preselection() preselect.Config {
	return preselect.Config{
		Tor: m.child.config, Options: m.child.options, Selector: m.main.selector, Saved: m.main.lasting().Status(),
		Keep: guardsample.KeepOurs, SetAside: true, // the directory is ours
		Now: m.opts.clock.wall, Rand: m.opts.rand,
	}
}

// preselect writes them, once it has fetched any directory that this takes.
func (m *Manager) preselect(ctx context.Context, c preselect.Config) (*preselect.Result, error) {
	c.Fetch = true
	c.OnFetch = func(b control.Bootstrap) {
		m.mu.Lock()
		defer m.mu.Unlock()
		m.outlook.paused = errFetching
		m.pool.health.noteBootstrap(b)
	}
	r, err := preselect.Run(ctx, c)
	if err != nil {
		return nil, err
	}
	for _, text := range r.Warnings {
		m.warnOnce(text)
	}
	return r, nil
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

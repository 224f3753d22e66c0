package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"sync"
	"syscall"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/proxysock"
)

// A daemon is a Manager, with the socket and the signals that reach it even while
// it starts.
type daemon struct {
	voice *voice

	mu      sync.Mutex
	manager *circuit.Manager // nil until tor has been started or joined
	latest  circuit.Status   // stands in for it
}

var errStarting = errors.New("the proxy is still starting")

func (p *daemon) current() (*circuit.Manager, circuit.Status) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.manager, p.latest
}

func (p *daemon) Status(ctx context.Context) circuit.Status {
	m, latest := p.current()
	if m == nil {
		return latest
	}
	return m.Status(ctx)
}

func (p *daemon) NewNym(ctx context.Context) error {
	if m, _ := p.current(); m != nil {
		return m.NewNym(ctx)
	}
	return errStarting
}

func (p *daemon) onProgress(s circuit.Status) {
	p.voice.progress(s)
	p.mu.Lock()
	defer p.mu.Unlock()
	p.latest = s
}

func onlyWaiting(reason string) circuit.Status {
	return circuit.Status{Waiting: reason, Guards: []circuit.GuardStatus{}, Circuits: []circuit.Circuit{}, Unattached: []circuit.StreamStatus{}, Failures: []circuit.Failure{}}
}

// waitingFor stands in for the progress of a step that reports none, until it is done.
func (p *daemon) waitingFor(reason string) (done func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var reminding sync.WaitGroup
	reminding.Go(func() {
		for tick := time.Tick(time.Second); ctx.Err() == nil; {
			p.onProgress(onlyWaiting(reason))
			select {
			case <-tick:
			case <-ctx.Done():
			}
		}
	})
	return func() {
		cancel()
		reminding.Wait()
	}
}

// run serves until the command's context ends, or the Manager that connect gives stops.
func (p *daemon) run(cmd *cobra.Command, stateDir string, connect func() (*circuit.Manager, error)) error {
	ctx := cmd.Context()
	p.onProgress(onlyWaiting(errStarting.Error()))
	defer p.catchSignals(ctx)()
	stopServing, socketErr := proxysock.Serve(stateDir, p)
	if socketErr == nil {
		defer stopServing()
	}
	m, err := connect()
	if err != nil {
		return err // which names whatever is wrong with the directory, too
	}
	if socketErr != nil {
		cli.Warnf(cmd, `"status" and "new-identity" cannot reach this proxy: %v`, socketErr)
	}
	p.mu.Lock()
	p.manager = m
	p.mu.Unlock()
	if err = p.awaitCircuit(ctx, m); err == nil {
		p.announce(cmd, m.SocksAddr())
		err = p.watch(ctx, m)
	}
	p.notify("STOPPING=1")
	if ctx.Err() != nil {
		err = nil // a terminal sends Ctrl-C to tor too
	}
	return errors.Join(err, m.Close())
}

// announce tells the user and systemd that streams can go.
func (p *daemon) announce(cmd *cobra.Command, addr string) {
	switch {
	case addr == "":
		cli.Warnf(cmd, "tor has no SocksPort open")
	case p.voice.json == nil:
		fmt.Fprintln(cmd.OutOrStdout(), readyOn, addr)
	}
	if p.voice.json != nil {
		p.voice.say(slog.LevelInfo, readyOn+" "+cmp.Or(addr, "no SocksPort"), eventReady.field(), slog.String("address", addr))
	}
	p.voice.endStart()
	p.notify("READY=1", "STATUS=ready")
}

const readyOn = "SOCKS proxy ready on"

// awaitCircuit waits until a stream could go. A cached directory is no proof of that.
func (p *daemon) awaitCircuit(ctx context.Context, m *circuit.Manager) error {
	directory := make(chan error, 1)
	go func() { directory <- m.Ready(ctx) }() // it ends with the Manager, at the latest
	for start := time.Now(); ; {
		asking, cancel := context.WithTimeout(ctx, firstReminder)
		status := m.Status(asking)
		cancel()
		if p.voice.progress(status); status.Ready {
			return nil
		}
		select {
		case err := <-directory:
			if err != nil {
				return err
			}
		case <-m.Done():
			return m.Err()
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(20*time.Millisecond+time.Since(start)/20, 2*time.Second)):
		}
	}
}

// catchSignals reloads on SIGHUP. It also keeps a closed terminal or pipe from
// ending the proxy unheard, which would leave a joined tor holding every stream.
func (p *daemon) catchSignals(ctx context.Context) (stop func()) {
	hangUps, brokenPipes := make(chan os.Signal, 1), make(chan os.Signal, 1)
	signal.Notify(hangUps, syscall.SIGHUP)
	signal.Notify(brokenPipes, syscall.SIGPIPE)
	go func() {
		for range hangUps {
			err := errStarting
			if m, _ := p.current(); m != nil {
				err = m.Reload(ctx)
			}
			if err != nil {
				p.voice.say(slog.LevelWarn, "not reloading: "+err.Error())
			} else {
				p.voice.say(slog.LevelInfo, "tor is reloading its configuration")
			}
		}
	}()
	return func() {
		signal.Stop(hangUps)
		signal.Stop(brokenPipes)
		close(hangUps)
	}
}

package circuit

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
)

// Start runs a tor, steers it from its first stream on, and waits until it is
// ready, as by [Manager.Ready], unless it is configured with DisableNetwork. One of
// [StateDir] and [Guards] is required. The context bounds only the call.
//
// Unless [Torrc] or [TorOption] says otherwise, tor joins the public network
// and listens on a free port: see [Manager.SocksAddr]. It ends with the Manager
// or with this process, and if it ends first, the Manager stops.
//
// Tor's own circuits get the Manager's guards, as by [Preselect]. With
// [GuardsOnly], that is all the steering.
func Start(ctx context.Context, sel selector.Selector, opts ...Option) (*Manager, error) {
	o := collect(opts)
	if o.steering == steerGuards && (o.stateDir == "" || o.guards != nil) {
		return nil, errors.New("circuit: GuardsOnly keeps the guards in tor's own state, so it needs StateDir, and cannot take Guards")
	}
	m, err := newManager(sel, o)
	if err != nil {
		return nil, err
	}
	if o.onProgress != nil {
		defer m.reportProgress(o.onProgress)()
	}
	if err = m.prepareChild(ctx); err == nil {
		err = m.launch(ctx)
	}
	if err != nil {
		if ctx.Err() != nil {
			err = withReason(err, ErrNotReady)
		}
		m.stop(err)
		return nil, errors.Join(err, m.release())
	}
	if err := m.start(ctx, m.controlAddr); err != nil {
		return nil, err
	}
	if err := m.awaitDirectory(ctx, func() bool { return m.ready() || m.outlook.config.offline }); err != nil {
		if m.Close(); ctx.Err() != nil {
			err = fmt.Errorf("waiting for tor to bootstrap: %w", err)
		}
		return nil, err
	}
	return m, nil
}

// AttachVia is [Attach] for a tor on this machine that has no control port,
// only a private connection to its owner, as bine's embedded tor does. It calls
// send once, with a command that opens a port on loopback behind tor's cookie;
// send must pass it to tor and return tor's refusal, if any. Close shuts the
// port again.
func AttachVia(ctx context.Context, send func(command string) error, sel selector.Selector, opts ...Option) (*Manager, error) {
	m, err := newJoiner(sel, opts)
	if err != nil {
		return nil, err
	}
	addr, err := m.openControlPort(send)
	if err != nil {
		err = fmt.Errorf("opening a control port: %w", err)
		m.stop(err)
		return nil, errors.Join(err, m.release())
	}
	if err := m.start(ctx, addr); err != nil {
		return nil, err
	}
	return m, nil
}

func (m *Manager) openControlPort(send func(string) error) (string, error) {
	dir, err := os.MkdirTemp("", "waterfill-port-")
	if err != nil {
		return "", err
	}
	m.cleanup = func() { os.RemoveAll(dir) }
	file := filepath.Join(dir, "port")
	if err := send("SETCONF CookieAuthentication=1 ControlPort=127.0.0.1:auto ControlPortWriteToFile=" + control.Quote(file)); err != nil {
		return "", err
	}
	m.lease.ownPort = true
	return torproc.ReadPortFile(file)
}

// Package proxy is the body of "waterfill proxy": see [Command].
package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/baseline"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// DefaultListen is clear of the ports of the system's tor and of Tor Browser.
const DefaultListen = "127.0.0.1:9250"

// A Command runs a steered tor, or steers a running one. Its fields are the flags.
type Command struct {
	Schemes                  *cli.Schemes
	Steering                 Steering
	LogFormat                LogFormat
	StateDir, Listen, Torrc  string
	Binary                   string
	Control, PasswordFile    string
	Verbose, LogDestinations bool
}

// Steering is the value of --steer.
type Steering string

// What a scheme may choose.
const (
	Paths  Steering = "paths"
	Guards Steering = "guards"
)

// LogFormat is the value of --log-format.
type LogFormat string

// The forms of the log.
const (
	Text LogFormat = "text"
	JSON LogFormat = "json"
)

// Run serves until it is interrupted.
func (c *Command) Run(cmd *cobra.Command, _ []string) error {
	p := &daemon{voice: newVoice(cmd.ErrOrStderr(), c.LogFormat, c.Verbose)}
	cmd.SetErr(p.voice)
	err := c.serve(cmd, p)
	if err == nil || errors.Is(err, context.Canceled) {
		return nil // Ctrl-C is how a proxy ends
	}
	if _, misused := errors.AsType[cli.UsageError](err); misused {
		return err
	}
	err = p.voice.unsaid(err)
	if c.LogFormat == JSON {
		p.voice.say(slog.LevelError, err.Error(), eventFailed.field())
		return cli.ErrReported
	}
	return err
}

func (c *Command) serve(cmd *cobra.Command, p *daemon) error {
	scheme, err := c.Schemes.One()
	switch {
	case err != nil:
		return err
	case c.StateDir == "":
		return cli.ErrNoStateDir
	case c.PasswordFile != "" && c.Control == "":
		return cli.Usagef("--password-file has no effect without --control")
	case scheme.Scheme == nil && c.Control != "":
		return cli.Usagef("--selector tor leaves a running tor as it is: use its SocksPort directly")
	case c.Steering == Guards && c.Control != "":
		return cli.Usagef(`a running tor cannot be given guards: stop it, and use "waterfill preselect"`)
	case c.Steering == Guards && scheme.Scheme == nil:
		return cli.Usagef("--selector tor leaves the guards to tor: --steer guards needs a scheme")
	}
	opts := []circuit.Option{circuit.StateDir(c.StateDir), circuit.Logger(p.voice.logger())}
	if c.LogDestinations {
		opts = append(opts, circuit.LogDestinations())
	}
	sel := abwrs.New() // for the baseline, which never asks it
	switch {
	case scheme.Scheme == nil:
		opts = append(opts, circuit.GuardsOnly(), circuit.Guards(baseline.Guards))
	case c.Steering == Guards:
		sel, opts = c.Schemes.Client(scheme, selector.LocalGuardsWarning), append(opts, circuit.GuardsOnly())
	default:
		sel = c.Schemes.Client(scheme, selector.LocalWarning)
	}
	return p.run(cmd, c.StateDir, func() (*circuit.Manager, error) {
		if c.Control != "" {
			defer p.waitingFor("no answer yet from the control port " + c.Control)()
			return c.join(cmd.Context(), sel, opts)
		}
		return c.start(cmd, sel, append(opts, circuit.TorLog(p.voice.torLog()), circuit.OnProgress(p.onProgress)))
	})
}

func (c *Command) start(cmd *cobra.Command, sel selector.Selector, opts []circuit.Option) (*circuit.Manager, error) {
	listen, err := c.socksPort(cmd)
	if err != nil {
		return nil, err
	}
	if listen != "" {
		opts = append(opts, circuit.TorOption("SocksPort", listen))
	}
	return circuit.Start(cmd.Context(), sel, append(opts, circuit.TorBinary(c.Binary), circuit.Torrc(c.Torrc))...)
}

// socksPort returns the value for tor's command line, or "" to leave it to the torrc.
func (c *Command) socksPort(cmd *cobra.Command) (string, error) {
	switch {
	case strings.HasPrefix(c.Listen, ":"):
		return "127.0.0.1" + c.Listen, nil // not every address, as in Go: that would be an open proxy
	case strings.HasPrefix(c.Listen, "/"):
		return "unix:" + control.Quote(c.Listen), nil
	case c.Listen != "" || c.Torrc == "":
		return cmp.Or(c.Listen, DefaultListen), nil
	}
	options, err := torproc.Options(cmd.Context(), torproc.Config{Binary: c.Binary, TorrcFile: c.Torrc})
	if err != nil || torproc.NamesSocksPort(options) {
		return "", err
	}
	// Several proxies may run side by side, each with a torrc that names no port.
	l, err := net.Listen("tcp", DefaultListen)
	if err != nil {
		cli.Warnf(cmd, "%s is taken, so tor will choose a free port; --listen names one", DefaultListen)
		return "auto", nil //nolint:nilerr // the warning tells of it
	}
	return DefaultListen, l.Close()
}

func (c *Command) join(ctx context.Context, sel selector.Selector, opts []circuit.Option) (*circuit.Manager, error) {
	if c.PasswordFile != "" {
		password, err := readPassword(c.PasswordFile)
		if err != nil {
			return nil, fmt.Errorf("--password-file: %w", err)
		}
		opts = append(opts, circuit.Password(password))
	}
	m, err := circuit.Attach(ctx, c.Control, sel, opts...)
	if errors.Is(err, control.ErrNoPassword) {
		err = fmt.Errorf("%w; put it in a file, and name that with --password-file", err)
	}
	return m, err
}

func readPassword(path string) (string, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		return "", err
	}
	password := strings.TrimRight(strings.TrimPrefix(string(text), "\uFEFF"), "\r\n")
	switch {
	case password == "":
		return "", fmt.Errorf("%s is empty", path)
	case strings.Contains(password, "\x00"):
		return "", fmt.Errorf("%s has NUL bytes, as UTF-16 does; save it as UTF-8", path)
	}
	return password, nil
}

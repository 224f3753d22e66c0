package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/internal/baseline"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

func init() { commands = append(commands, newProxyCommand) }

// defaultListen is clear of the ports of the system's tor and of Tor Browser.
const defaultListen = "127.0.0.1:9250"

type proxyFlags struct {
	schemes                  *schemeFlags
	steering                 steering
	stateDir, listen, torrc  string
	binary                   string
	control, passwordFile    string
	verbose, logDestinations bool
}

// steering is the value of --steer.
type steering string

const steerPaths, steerGuards steering = "paths", "guards"

func (s *steering) String() string { return string(*s) }
func (s *steering) Type() string   { return "string" }

func (s *steering) Set(value string) error {
	if *s = steering(value); *s != steerPaths && *s != steerGuards {
		return errors.New("want paths or guards")
	}
	return nil
}

func newProxyCommand() *cobra.Command {
	f := proxyFlags{steering: steerPaths}
	cmd := &cobra.Command{
		Use:   "proxy",
		Short: "Run a SOCKS proxy into Tor, on paths that a scheme chooses",
		Long: `Start a tor, or with --control join a running one, and choose the path of every
stream on its SocksPort. Onion services keep tor's own paths. The address to
give to applications is printed once a circuit has been built. "waterfill status"
shows what the proxy is doing, and SIGHUP has tor read its torrc again.

With --steer guards the scheme chooses only the guards, and tor builds its own
circuits. That is most of Waterfilling's gain, on circuits that have conflux and
look like any other tor's. Tor is restarted when its guards run out, about every
four months.

The path options of the torrc hold. One that cannot be honoured stops the proxy.
On Ctrl-C a tor that was started ends, and one that was joined gets its settings
back. After any other end, a joined tor holds new streams back.`,
		Example: `  waterfill proxy --selector wf
  curl --proxy socks5h://` + defaultListen + ` https://example.org/

  waterfill proxy --selector wf --steer guards
  waterfill proxy --control unix:/run/tor/control`,
		Args: cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error { return f.run(cmd) },
	}
	f.schemes = addSchemeFlag(cmd, "auto", schemeChoice{name: "tor", summary: "leave paths to tor, as a baseline"})
	flags := cmd.Flags()
	flags.Var(&f.steering, "steer", "`what` the scheme chooses: paths, or only the guards")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("steer", cobra.FixedCompletions([]cobra.Completion{string(steerPaths), string(steerGuards)}, cobra.ShellCompDirectiveNoFileComp)))
	flags.StringVar(&f.stateDir, "state-dir", defaultStateDir(), "the `directory` for guards and tor's data")
	flags.StringVar(&f.listen, "listen", "", "the SocksPort: `host:port`, a port on loopback, unix:/path or auto (default: the torrc's, or else "+defaultListen+")")
	flags.StringVar(&f.torrc, "torrc", "", "tor's configuration `file` (default: none)")
	flags.StringVar(&f.binary, "tor", "", "the tor `program` (default: from PATH)")
	flags.StringVar(&f.control, "control", "", "join the tor with this control port: `host:port`, a port on loopback, or unix:/path")
	flags.StringVar(&f.passwordFile, "password-file", "", "a `file` with the control password (default: use tor's cookie)")
	flags.BoolVarP(&f.verbose, "verbose", "v", false, "log every path, and all of tor's notices")
	flags.BoolVar(&f.logDestinations, "log-destinations", false, "name destinations in the log")
	for _, name := range []string{"listen", "torrc", "tor"} {
		cmd.MarkFlagsMutuallyExclusive("control", name)
	}
	return cmd
}

func (f *proxyFlags) run(cmd *cobra.Command) error {
	scheme, err := f.schemes.one()
	switch {
	case err != nil:
		return err
	case f.stateDir == "":
		return errNoStateDir
	case f.passwordFile != "" && f.control == "":
		return usageError{errors.New("--password-file has no effect without --control")}
	case scheme.Scheme == nil && f.control != "":
		return usageError{errors.New("--selector tor leaves a running tor as it is: use its SocksPort directly")}
	case f.steering == steerGuards && f.control != "":
		return usageError{errors.New(`a running tor cannot be given guards: stop it, and use "waterfill preselect"`)}
	case f.steering == steerGuards && scheme.Scheme == nil:
		return usageError{errors.New("--selector tor leaves the guards to tor: --steer guards needs a scheme")}
	}
	p := &daemon{voice: &voice{out: cmd.ErrOrStderr(), verbose: f.verbose}}
	cmd.SetErr(p.voice)
	opts := []circuit.Option{circuit.StateDir(f.stateDir), circuit.Logger(p.voice.logger())}
	if f.logDestinations {
		opts = append(opts, circuit.LogDestinations())
	}
	sel := abwrs.New() // for the baseline, which never asks it
	if scheme.Scheme == nil {
		opts = append(opts, circuit.GuardsOnly(), circuit.Guards(baseline.Guards))
	} else if sel = f.schemes.client(scheme, f.steering); f.steering == steerGuards {
		opts = append(opts, circuit.GuardsOnly())
	}
	err = p.run(cmd, f.stateDir, func() (*circuit.Manager, error) {
		if f.control != "" {
			defer p.waitingFor("no answer yet from the control port " + f.control)()
			return f.join(cmd.Context(), sel, opts)
		}
		return f.start(cmd, sel, append(opts, circuit.TorLog(p.voice.torLog()), circuit.OnProgress(p.onProgress)))
	})
	if err == nil || errors.Is(err, context.Canceled) {
		return nil // Ctrl-C is how a proxy ends
	}
	return p.voice.unsaid(err)
}

func (f *proxyFlags) start(cmd *cobra.Command, sel selector.Selector, opts []circuit.Option) (*circuit.Manager, error) {
	listen, err := f.socksPort(cmd)
	if err != nil {
		return nil, err
	}
	if listen != "" {
		opts = append(opts, circuit.TorOption("SocksPort", listen))
	}
	return circuit.Start(cmd.Context(), sel, append(opts, circuit.TorBinary(f.binary), circuit.Torrc(f.torrc))...)
}

// socksPort returns the value for tor's command line, or "" to leave it to the torrc.
func (f *proxyFlags) socksPort(cmd *cobra.Command) (string, error) {
	switch {
	case strings.HasPrefix(f.listen, ":"):
		return "127.0.0.1" + f.listen, nil // not every address, as in Go: that would be an open proxy
	case strings.HasPrefix(f.listen, "/"):
		return "unix:" + control.Quote(f.listen), nil
	case f.listen != "" || f.torrc == "":
		return cmp.Or(f.listen, defaultListen), nil
	}
	options, err := torproc.Options(cmd.Context(), torproc.Config{Binary: f.binary, TorrcFile: f.torrc})
	if err != nil || torproc.NamesSocksPort(options) {
		return "", err
	}
	// Several proxies may run side by side, each with a torrc that names no port.
	l, err := net.Listen("tcp", defaultListen)
	if err != nil {
		warnf(cmd, "%s is taken, so tor will choose a free port; --listen names one", defaultListen)
		return "auto", nil //nolint:nilerr // the warning tells of it
	}
	return defaultListen, l.Close()
}

func (f *proxyFlags) join(ctx context.Context, sel selector.Selector, opts []circuit.Option) (*circuit.Manager, error) {
	if f.passwordFile != "" {
		password, err := readPassword(f.passwordFile)
		if err != nil {
			return nil, fmt.Errorf("--password-file: %w", err)
		}
		opts = append(opts, circuit.Password(password))
	}
	m, err := circuit.Attach(ctx, f.control, sel, opts...)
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

package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/selector"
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
give to applications is printed once tor is ready.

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
		RunE: func(cmd *cobra.Command, _ []string) error {
			err := f.run(cmd)
			if errors.Is(err, context.Canceled) {
				return nil // Ctrl-C is how a proxy ends
			}
			return err
		},
	}
	f.schemes = addSchemeFlag(cmd, "auto", schemeChoice{name: "tor", summary: "leave paths to tor, as a baseline"})
	flags := cmd.Flags()
	flags.Var(&f.steering, "steer", "`what` the scheme chooses: paths, or only the guards")
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("steer", cobra.FixedCompletions([]cobra.Completion{string(steerPaths), string(steerGuards)}, cobra.ShellCompDirectiveNoFileComp)))
	flags.StringVar(&f.stateDir, "state-dir", defaultStateDir(), "the `directory` for guards and tor's data")
	flags.StringVar(&f.listen, "listen", "", "the SocksPort: `host:port`, unix:/path or auto (default: the torrc's, or without one "+defaultListen+")")
	flags.StringVar(&f.torrc, "torrc", "", "tor's configuration `file` (default: none)")
	flags.StringVar(&f.binary, "tor", "", "the tor `program` (default: from PATH)")
	flags.StringVar(&f.control, "control", "", "join the tor with this control port: `host:port` or unix:/path")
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
	if f.torrc == "" {
		f.listen = cmp.Or(f.listen, defaultListen)
	}
	if scheme.Scheme == nil {
		return f.runPlain(cmd)
	}
	m, err := f.steer(cmd, f.schemes.client(scheme, f.steering))
	if err != nil {
		return err
	}
	announceProxy(cmd, m.SocksAddr())
	select {
	case <-cmd.Context().Done():
		return m.Close()
	case <-m.Done():
		if cmd.Context().Err() != nil {
			return m.Close() // a terminal sends Ctrl-C to tor too
		}
		return errors.Join(m.Err(), m.Close())
	}
}

// steer starts or joins a tor, and waits until it is ready.
func (f *proxyFlags) steer(cmd *cobra.Command, sel selector.Selector) (*circuit.Manager, error) {
	ctx, level := cmd.Context(), slog.LevelInfo
	if f.verbose {
		level = slog.LevelDebug
	}
	log := slog.New(slog.NewTextHandler(cmd.ErrOrStderr(), &slog.HandlerOptions{Level: level}))
	opts := []circuit.Option{circuit.StateDir(f.stateDir), circuit.Logger(log)}
	if f.logDestinations {
		opts = append(opts, circuit.LogDestinations())
	}
	if f.control == "" {
		opts = append(opts, circuit.TorBinary(f.binary), circuit.Torrc(f.torrc), circuit.TorLog(f.torLog(cmd)))
		if f.listen != "" {
			opts = append(opts, circuit.TorOption("SocksPort", f.listen))
		}
		if f.steering == steerGuards {
			opts = append(opts, circuit.GuardsOnly())
		}
		return circuit.Start(ctx, sel, opts...)
	}
	if f.passwordFile != "" {
		password, err := os.ReadFile(f.passwordFile)
		if err != nil {
			return nil, err
		}
		opts = append(opts, circuit.Password(strings.TrimRight(string(password), "\r\n")))
	}
	m, err := circuit.Attach(ctx, f.control, sel, opts...)
	if err != nil {
		return nil, err
	}
	log.Info("joined tor; waiting for its directory")
	if err := m.Ready(ctx); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

// runPlain runs a tor that chooses its own paths.
func (f *proxyFlags) runPlain(cmd *cobra.Command) error {
	ctx := cmd.Context()
	// Its own directory, as it keeps guards of its own.
	cfg := torproc.Config{Binary: f.binary, TorrcFile: f.torrc, DataDir: filepath.Join(f.stateDir, "tor-plain"), Log: f.torLog(cmd)}
	if f.listen != "" {
		cfg.Args = []string{"SocksPort", f.listen}
	}
	tor, err := torproc.Start(ctx, cfg)
	if err != nil {
		return err
	}
	defer tor.Stop()
	addr, err := awaitPlainTor(ctx, tor.ControlAddr())
	if err != nil {
		return cmp.Or(tor.Err(), err)
	}
	announceProxy(cmd, addr)
	select {
	case <-ctx.Done():
	case <-tor.Done():
	}
	return cmp.Or(ctx.Err(), tor.Err())
}

// awaitPlainTor waits until tor can build circuits, and returns its SocksPort.
func awaitPlainTor(ctx context.Context, controlAddr string) (string, error) {
	news := make(chan struct{}, 1)
	conn, err := control.Dial(ctx, controlAddr, control.Config{OnEvent: func(control.Event) {
		select {
		case news <- struct{}{}:
		default:
		}
	}})
	if err != nil {
		return "", err
	}
	defer conn.Close()
	if err := conn.SetEvents(ctx, control.EventStatusClient); err != nil {
		return "", err
	}
	// A tor that was saved as dormant fetches nothing until it is used.
	if err := conn.Signal(ctx, "ACTIVE"); err != nil {
		return "", err
	}
	for {
		enough, err := conn.GetInfo(ctx, "status/enough-dir-info")
		if err != nil {
			return "", err
		}
		if enough == "1" {
			addrs, err := conn.Listeners(ctx, "socks")
			return append(addrs, "")[0], err
		}
		select {
		case <-news:
		case <-conn.Done():
		case <-ctx.Done():
			return "", ctx.Err()
		}
	}
}

func announceProxy(cmd *cobra.Command, addr string) {
	if addr == "" {
		warnf(cmd, "tor has no SocksPort open")
		return
	}
	fmt.Fprintln(cmd.OutOrStdout(), "SOCKS proxy ready on", addr)
}

func (f *proxyFlags) torLog(cmd *cobra.Command) io.Writer {
	return torNews{cmd.ErrOrStderr(), f.verbose}
}

// torNews passes on tor's progress and warnings. It is given whole lines.
type torNews struct {
	w   io.Writer
	all bool
}

func (t torNews) Write(line []byte) (int, error) {
	s := string(line)
	if t.all || strings.Contains(s, "] Bootstrapped ") || strings.Contains(s, " [warn] ") || strings.Contains(s, " [err] ") {
		fmt.Fprint(t.w, "tor: ", s)
	}
	return len(line), nil
}

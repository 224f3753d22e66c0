// Package torproc runs one tor process. Call [Start], and [Process.Stop] when
// done. The process also ends when ours does, however that happens: at once on
// Linux and FreeBSD, and within 15 seconds elsewhere.
package torproc

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"
)

// ErrNotInstalled means that there is no tor program to run.
var ErrNotInstalled = errors.New(`tor is not installed or not in PATH (on Debian: "apt install tor")`)

// Config describes a tor process. It reads no torrc files but those named here.
type Config struct {
	// Binary is the program to run; the default is tor, from PATH.
	Binary string
	// DataDir is tor's data directory. It is required, and created if missing.
	DataDir string
	// TorrcFile names a torrc, which tor reads again on each reload. It is optional.
	TorrcFile string
	// DefaultsFile names a torrc-defaults, which the torrc outranks. It is optional.
	DefaultsFile string
	// Args are options as name, value, name, value. They outrank the torrc
	// and survive a reload.
	Args []string
	// Clear names options whose values in the torrc are ignored.
	Clear []string
	// ControlAddr is the host:port of a control port to open beside any in
	// the torrc. The default is a free port on 127.0.0.1. It takes a cookie.
	ControlAddr string
	// Log, if set, receives tor's log, one whole line to a Write. If it falls
	// far behind, lines are dropped.
	Log io.Writer
}

// A Process is a tor that was started by [Start]. It is safe for concurrent use.
type Process struct {
	cmd     *exec.Cmd
	log     *logTail
	control string
	done    chan struct{}
	err     error // set before done is closed
}

// Find returns the path of the tor program, or [ErrNotInstalled].
func Find() (string, error) {
	// Debian's packages put tor in both, and an ordinary PATH may hold neither.
	for _, name := range []string{"tor", "/usr/sbin/tor", "/usr/local/bin/tor"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", ErrNotInstalled
}

// Start runs tor and waits until its control port answers; it does not wait
// for tor to bootstrap. The context bounds only that wait. If tor refuses to
// start, the error quotes its log.
func Start(ctx context.Context, cfg Config) (*Process, error) {
	if err := cfg.complete(); err != nil {
		return nil, err
	}
	args, portFile, err := prepare(cfg)
	if err == nil {
		args, err = KeepPrivate(ctx, cfg.Binary, args)
	}
	if err != nil {
		return nil, fmt.Errorf("starting tor: %w", err)
	}
	p := &Process{cmd: command(context.WithoutCancel(ctx), cfg.Binary, args...), log: &logTail{copy: cfg.Log}, done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = p.log, p.log
	p.cmd.SysProcAttr = sysProcAttr()
	p.cmd.WaitDelay = 2 * time.Second // a pluggable transport may hold the log's pipe open
	started := make(chan error)
	go p.run(started)
	if err := <-started; err != nil {
		return nil, fmt.Errorf("starting tor: %w", err)
	}
	if p.control, err = p.awaitControl(ctx, cfg.ControlAddr, portFile); err != nil {
		p.Kill()
		return nil, fmt.Errorf("starting tor: %w", err)
	}
	return p, nil
}

// serviceVariables are how systemd talks to a service, which is us and not our tor
// (sd_notify(3), sd_watchdog_enabled(3)). With them, a tor would report in our name.
var serviceVariables = []string{"NOTIFY_SOCKET", "WATCHDOG_USEC", "WATCHDOG_PID"}

// command is how every tor is run.
func command(ctx context.Context, binary string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, binary, args...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(variable string) bool {
		name, _, _ := strings.Cut(variable, "=")
		return slices.Contains(serviceVariables, name)
	})
	return cmd
}

// complete checks cfg, and finds the program.
func (cfg *Config) complete() (err error) {
	switch {
	case len(cfg.Args)%2 != 0:
		return fmt.Errorf("starting tor: option %q has no value", cfg.Args[len(cfg.Args)-1])
	case cfg.Binary == "":
		cfg.Binary, err = Find()
	}
	return err
}

// prepare readies the data directory, and returns tor's arguments and the
// file in which it will name its control port.
func prepare(cfg Config) (args []string, portFile string, err error) {
	if cfg.DataDir == "" {
		return nil, "", errors.New("no data directory given")
	}
	dir, err := filepath.Abs(cfg.DataDir)
	if err != nil {
		return nil, "", err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, "", err
	}
	empty := filepath.Join(dir, "torrc-empty")
	portFile = filepath.Join(dir, "control-port")
	for _, old := range []string{empty, portFile} {
		if err := os.Remove(old); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, "", err
		}
	}
	// With the option User, tor reloads this as another user, who could also put a link in its place.
	f, err := os.OpenFile(empty, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return nil, "", err
	}
	if err := errors.Join(f.Chmod(0o644), f.Close()); err != nil {
		return nil, "", err
	}
	args = []string{"--defaults-torrc", cmp.Or(cfg.DefaultsFile, empty), "-f", cmp.Or(cfg.TorrcFile, empty)}
	for _, name := range cfg.Clear {
		args = append(args, "/"+name)
	}
	return slices.Concat(args, []string{
		"DataDirectory", dir,
		"RunAsDaemon", "0",
		"+Log", "notice stdout",
		"+ControlPort", cmp.Or(cfg.ControlAddr, "127.0.0.1:auto"),
		"ControlPortWriteToFile", portFile,
		"CookieAuthentication", "1",
		"__OwningControllerProcess", strconv.Itoa(os.Getpid()),
	}, cfg.Args), portFile, nil
}

// run starts the process and reaps it.
func (p *Process) run(started chan<- error) {
	// The kernel sends the parent-death signal when the thread that forked
	// ends, not the process. So keep that thread for as long as tor lives.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	err := p.cmd.Start()
	started <- err
	if err != nil {
		return
	}
	_ = p.cmd.Wait() // ProcessState says all that the error would
	p.log.copies.Flush()
	p.err = fmt.Errorf("tor ended (%v)%s", p.cmd.ProcessState, p.log.explanation())
	close(p.done)
}

// awaitControl returns the address of the control port, once it answers. An
// open port is not enough: tor opens it before it has checked everything.
func (p *Process) awaitControl(ctx context.Context, addr, portFile string) (string, error) {
	tick := time.NewTicker(20 * time.Millisecond)
	defer tick.Stop()
	for {
		if listed, err := ReadPortFile(portFile); err == nil && answers(ctx, cmp.Or(addr, listed)) {
			return cmp.Or(addr, listed), nil
		}
		select {
		case <-tick.C:
		case <-p.done:
			return "", p.err
		case <-ctx.Done():
			return "", fmt.Errorf("%w%s", context.Cause(ctx), p.log.explanation())
		}
	}
}

// ReadPortFile returns the first address in a ControlPortWriteToFile, which tor writes atomically.
func ReadPortFile(path string) (string, error) {
	text, err := os.ReadFile(path)
	for line := range strings.Lines(string(text)) {
		if addr, ok := strings.CutPrefix(line, "PORT="); ok {
			return strings.TrimSpace(addr), nil
		}
	}
	return "", cmp.Or(err, errors.New("tor named no port"))
}

func answers(ctx context.Context, addr string) bool {
	conn, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return false
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	if _, err := io.WriteString(conn, "PROTOCOLINFO 1\r\n"); err != nil {
		return false
	}
	line, _ := bufio.NewReader(conn).ReadString('\n')
	return strings.HasPrefix(line, "250")
}

// ControlAddr returns the host:port of the control port.
func (p *Process) ControlAddr() string { return p.control }

// Log returns the last lines of tor's log.
func (p *Process) Log() string { return p.log.String() }

// Done is closed when the process has ended.
func (p *Process) Done() <-chan struct{} { return p.done }

// Err is nil while the process runs. Afterwards it says how the process
// ended, and quotes the log.
func (p *Process) Err() error {
	select {
	case <-p.done:
		return p.err
	default:
		return nil
	}
}

// Signal sends a signal. SIGHUP makes tor reload its torrc.
func (p *Process) Signal(sig os.Signal) error { return p.cmd.Process.Signal(sig) }

// Stop asks tor to save its state and exit, kills it if that takes too long,
// and returns when it has ended. It may be called more than once.
func (p *Process) Stop() {
	if p.Signal(syscall.SIGTERM) == nil { // Windows has no such signal
		select {
		case <-p.done:
		case <-time.After(5 * time.Second):
		}
	}
	p.Kill()
}

// Kill ends the process without warning, and returns when it has ended.
func (p *Process) Kill() {
	_ = p.cmd.Process.Kill() // fails only if the process has ended already
	<-p.done
}

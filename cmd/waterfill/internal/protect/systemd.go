package protect

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/signal"
	"slices"
	"strings"
	"syscall"
)

// An activeState is systemd's word for what a unit is doing.
type activeState string

const (
	active     activeState = "active"
	activating activeState = "activating"
	reloading  activeState = "reloading"
)

// A service is the systemd unit that runs one of Debian's tors.
type service struct {
	machine     Machine
	instance    string
	state       activeState
	commandLine []string
	// confined is set if the unit has another network than we do, or less of it.
	confined bool
}

// confinements are the settings that take a unit off the machine's network (systemd.exec(5),
// systemd.resource-control(5)).
var confinements = []string{"PrivateNetwork", "NetworkNamespacePath", "IPAddressDeny", "RestrictNetworkInterfaces"}

// serviceOf returns nil unless systemd can run a tor.
func (m Machine) serviceOf(ctx context.Context, t Tor) (*service, error) {
	if t.Instance == "" || !exists(m.Root+"/run/systemd/system") { // sd_booted(3)
		return nil, nil
	}
	s := &service{machine: m, instance: t.Instance}
	text, err := systemctl(ctx, "show", "--property=LoadState,ActiveState,ExecStart,"+strings.Join(confinements, ","), s.unit())
	if err != nil {
		return nil, err
	}
	for line := range strings.Lines(text) {
		switch name, value, _ := strings.Cut(strings.TrimSpace(line), "="); {
		case name == "LoadState" && (value == "masked" || value == "not-found"):
			return nil, nil
		case name == "ActiveState":
			s.state = activeState(value)
		case name == "ExecStart": // { path=… ; argv[]=… ; ignore_errors=… }
			_, value, _ = strings.Cut(value, "argv[]=")
			value, _, _ = strings.Cut(value, " ; ignore_errors=")
			s.commandLine = strings.Fields(value)
		case slices.Contains(confinements, name) && value != "" && value != "no" && value != "~": // "~" is "all but none"
			s.confined = true
		}
	}
	return s, nil
}

func (s *service) unit() string { return "tor@" + s.instance + ".service" }

// isActive reports whether there is a service, and tor runs in it or is about to.
func (s *service) isActive() bool {
	return s != nil && (s.state == active || s.state == activating || s.state == reloading)
}

// whileStopped does some work, with tor stopped if systemd runs it. Tor is started
// again even if the work fails or is interrupted.
func (s *service) whileStopped(ctx context.Context, work func() error) error {
	if !s.isActive() {
		return work()
	}
	// The terminal may be one that this tor carries, as an onion service.
	lost := make(chan os.Signal, 1)
	signal.Notify(lost, syscall.SIGHUP, syscall.SIGPIPE)
	defer signal.Stop(lost)
	ctx = context.WithoutCancel(ctx)
	_, err := systemctl(ctx, "stop", s.unit())
	if err == nil {
		err = work()
	}
	_, startErr := systemctl(ctx, "start", s.unit())
	return errors.Join(err, startErr)
}

// restart does nothing to a tor that somebody has just stopped.
func (s *service) restart(ctx context.Context) error {
	_, err := systemctl(ctx, "try-restart", s.unit())
	return err
}

func systemctl(ctx context.Context, args ...string) (string, error) {
	var complaint bytes.Buffer
	cmd := exec.CommandContext(ctx, "systemctl", append([]string{"--no-ask-password"}, args...)...)
	cmd.Stderr = &complaint
	text, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("systemctl %s: %w: %s", strings.Join(args, " "), err, bytes.TrimSpace(complaint.Bytes()))
	}
	return string(text), nil
}

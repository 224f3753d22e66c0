package protect

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A Machine is where tors and units are looked for.
type Machine struct {
	// Root stands before every path of the system's. It is empty but in tests.
	Root string
	// Home returns the home directory of the person who runs the command, or "".
	Home func() string
}

// ThisMachine is the real one.
var ThisMachine = Machine{Home: homeOfCaller}

// homeOfCaller sees through sudo.
func homeOfCaller() string {
	if name := os.Getenv("SUDO_USER"); name != "" && os.Geteuid() == 0 {
		if account, err := user.Lookup(name); err == nil {
			return account.HomeDir
		}
	}
	home, _ := os.UserHomeDir() // without one, there is no Tor Browser to find
	return home
}

// A Tor says how somebody else starts a tor. Its paths are absolute.
type Tor struct {
	// Name is what the user knows it by, and Flags are those of ours that choose it.
	Name  string
	Flags []string

	Binary, Torrc, Defaults string
	// Args are the options on its command line, as name, value, name, value.
	Args []string
	// Dir is the folder that it starts in, if that is known.
	Dir string

	// Instance is set for the tors of Debian's package.
	Instance string
	// Prefs is set for Tor Browser: the file of the browser's own settings.
	Prefs string
}

const (
	// mainInstance is what Debian's units call the tor that reads /etc/tor/torrc.
	mainInstance = "default"
	// instanceMark stands for an instance's name in the defaults that all instances share.
	instanceMark = "@@NAME@@"
)

// instanceName is what tor-instance-create(8) accepts.
var instanceName = regexp.MustCompile(`^[a-zA-Z0-9]+$`)

func (m Machine) debianTor(instance string) (Tor, error) {
	if !instanceName.MatchString(instance) {
		return Tor{}, cli.Usagef("--instance %q: the name of an instance has only letters and digits", instance)
	}
	t := Tor{
		Name: "Debian's tor", Flags: []string{"--instance", instance}, Instance: instance, Dir: "/",
		Binary: m.Root + "/usr/bin/tor", Torrc: m.Root + "/etc/tor/torrc", Defaults: m.Root + "/usr/share/tor/tor-service-defaults-torrc",
	}
	if instance != mainInstance {
		t.Name += ", instance " + instance
		t.Torrc = m.Root + "/etc/tor/instances/" + instance + "/torrc"
		t.Defaults += "-instances"
	}
	for _, path := range []string{t.Binary, t.Defaults, t.Torrc} {
		if _, err := os.Stat(path); err != nil {
			return Tor{}, fmt.Errorf("%s is not there: %w", t.Name, err)
		}
	}
	return t, nil
}

func (m Machine) debianTors() (tors []Tor) {
	names := []string{mainInstance}
	entries, _ := os.ReadDir(m.Root + "/etc/tor/instances") // most machines have none
	for _, e := range entries {
		names = append(names, e.Name())
	}
	for _, name := range names {
		if t, err := m.debianTor(name); err == nil {
			tors = append(tors, t)
		}
	}
	return tors
}

// describedTor returns the tor that reads a torrc. That may be one that we know.
func (m Machine) describedTor(files cli.TorFiles) (t Tor, err error) {
	torrc, err := filepath.Abs(files.Torrc)
	if err != nil {
		return t, err
	}
	t, known := m.knownTor(torrc)
	if !known {
		if _, err := os.Stat(torrc); err != nil {
			return t, err
		}
		t = Tor{Name: "The tor of " + torrc, Flags: []string{"--torrc", torrc}, Torrc: torrc}
		t.Defaults = cmp.Or(torproc.DefaultsBeside(torrc), torproc.DefaultsBeside(m.Root+"/etc/tor/torrc"))
	}
	if files.Defaults != "" {
		if err := t.setFile(&t.Defaults, "--defaults-torrc", files.Defaults); err != nil {
			return t, err
		}
	}
	if files.Binary != "" {
		path, err := exec.LookPath(files.Binary)
		if err != nil {
			return t, fmt.Errorf("--tor: %w", err)
		}
		return t, t.setFile(&t.Binary, "--tor", path)
	}
	if t.Binary == "" {
		t.Binary, err = torproc.Find()
	}
	return t, err
}

// setFile takes one of a tor's files from a flag. With another file than its
// unit names, a tor is no longer the one that systemd runs.
func (t *Tor) setFile(field *string, flag, path string) error {
	path, err := filepath.Abs(path)
	if err != nil {
		return err
	}
	if t.Instance != "" {
		if sameFile(path, *field) {
			return nil
		}
		*t = Tor{Name: "The tor of " + t.Torrc, Flags: []string{"--torrc", t.Torrc}, Binary: t.Binary, Torrc: t.Torrc, Defaults: t.Defaults}
	}
	*field = path
	t.Flags = append(t.Flags, flag, path)
	return nil
}

func (m Machine) knownTor(torrc string) (Tor, bool) {
	tors := m.debianTors()
	for dir := filepath.Dir(torrc); dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if t, ok := browserIn(dir); ok {
			tors = append(tors, t)
		}
	}
	for _, t := range append(tors, m.macBrowsers()...) {
		if t.Torrc == torrc || sameFile(t.Torrc, torrc) {
			return t, true
		}
	}
	return Tor{}, false
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}

func sameFile(a, b string) bool {
	first, err := os.Stat(a)
	if err != nil {
		return false
	}
	second, err := os.Stat(b)
	return err == nil && os.SameFile(first, second)
}

// follow makes a Tor agree with the command line of its unit, which may have been edited.
func (t *Tor) follow(commandLine []string) error {
	if len(commandLine) == 0 || filepath.Base(commandLine[0]) != "tor" {
		return errors.New("it does not run tor directly, so there is no telling how that tor is configured or reaches the network")
	}
	words := slices.DeleteFunc(slices.Clone(commandLine[1:]), func(w string) bool { return w == "--quiet" || w == "--hush" })
	if len(words)%2 != 0 {
		return fmt.Errorf("cannot read tor's arguments %q as options and values; move them into the torrc", words)
	}
	t.Binary = commandLine[0]
	for option := range slices.Chunk(words, 2) {
		switch name, value := option[0], option[1]; {
		case name == "-f" || name == "--torrc-file":
			t.Torrc = value
		case name != "--defaults-torrc":
			t.Args = append(t.Args, strings.TrimPrefix(name, "--"), value)
		case value != "/run/tor-instances/"+t.Instance+".defaults": // which each start makes from t.Defaults
			t.Defaults = value
		}
	}
	return nil
}

package protect

import (
	"context"
	_ "embed" // the units
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/atomicfile"
)

var (
	//go:embed units/tor.conf
	torDropIn string
	//go:embed units/waterfill-protect@.service
	checkService string
	//go:embed units/waterfill-protect@.timer
	checkTimer string
	//go:embed units/time-of-day.conf
	timerDropIn string
)

// These are where the Debian package puts the program, and the templates of the units.
const (
	packagedProgram = "/usr/bin/waterfill"
	packagedTimer   = "/lib/systemd/system/waterfill-protect@.timer"
)

// A unitFile is one that is to be written. Its text is empty if it is a link that systemctl makes.
type unitFile struct{ path, text string }

// unitPaths are all the files that may be added for one tor.
type unitPaths struct{ torDropIn, service, timer, timerDropIn, timerLink string }

func (s *service) timer() string { return "waterfill-protect@" + s.instance + ".timer" }

func (s *service) paths() unitPaths {
	dir := s.machine.Root + "/etc/systemd/system/"
	return unitPaths{
		torDropIn:   dir + s.unit() + ".d/waterfill.conf",
		service:     dir + "waterfill-protect@" + s.instance + ".service",
		timer:       dir + s.timer(),
		timerDropIn: dir + s.timer() + ".d/waterfill.conf",
		timerLink:   dir + "timers.target.wants/" + s.timer(),
	}
}

// plainPath matches a path that means itself in a unit.
var plainPath = regexp.MustCompile(`^[-\w./+]+$`)

// missingUnits returns the files that are not yet as they should be.
func (s *service) missingUnits() (missing []unitFile, err error) {
	program, err := os.Executable()
	if err != nil {
		return nil, err
	}
	err = checkOnlyRootControls(program)
	if err == nil && !plainPath.MatchString(program) {
		err = fmt.Errorf("%q is no path for a unit", program)
	}
	if err != nil {
		return nil, fmt.Errorf("systemd is to run this program as root, but %w; install the package, or copy the program to /usr/local/bin", err)
	}
	p := s.paths()
	wanted := []unitFile{{p.torDropIn, torDropIn}}
	if program != packagedProgram || !exists(s.machine.Root+packagedTimer) || exists(p.service) {
		wanted = append(wanted, unitFile{p.service, checkService}, unitFile{p.timer, checkTimer})
	}
	for _, f := range wanted {
		f.text = strings.ReplaceAll(f.text, packagedProgram, program)
		if old, err := os.ReadFile(f.path); err != nil || string(old) != f.text {
			missing = append(missing, f)
		}
	}
	if !exists(p.timerDropIn) {
		clock := fmt.Sprintf("%02d:%02d", rand.N(24), rand.N(60))
		missing = append(missing, unitFile{p.timerDropIn, strings.ReplaceAll(timerDropIn, "HH:MM", clock)})
	}
	if !exists(p.timerLink) {
		missing = append(missing, unitFile{path: p.timerLink})
	}
	return missing, nil
}

func (s *service) install(ctx context.Context, files []unitFile) error {
	if len(files) == 0 {
		return nil
	}
	for _, f := range files {
		if f.text == "" {
			continue
		}
		if err := os.MkdirAll(filepath.Dir(f.path), 0o755); err != nil {
			return err
		}
		if err := atomicfile.WriteFor(nil, f.path, []byte(f.text), 0o644); err != nil {
			return err
		}
	}
	// Enabling has systemd read all units again.
	_, err := systemctl(ctx, "enable", "--now", s.timer())
	return err
}

// installedUnits returns the files of ours that are there.
func (s *service) installedUnits() []string {
	p := s.paths()
	return slices.DeleteFunc([]string{p.torDropIn, p.service, p.timer, p.timerDropIn, p.timerLink}, func(path string) bool {
		_, err := os.Lstat(path)
		return err != nil
	})
}

func (s *service) uninstall(ctx context.Context, files []string) error {
	// These fail if the units are gone already, or have never failed.
	_, _ = systemctl(ctx, "disable", "--now", s.timer())
	_, _ = systemctl(ctx, "clean", "--what=state", s.timer())
	_, _ = systemctl(ctx, "reset-failed", filepath.Base(s.paths().service))
	for _, path := range files {
		if err := os.Remove(path); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
		if dir := filepath.Dir(path); strings.HasSuffix(dir, ".d") {
			_ = os.Remove(dir) // it stays if it holds somebody else's files
		}
	}
	_, err := systemctl(ctx, "daemon-reload")
	return err
}

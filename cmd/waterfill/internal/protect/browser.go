package protect

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"

	"github.com/waterfill/waterfill/internal/atomicfile"
)

// browserPlaces are the folders below a home directory in which Tor Browser is looked for.
var browserPlaces = []string{
	"*", "Desktop/*", "Downloads/*", "Applications/*", "Apps/*", "opt/*", "bin/*", ".local/opt/*", ".local/share/*",
	".local/share/torbrowser/tbb/*/*", // torbrowser-launcher
	".tb/*",                           // Whonix
}

// browsers returns the tors of the Tor Browsers in the usual places.
func (m Machine) browsers() (tors []Tor) {
	home := m.Home()
	if home == "" {
		return nil
	}
	for _, pattern := range browserPlaces {
		found, _ := fs.Glob(os.DirFS(home), pattern+"/Browser") // the patterns are well formed
		for _, dir := range found {
			t, ok := browserIn(filepath.Join(home, dir))
			if ok && !slices.ContainsFunc(tors, func(other Tor) bool { return sameFile(other.Dir, t.Dir) }) {
				tors = append(tors, t)
			}
		}
	}
	return append(tors, m.macBrowsers()...)
}

// browserIn returns the tor of a Tor Browser for Linux or Windows, given its folder "Browser".
func browserIn(dir string) (Tor, bool) {
	programs, data := filepath.Join(dir, "TorBrowser", "Tor"), filepath.Join(dir, "TorBrowser", "Data")
	binary := firstThere(filepath.Join(programs, "tor"), filepath.Join(programs, "tor.exe"))
	if binary == "" {
		return Tor{}, false
	}
	// Tor Browser 16 moved these files from the data directory to the program's.
	shipped := filepath.Join(data, "Tor")
	if exists(filepath.Join(programs, "torrc-defaults")) {
		shipped = programs
	}
	return browser(dir, binary, shipped, filepath.Join(data, "Tor"), filepath.Join(data, "Browser", "profile.default", "prefs.js")), true
}

func (m Machine) macBrowsers() []Tor {
	app := m.Root + "/Applications/Tor Browser.app/Contents"
	binary := firstThere(app + "/MacOS/Tor/tor")
	if binary == "" || m.Home() == "" {
		return nil
	}
	data := m.Home() + "/Library/Application Support/TorBrowser-Data"
	return []Tor{browser(app+"/MacOS", binary, app+"/Resources/TorBrowser/Tor", data+"/Tor", data+"/Browser/*/prefs.js")}
}

// browser describes a tor as the browser starts it: without a network, which the
// browser turns on once it has set any bridges.
func browser(dir, binary, shipped, dataDir, prefs string) Tor {
	torrc := filepath.Join(dataDir, "torrc")
	return Tor{
		Name: "Tor Browser's tor", Flags: []string{"--torrc", torrc}, Prefs: prefs,
		Dir: dir, Binary: binary, Torrc: torrc, Defaults: firstThere(filepath.Join(shipped, "torrc-defaults")),
		Args: []string{"DataDirectory", dataDir, "GeoIPFile", filepath.Join(shipped, "geoip"), "DisableNetwork", "1"},
	}
}

func firstThere(paths ...string) string {
	for _, path := range paths {
		if exists(path) {
			return path
		}
	}
	return ""
}

var bridgesEnabled = regexp.MustCompile(`(?m)^\s*user_pref\("torbrowser\.settings\.bridges\.enabled",\s*true\)`)

// browserUsesBridges reads the browser's settings, since its torrc need not show them.
func browserUsesBridges(prefs string) (bool, error) {
	paths := []string{prefs}
	if filepath.Base(filepath.Dir(prefs)) == "*" { // on macOS a profile has a random name
		paths, _ = filepath.Glob(prefs)
	}
	for _, path := range paths {
		text, err := atomicfile.Read(path, 16<<20)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		}
		if bridgesEnabled.Match(text) {
			return true, nil
		}
	}
	return false, nil
}

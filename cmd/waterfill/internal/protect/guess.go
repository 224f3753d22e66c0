package protect

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/control"
)

// A guess holds the options that say whose a tor is. Only tor can read a torrc exactly,
// but it must not run until we know as whom. A worker checks the guess by asking tor.
type guess struct{ dataDir, cacheDir, user string }

// guessOptions reads a tor's files in tor's order (tor(1), "The configuration file format").
// It asks mayRead about each file and folder first.
func guessOptions(t Tor, mayRead func(path string) bool) (g guess) {
	const maxDepth = 31 // tor's MAX_INCLUDE_RECURSION_LEVEL
	var read func(path string, depth int)
	read = func(path string, depth int) {
		if path == "" || depth > maxDepth || !mayRead(path) {
			return
		}
		info, err := os.Stat(path)
		switch {
		case err != nil:
		case info.IsDir():
			entries, _ := os.ReadDir(path) // tor will report a failure
			for _, e := range entries {
				if !e.IsDir() && !strings.HasPrefix(e.Name(), ".") {
					read(filepath.Join(path, e.Name()), depth+1)
				}
			}
		case info.Mode().IsRegular():
			text, _ := atomicfile.Read(path, maxTorrcSize) // as above
			for line := range strings.Lines(t.fillIn(string(text))) {
				name, value := splitOption(line)
				if name != "%include" {
					g.set(t, name, value)
					continue
				}
				// Whoever controls the folder could add a file that matches.
				pattern := t.locate(value)
				if i := strings.IndexAny(pattern, "*?"); i >= 0 && !mayRead(filepath.Dir(pattern[:i+1])) {
					continue
				}
				paths, _ := filepath.Glob(strings.ReplaceAll(pattern, "[", "[[]")) // tor has only * and ?
				for _, path := range paths {
					read(path, depth+1)
				}
			}
		}
	}
	read(t.Defaults, 0)
	read(t.Torrc, 0)
	for option := range slices.Chunk(t.Args, 2) {
		g.set(t, option[0], option[1])
	}
	return g
}

const maxTorrcSize = 16 << 20

func (g *guess) set(t Tor, name, value string) {
	switch strings.ToLower(strings.TrimLeft(name, "+/")) {
	case "datadirectory":
		g.dataDir = t.locate(value)
	case "cachedirectory":
		g.cacheDir = t.locate(value)
	case "user":
		g.user = value
	}
}

func splitOption(line string) (name, value string) {
	line = strings.TrimSpace(line)
	i := strings.IndexAny(line, " \t")
	if i < 0 {
		return line, ""
	}
	name, value = line[:i], strings.TrimSpace(line[i:])
	if unquoted, _, err := control.Unquote(value); err == nil {
		return name, unquoted
	}
	value, _, _ = strings.Cut(value, "#")
	return name, strings.TrimSpace(value)
}

// fillIn puts an instance's name into the defaults that all instances share.
func (t Tor) fillIn(text string) string {
	if t.Instance == "" {
		return text
	}
	return strings.ReplaceAll(text, instanceMark, t.Instance)
}

// locate returns the file that a tor would open for a name in its options.
func (t Tor) locate(name string) string {
	if name == "" || filepath.IsAbs(name) || strings.HasPrefix(name, "~") || t.Dir == "" {
		return name
	}
	return filepath.Join(t.Dir, name)
}

package archive

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// A source is one file to read.
type source struct {
	path      string // "-" is standard input
	size      int64  // 0 if unknown
	regular   bool   // it can be read twice
	named     bool   // by the user, and not merely found in a folder
	dataDir   string // the tor data directory whose cache it is, if any
	auxiliary bool   // only its descriptors and certificates are wanted
}

func (s *source) name() string {
	if s.path == "-" {
		return "standard input"
	}
	return s.path
}

// A tor data directory also holds secret keys, so there we go by names.
var (
	cachedConsensuses = []string{"cached-microdesc-consensus", "cached-consensus"}
	cachedOthers      = []string{"cached-microdescs", "cached-microdescs.new", "cached-descriptors", "cached-descriptors.new", "cached-certs"}

	torsOwn = regexp.MustCompile(`^(cached-extrainfo|unverified-|v3-status-votes|my-consensus-|diff-cache$|keys$|stats$|state|sr-state|lock$|` +
		`(hashed-)?fingerprint|control|pt_state$|key-pinning-|router-stability|unparseable-desc|onion-auth$|torrc|geoip)|\.(log|pid|tmp)$`)
	suggestive = regexp.MustCompile(`consensus|descriptor|microdesc|certs`)
)

// list returns the files that a path stands for.
func (r *reading) list(name string) ([]source, error) {
	if name == "-" {
		return []source{{path: name, named: true}}, nil
	}
	info, err := os.Stat(name)
	if err != nil {
		return nil, pathError(err)
	}
	if info.IsDir() {
		return r.listFolder(name, []fs.FileInfo{info})
	}
	return []source{{path: name, size: info.Size(), regular: info.Mode().IsRegular(), named: true}}, nil
}

// listFolder follows symbolic links, except those back to the folders in trail.
func (r *reading) listFolder(dir string, trail []fs.FileInfo) ([]source, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, pathError(err)
	}
	isDataDir := slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return slices.Contains(cachedConsensuses, e.Name()) })
	var found []source
	var unopened []string
	for _, e := range entries {
		s := source{path: filepath.Join(dir, e.Name()), regular: true}
		switch base := e.Name(); {
		case hidden(base):
			continue
		case !isDataDir:
		case slices.Contains(cachedConsensuses, base) || slices.Contains(cachedOthers, base):
			s.dataDir = dir
		case torsOwn.MatchString(base):
			continue
		case !suggestive.MatchString(base):
			unopened = append(unopened, printable(base))
			continue
		}
		info, err := os.Stat(s.path)
		switch {
		case errors.Is(err, fs.ErrNotExist) && e.Type()&fs.ModeSymlink != 0:
			r.passOver(fmt.Errorf("%s: a link to nothing", s.path))
		case err != nil:
			r.passOver(pathError(err))
		case info.Mode().IsRegular():
			s.size = info.Size()
			found = append(found, s)
		case !info.IsDir():
			r.passOver(fmt.Errorf("%s: not a regular file", s.path))
		case !slices.ContainsFunc(trail, func(up fs.FileInfo) bool { return os.SameFile(up, info) }):
			more, err := r.listFolder(s.path, append(trail, info))
			if err != nil {
				r.passOver(err)
			}
			found = append(found, more...)
		}
	}
	if len(unopened) > maxWarnings {
		unopened = append(unopened[:maxWarnings], fmt.Sprint("and ", len(unopened)-maxWarnings, " more"))
	}
	if len(unopened) > 0 {
		r.warnf("%s looks like a tor data directory, so these were not opened: %s", dir, strings.Join(unopened, ", "))
	}
	return found, nil
}

// hidden covers .git, .DS_Store and the "._" twins that macOS puts into archives.
func hidden(base string) bool { return strings.HasPrefix(base, ".") }

// pathError drops the name of the system call.
func pathError(err error) error {
	if e, ok := errors.AsType[*fs.PathError](err); ok {
		return fmt.Errorf("%s: %w", e.Path, e.Err)
	}
	return err
}

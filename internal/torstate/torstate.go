// Package torstate reads and edits the guard samples in tor's "state" file.
// Every line that is not edited keeps its bytes.
package torstate

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/torversion"
)

const (
	// Name is the file's name in a data directory.
	Name = "state"
	// MaxSize is far above tor's own files, which are some 10 kB.
	MaxSize = 4 << 20
)

// A Sample names one of tor's separate sets of guards.
type Sample string

// The samples that tor uses.
const (
	Default    Sample = "default"
	Restricted Sample = "restricted"
	Bridges    Sample = "bridges"
)

// A File is the content of a state file. The zero value is an empty one.
type File struct {
	lines []line
	crlf  bool
}

type line struct {
	text  string // with its end
	guard *Guard // nil for any other line
}

// Load reads the state in a data directory. If there is none, it returns an
// empty File and an error that matches [fs.ErrNotExist].
func Load(dataDir string) (*File, error) {
	path := filepath.Join(dataDir, Name)
	// Root may be reading this for the directory's owner, who could aim a link anywhere.
	info, err := os.Lstat(path)
	if err != nil {
		return new(File), err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a plain file", path)
	}
	in, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer in.Close()
	if opened, err := in.Stat(); err != nil || !os.SameFile(info, opened) {
		return nil, fmt.Errorf("%s was replaced while it was being read", path)
	}
	data, err := io.ReadAll(io.LimitReader(in, MaxSize+1))
	if err != nil {
		return nil, err
	}
	f, err := Parse(data)
	if err != nil {
		return nil, &fs.PathError{Op: "reading", Path: path, Err: err}
	}
	return f, nil
}

// Parse reads a file. It refuses one in which tor would not find the guards that
// it does, or that tor would set aside as broken.
func Parse(data []byte) (*File, error) {
	if len(data) > MaxSize {
		return nil, fmt.Errorf("it is larger than %d bytes", MaxSize)
	}
	f := &File{crlf: bytes.Contains(data, []byte("\r\n"))}
	for text := range strings.Lines(string(data)) {
		guard, err := parseLine(text)
		if err != nil {
			return nil, fmt.Errorf("line %d: %w", len(f.lines)+1, err)
		}
		f.lines = append(f.lines, line{text, guard})
	}
	return f, nil
}

const space = " \t\n\v\f\r"

func parseLine(text string) (*Guard, error) {
	if strings.ContainsRune(text, 0) {
		return nil, errors.New("it has a NUL byte: the file is damaged, or is not plain text")
	}
	content, _, _ := strings.Cut(text, "#")
	content = strings.Trim(content, space)
	if strings.HasSuffix(content, `\`) {
		return nil, errors.New("it is continued on the next, as tor never writes it")
	}
	key, value := content, ""
	if i := strings.IndexAny(content, space); i >= 0 {
		key, value = content[:i], content[i:]
	}
	if !strings.EqualFold(key, "Guard") {
		return nil, nil
	}
	g, err := parseGuard(value)
	if err != nil {
		return nil, err
	}
	g.text = strings.TrimRight(text, "\r\n")
	return &g, nil
}

// TorVersion returns the version of the tor that last wrote the file, or zero if it does not say.
func (f *File) TorVersion() torversion.Version {
	for _, l := range f.lines {
		if text, ok := strings.CutPrefix(l.text, "TorVersion Tor "); ok {
			version, _ := torversion.Parse(text) // zero will do
			return version
		}
	}
	return torversion.Version{}
}

// Samples names the samples that have guards, in the file's order.
func (f *File) Samples() (names []Sample) {
	seen := make(map[Sample]bool)
	for _, l := range f.lines {
		if l.guard != nil && !seen[l.guard.Sample] {
			seen[l.guard.Sample], names = true, append(names, l.guard.Sample)
		}
	}
	return names
}

// Guards returns a sample in tor's order.
func (f *File) Guards(s Sample) (guards []Guard) {
	for _, l := range f.lines {
		if l.guard != nil && l.guard.Sample == s {
			guards = append(guards, *l.guard)
		}
	}
	slices.SortStableFunc(guards, func(a, b Guard) int { return cmp.Compare(a.index, b.index) })
	return guards
}

// SetGuards replaces a sample, in the place of its first line. A guard is
// numbered anew only if its old number would not give this order.
func (f *File) SetGuards(s Sample, guards []Guard) {
	end := "\n"
	if f.crlf {
		end = "\r\n"
	}
	var lines []line
	next := 0
	for _, g := range guards {
		if g.index < next || g.index == unnumbered {
			g.number(next)
		}
		next = g.index + 1
		lines = append(lines, line{g.line() + end, &g})
	}
	inSample := func(l line) bool { return l.guard != nil && l.guard.Sample == s }
	at := slices.IndexFunc(f.lines, inSample)
	if at < 0 {
		if at = len(f.lines); at > 0 && len(lines) > 0 && !strings.HasSuffix(f.lines[at-1].text, "\n") {
			f.lines[at-1].text += end
		}
	}
	f.lines = slices.Insert(slices.DeleteFunc(f.lines, inSample), at, lines...)
}

// Bytes returns the file's content.
func (f *File) Bytes() (data []byte) {
	for _, l := range f.lines {
		data = append(data, l.text...)
	}
	return data
}

// Package torstate stores guard samples in tor's "state" file. Every line that is
// not edited keeps its bytes. The samples' rules are in package guardsample.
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
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torversion"
)

const (
	// Name is the file's name in a data directory.
	Name = "state"
	// MaxSize is far above tor's own files, which are some 10 kB.
	MaxSize = 4 << 20
)

// A File is the content of a state file. The zero value is an empty one.
type File struct {
	lines []line
	crlf  bool
}

type line struct {
	text  string     // with its end
	guard *guardLine // nil for any other line
}

func (l line) is(key string) bool {
	name, _ := split(l.text)
	return strings.EqualFold(name, key)
}

// A DamagedError is a state file that tor would not read as we do, or would set aside.
type DamagedError struct {
	Err error
	// Salvage holds those of its guards that can be read, and our record.
	Salvage *File
}

func (e *DamagedError) Error() string { return e.Err.Error() }

// Load reads the state in a data directory, as [Read] does.
func Load(dataDir string) (*File, error) { return Read(filepath.Join(dataDir, Name)) }

// Read reads a state file. If there is none, it returns an empty File and an error
// that matches [fs.ErrNotExist].
func Read(path string) (*File, error) {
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

// Parse reads a file. Its error is a [*DamagedError].
func Parse(data []byte) (*File, error) {
	if len(data) > MaxSize {
		return nil, &DamagedError{fmt.Errorf("it is larger than %d bytes", MaxSize), new(File)}
	}
	f := &File{crlf: bytes.Contains(data, []byte("\r\n"))}
	var damage error
	for text := range strings.Lines(string(data)) {
		guard, err := parseLine(text)
		if err == nil {
			f.lines = append(f.lines, line{text, guard})
		} else if damage == nil {
			damage = fmt.Errorf("line %d: %w", len(f.lines)+1, err)
		}
	}
	if damage != nil {
		f.lines = slices.DeleteFunc(f.lines, func(l line) bool { return l.guard == nil && !l.is(recordKey) })
		return nil, &DamagedError{damage, f}
	}
	return f, nil
}

const space = " \t\n\v\f\r"

// split returns a line's first word and the rest, without any comment.
func split(text string) (key, value string) {
	content, _, _ := strings.Cut(text, "#")
	content = strings.Trim(content, space)
	if i := strings.IndexAny(content, space); i >= 0 {
		return content[:i], content[i:]
	}
	return content, ""
}

func parseLine(text string) (*guardLine, error) {
	key, value := split(text)
	switch {
	case strings.ContainsRune(text, 0):
		return nil, errors.New("it has a NUL byte: the file is damaged, or is not plain text")
	case strings.HasSuffix(key+value, `\`):
		return nil, errors.New("it is continued on the next, as tor never writes it")
	case !strings.EqualFold(key, "Guard"):
		return nil, nil
	}
	g, err := parseGuard(value)
	if err != nil {
		return nil, err
	}
	g.text = strings.TrimRight(text, "\r\n")
	return g, nil
}

// Has reports whether a line begins with a keyword.
func (f *File) Has(key string) bool {
	return slices.ContainsFunc(f.lines, func(l line) bool { return l.is(key) })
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

// Contexts names the samples that have guards, in the file's order.
func (f *File) Contexts() (names []guardsample.Context) {
	seen := make(map[guardsample.Context]bool)
	for _, l := range f.lines {
		if l.guard != nil && !seen[l.guard.context] {
			seen[l.guard.context] = true
			names = append(names, l.guard.context)
		}
	}
	return names
}

func (f *File) guardLines(c guardsample.Context) (lines []*guardLine) {
	for _, l := range f.lines {
		if l.guard != nil && l.guard.context == c {
			lines = append(lines, l.guard)
		}
	}
	slices.SortStableFunc(lines, func(a, b *guardLine) int { return cmp.Compare(a.index, b.index) })
	return lines
}

// Guards returns a sample in tor's order.
func (f *File) Guards(c guardsample.Context) (guards []guardsample.Guard) {
	for _, l := range f.guardLines(c) {
		guards = append(guards, l.Guard)
	}
	return guards
}

// SetGuards replaces a sample, in the place of its first line. A guard that was there
// keeps tor's other fields, and is numbered anew only if the order needs it.
func (f *File) SetGuards(c guardsample.Context, guards []guardsample.Guard) {
	old := f.guardLines(c)
	rank := 0
	for _, l := range old {
		if l.Confirmed {
			rank = max(rank, l.rank+1)
		}
	}
	var lines []line
	next := 0
	for _, g := range guards {
		l := newGuardLine(c, g)
		same := func(o *guardLine) bool {
			return o.Identity == l.Identity && o.SampledOn == l.SampledOn && o.Scheme == l.Scheme
		}
		if i := slices.IndexFunc(old, same); i >= 0 {
			l = old[i]
			old = slices.Delete(old, i, i+1)
		}
		l.update(g, rank)
		if l.Confirmed {
			rank = max(rank, l.rank+1)
		}
		if l.index < next || l.index == unnumbered {
			l.index = next
			l.set("sampled_idx", strconv.Itoa(next))
		}
		next = l.index + 1
		lines = append(lines, line{l.String(), l})
	}
	f.replace(func(l line) bool { return l.guard != nil && l.guard.context == c }, len(f.lines), lines)
}

// replace puts lines, which lack their ends, in the place of the old ones. If there
// are none, they go at the given index.
func (f *File) replace(isOld func(line) bool, at int, lines []line) {
	end := "\n"
	if f.crlf {
		end = "\r\n"
	}
	for i := range lines {
		lines[i].text += end
	}
	if first := slices.IndexFunc(f.lines, isOld); first >= 0 {
		at = first
	}
	if at > 0 && len(lines) > 0 && !strings.HasSuffix(f.lines[at-1].text, "\n") {
		f.lines[at-1].text += end
	}
	f.lines = slices.Insert(slices.DeleteFunc(f.lines, isOld), at, lines...)
}

// Bytes returns the file's content.
func (f *File) Bytes() (data []byte) {
	for _, l := range f.lines {
		data = append(data, l.text...)
	}
	return data
}

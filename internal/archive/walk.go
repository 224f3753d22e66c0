package archive

import (
	"archive/tar"
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

const bufferSize = 64 << 10

// A source is one file to read.
type source struct {
	path      string // "-" is standard input
	size      int64  // 0 if unknown
	regular   bool   // it can be read twice
	named     bool   // by the user, and not merely found in a folder
	dataDir   string // the tor data directory that holds it, if any
	auxiliary bool   // only its descriptors and certificates are wanted
}

func (s *source) name() string {
	if s.path == "-" {
		return "standard input"
	}
	return s.path
}

// What we read of a tor data directory, which also holds secret keys.
var (
	cachedConsensuses = []string{"cached-microdesc-consensus", "cached-consensus"}
	cachedOthers      = []string{"cached-microdescs", "cached-microdescs.new", "cached-descriptors", "cached-descriptors.new", "cached-certs"}
)

// list returns the files that a path stands for.
func list(name string) ([]source, error) {
	if name == "-" {
		return []source{{path: name, named: true}}, nil
	}
	info, err := os.Stat(name)
	if err != nil {
		return nil, pathError(err)
	}
	if info.IsDir() {
		return listFolder(name, []fs.FileInfo{info})
	}
	return []source{{path: name, size: info.Size(), regular: info.Mode().IsRegular(), named: true}}, nil
}

// listFolder follows symbolic links, except those back to the folders in trail.
func listFolder(dir string, trail []fs.FileInfo) ([]source, error) {
	entries, err := os.ReadDir(dir)
	if err != nil {
		return nil, pathError(err)
	}
	cached := func(e fs.DirEntry) bool { return slices.Contains(cachedConsensuses, e.Name()) }
	dataDir := ""
	if slices.ContainsFunc(entries, cached) {
		dataDir = dir
	}
	var found []source
	for _, e := range entries {
		if hidden(e.Name()) || dataDir != "" && !cached(e) && !slices.Contains(cachedOthers, e.Name()) {
			continue
		}
		name := filepath.Join(dir, e.Name())
		info, err := os.Stat(name)
		switch {
		case err != nil:
			return nil, pathError(err)
		case info.Mode().IsRegular():
			found = append(found, source{path: name, size: info.Size(), regular: true, dataDir: dataDir})
		case info.IsDir() && !slices.ContainsFunc(trail, func(up fs.FileInfo) bool { return os.SameFile(up, info) }):
			more, err := listFolder(name, append(trail, info))
			if err != nil {
				return nil, err
			}
			found = append(found, more...)
		}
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

// A document is a piece, and where it was found.
type document struct {
	piece
	name     string // the file, and the member if it is an archive
	expected bool   // the user named this very file, or its name promises a consensus
	verbatim bool   // it was neither compressed nor archived
}

// promising matches the names under which a failed download must not be passed over.
var promising = regexp.MustCompile(`(consensus|consensus-microdesc|\.tar)(\.(gz|xz|zst|bz2))?$`)

// A walker peels one file down to its documents.
type walker struct {
	expansion
	visit func(document) error
}

// walk calls visit for each document of s, and tick with each count of bytes read.
func (s *source) walk(ctx context.Context, stdin io.Reader, lim limits, tick func(int64), visit func(document) error) error {
	r := stdin
	if s.path != "-" {
		f, err := os.Open(s.path)
		if err != nil {
			return pathError(err)
		}
		defer f.Close()
		r = f
	}
	w := walker{expansion: expansion{limits: lim}, visit: visit}
	counted := readerFunc(func(p []byte) (int, error) {
		if err := ctx.Err(); err != nil {
			return 0, layerError{err}
		}
		n, err := r.Read(p)
		w.in += int64(n)
		tick(int64(n))
		return n, err
	})
	where := document{name: s.name(), expected: s.named || promising.MatchString(s.path), verbatim: true}
	return w.peel(bufio.NewReaderSize(counted, bufferSize), where, 0)
}

type readerFunc func([]byte) (int, error)

func (f readerFunc) Read(p []byte) (int, error) { return f(p) }

func (w *walker) peel(r *bufio.Reader, where document, layers int) error {
	fail := func(err error) error { return fmt.Errorf("%s: %w", where.name, err) }
	if layers > maxLayers {
		return fail(fmt.Errorf("more than %d layers of compression and archives", maxLayers))
	}
	inner, err := w.decompress(r)
	if err != nil {
		return fail(err)
	}
	if inner != nil {
		defer inner.Close()
		where.verbatim = false
		return w.peel(bufio.NewReaderSize(inner, bufferSize), where, layers+1)
	}
	if head, _ := r.Peek(peekSize); isTar(head) {
		return w.untar(r, where.name, layers+1)
	}
	if r, err = decodeText(r); err != nil {
		return fail(err)
	}
	var visitErr error
	err = split(r, w.document, func(p piece) error {
		where.piece = p
		visitErr = w.visit(where)
		return visitErr
	})
	if err != nil && visitErr == nil {
		return fail(err)
	}
	return err
}

// untar reads to the very end, so that a decompressor around the archive
// checks its sum and archives joined with cat are all read.
func (w *walker) untar(r *bufio.Reader, name string, layers int) error {
	for {
		if err := w.members(r, name, layers); err != nil {
			return err
		}
		switch err := skipZeros(r); {
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return fmt.Errorf("%s: %w", name, err)
		}
	}
}

func skipZeros(r *bufio.Reader) error {
	for {
		if _, err := r.Peek(1); err != nil {
			return err
		}
		buffered, _ := r.Peek(r.Buffered())
		rest := bytes.TrimLeft(buffered, "\x00")
		if _, err := r.Discard(len(buffered) - len(rest)); err != nil || len(rest) > 0 {
			return err
		}
	}
}

func (w *walker) members(r io.Reader, name string, layers int) error {
	fail := func(err error) error { return fmt.Errorf("%s: %w", name, formatError("tar", err)) }
	// The library takes an archive that stops between two members for a whole
	// one. A whole one ends in blocks of zeros before the input does.
	exhausted := false
	archive := tar.NewReader(readerFunc(func(p []byte) (int, error) {
		n, err := r.Read(p)
		exhausted = n == 0 && err == io.EOF
		return n, err
	}))
	content := readerFunc(func(p []byte) (int, error) {
		n, err := archive.Read(p)
		if err != nil && !errors.Is(err, io.EOF) {
			err = formatError("tar", err)
		}
		return n, err
	})
	buffer := bufio.NewReaderSize(content, bufferSize)
	for {
		h, err := archive.Next()
		switch {
		case err == io.EOF && !exhausted:
			return nil
		case err != nil && !errors.Is(err, tar.ErrInsecurePath): // nothing is unpacked
			return fail(err)
		case h.Typeflag != tar.TypeReg || hidden(path.Base(h.Name)):
			continue
		}
		buffer.Reset(content)
		where := document{name: name + ": " + printable(h.Name), expected: promising.MatchString(h.Name)}
		if err := w.peel(buffer, where, layers); err != nil {
			return err
		}
	}
}

// printable keeps a member's name from acting on the terminal.
func printable(name string) string {
	if quoted := fmt.Sprintf("%q", name); len(quoted) != len(name)+2 {
		return quoted
	}
	return name
}

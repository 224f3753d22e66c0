package consensusparse

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
)

// Load reads an uncompressed consensus file, or a tor data directory.
//
// From a directory it takes the newest consensus (the microdesc flavour on a
// tie), the descriptors for that flavour, and the certificates. In a folder
// without tor's files it looks for names that end in "consensus" or
// "consensus-microdesc", as those from archives do. Load verifies nothing; see
// [Consensus.Verify].
func Load(name string) (*Directory, error) {
	return loader{
		open:    func(name string) (fs.File, error) { return os.Open(name) },
		stat:    os.Stat,
		readDir: os.ReadDir,
		join:    filepath.Join,
	}.load(name)
}

// LoadFS is [Load] for a file or directory of fsys.
func LoadFS(fsys fs.FS, name string) (*Directory, error) {
	return loader{
		open:    fsys.Open,
		stat:    func(name string) (fs.FileInfo, error) { return fs.Stat(fsys, name) },
		readDir: func(name string) ([]fs.DirEntry, error) { return fs.ReadDir(fsys, name) },
		join:    path.Join,
	}.load(name)
}

// A loader is a file system. Load does not go through [os.DirFS], whose errors
// would name files by a path that the user never typed.
type loader struct {
	open    func(string) (fs.File, error)
	stat    func(string) (fs.FileInfo, error)
	readDir func(string) ([]fs.DirEntry, error)
	join    func(...string) string
}

func (l loader) load(name string) (*Directory, error) {
	info, err := l.stat(name)
	if err != nil {
		return nil, err
	}
	if info.IsDir() {
		return l.loadDir(name)
	}
	c, err := l.newestConsensus([]string{name})
	if err != nil {
		return nil, err
	}
	return NewDirectory(c, nil), nil
}

func (l loader) loadDir(dir string) (*Directory, error) {
	files, err := l.consensusFiles(dir)
	if err != nil {
		return nil, err
	}
	c, err := l.newestConsensus(files)
	if err != nil {
		return nil, err
	}
	cache, parse := "cached-descriptors", parseServerDescriptors
	if c.Flavor == Microdesc {
		cache, parse = "cached-microdescs", parseMicrodescriptors
	}
	var descriptors []*Descriptor
	var skipped []*ParseError
	// The journal goes first: a running tor may move its contents to the cache meanwhile.
	for _, name := range []string{cache + ".new", cache} {
		more, err := loadOptional(l, l.join(dir, name), MaxDescriptorsSize, parse, &skipped)
		if err != nil {
			return nil, err
		}
		descriptors = append(descriptors, more...)
	}
	d := NewDirectory(c, descriptors)
	if d.Certificates, err = loadOptional(l, l.join(dir, "cached-certs"), MaxConsensusSize, parseCertificates, &skipped); err != nil {
		return nil, err
	}
	d.Skipped = skipped
	return d, nil
}

func (l loader) consensusFiles(dir string) ([]string, error) {
	entries, err := l.readDir(dir)
	if err != nil {
		return nil, err
	}
	var cached, others []string
	for _, e := range entries {
		switch name := e.Name(); {
		case name == "cached-consensus", name == "cached-microdesc-consensus":
			cached = append(cached, l.join(dir, name))
		case e.IsDir(), strings.HasPrefix(name, "."):
		case strings.HasPrefix(name, "unverified-"): // tor itself does not believe these yet
		case strings.HasSuffix(name, "consensus"), strings.HasSuffix(name, "consensus-microdesc"):
			others = append(others, l.join(dir, name))
		}
	}
	switch {
	case cached != nil:
		return cached, nil
	case others != nil:
		return others, nil
	}
	return nil, fmt.Errorf("%s holds no consensus: cached-microdesc-consensus or cached-consensus: %w", dir, fs.ErrNotExist)
}

// newestConsensus reads the header of every file, and the rest of only one.
func (l loader) newestConsensus(names []string) (*Consensus, error) {
	var best *consensusParser
	var bestName string
	for _, name := range names {
		data, err := l.readAll(name, MaxConsensusSize)
		if err != nil {
			return nil, err
		}
		p, err := beginConsensus(data)
		if err != nil {
			return nil, inFile(name, err)
		}
		if best == nil || p.c.ValidAfter.After(best.c.ValidAfter) ||
			p.c.ValidAfter.Equal(best.c.ValidAfter) && p.c.Flavor == Microdesc {
			best, bestName = p, name
		}
	}
	c, err := best.finish()
	return c, inFile(bestName, err)
}

// loadOptional parses a file of many documents, which need not exist.
func loadOptional[T *Descriptor | *Certificate](
	l loader, name string, limit int, parse func(pieces) ([]T, []*ParseError, error), skipped *[]*ParseError,
) ([]T, error) {
	docs, bad, err := parse(l.read(name, limit))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range bad {
		e.File = name
	}
	*skipped = append(*skipped, bad...)
	return docs, inFile(name, err)
}

// openWithin refuses an oversized file unread. It returns the size that the file claims.
func (l loader) openWithin(name string, limit int) (fs.File, int, error) {
	f, err := l.open(name)
	if err != nil {
		return nil, 0, err
	}
	info, err := f.Stat()
	if err == nil && info.Size() > int64(limit) {
		err = &ParseError{File: name, Err: tooManyBytes(limit)}
	}
	if err != nil {
		f.Close()
		return nil, 0, err
	}
	return f, int(max(info.Size(), 0)), nil
}

// readAll stops an endless pipe at the limit.
func (l loader) readAll(name string, limit int) ([]byte, error) {
	f, size, err := l.openWithin(name, limit)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	buf := bytes.NewBuffer(make([]byte, 0, size+bytes.MinRead))
	if _, err := buf.ReadFrom(io.LimitReader(f, int64(limit)+1)); err != nil {
		return nil, err
	}
	if buf.Len() > limit {
		return nil, &ParseError{File: name, Err: tooManyBytes(limit)}
	}
	return buf.Bytes(), nil
}

const pieceSize = 256 << 10

// read cuts a cache of tor's at its annotations, since its text is many times the
// size of what is kept. A file that does not begin with one comes whole.
func (l loader) read(name string, limit int) pieces {
	return func(yield func([]byte, error) bool) {
		f, _, err := l.openWithin(name, limit)
		if err != nil {
			yield(nil, err)
			return
		}
		defer f.Close()
		rest := &io.LimitedReader{R: f, N: int64(limit) + 1}
		in := bufio.NewScanner(rest)
		in.Buffer(make([]byte, pieceSize), limit+2)
		in.Split(func(data []byte, atEOF bool) (int, []byte, error) {
			end := 0
			switch {
			case rest.N == 0:
				return 0, nil, &ParseError{Err: tooManyBytes(limit)}
			case atEOF:
				end = len(data)
			case hasPrefix(data, "@"):
				end = bytes.LastIndex(data, []byte("\n@")) + 1
			}
			if end == 0 {
				return 0, nil, nil
			}
			return end, data[:end], nil
		})
		for in.Scan() {
			if !yield(in.Bytes(), nil) {
				return
			}
		}
		if err := in.Err(); err != nil {
			yield(nil, err)
		}
	}
}

func inFile(name string, err error) error {
	if pe, ok := errors.AsType[*ParseError](err); ok {
		pe.File = name
	}
	return err
}

package consensusparse

import (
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
	cache, parse := "cached-descriptors", ParseServerDescriptors
	if c.Flavor == Microdesc {
		cache, parse = "cached-microdescs", ParseMicrodescriptors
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
	if d.Certificates, err = loadOptional(l, l.join(dir, "cached-certs"), MaxConsensusSize, ParseCertificates, &skipped); err != nil {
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
		data, err := l.read(name, MaxConsensusSize)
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
	l loader, name string, limit int, parse func([]byte) ([]T, []*ParseError, error), skipped *[]*ParseError,
) ([]T, error) {
	data, err := l.read(name, limit)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	docs, bad, err := parse(data)
	for _, e := range bad {
		e.File = name
	}
	*skipped = append(*skipped, bad...)
	return docs, inFile(name, err)
}

// read refuses an oversized file unread, and stops an endless pipe at the limit.
func (l loader) read(name string, limit int) ([]byte, error) {
	f, err := l.open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if info.Size() <= int64(limit) {
		buf := bytes.NewBuffer(make([]byte, 0, max(info.Size(), 0)+bytes.MinRead))
		if _, err := buf.ReadFrom(io.LimitReader(f, int64(limit)+1)); err != nil {
			return nil, err
		}
		if buf.Len() <= limit {
			return buf.Bytes(), nil
		}
	}
	return nil, &ParseError{File: name, Err: tooManyBytes(limit)}
}

func inFile(name string, err error) error {
	if pe, ok := errors.AsType[*ParseError](err); ok {
		pe.File = name
	}
	return err
}

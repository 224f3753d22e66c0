package archive

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"regexp"
)

const bufferSize = 64 << 10

// A document is a piece, and where it was found.
type document struct {
	piece
	name     string // the file, and the member if it is an archive
	expected bool   // the user named this very file, or its name promises a consensus
	verbatim bool   // it was neither compressed nor archived, nor in another encoding
}

func member(archive, name string) document {
	return document{name: archive + ": " + printable(name), expected: promising.MatchString(name)}
}

func skipsMember(name string) bool { return hidden(path.Base(name)) }

// promising matches the names under which a failed download must not be passed over.
var promising = regexp.MustCompile(`(consensus|consensus-microdesc|\.tar)(\.(gz|xz|zst|bz2))?$`)

// A walker peels one file down to its documents.
type walker struct {
	expansion
	ctx      context.Context
	tick     func(int64) // is told of each count of the file's bytes that has been read
	visit    func(document) (wanted bool, err error)
	passOver func(error)

	splitter *splitter
	found    int     // documents that were wanted
	strays   []error // what has been passed over since the last of those
}

func (w *walker) walk(s *source, stdin io.Reader) error {
	where := document{name: s.name(), expected: s.named || promising.MatchString(s.path), verbatim: true}
	err := w.attempt(where, func() error {
		if s.path == "-" {
			return w.peelStream(stdin, where)
		}
		f, err := os.Open(s.path)
		if err != nil {
			return pathError(err)
		}
		defer f.Close()
		if !s.regular {
			return w.peelStream(f, where)
		}
		return w.peelFile(f, s.size, where)
	})
	w.tellStrays()
	return err
}

// attempt runs the reading of a file or a member. If that promised nothing and has
// given nothing, it is passed over as a whole, whatever its fault.
func (w *walker) attempt(where document, read func() error) error {
	found, strays := w.found, len(w.strays)
	err := read()
	if where.expected || w.found > found || w.ctx.Err() != nil {
		return err
	}
	if _, decided := errors.AsType[visitError](err); decided {
		return err
	}
	if len(w.strays) > strays || err != nil {
		w.strays = append(w.strays[:min(strays, len(w.strays))], cmp.Or(err, notOurs(where.name)))
	}
	if len(w.strays) > maxStrays {
		w.tellStrays()
	}
	return nil
}

// maxStrays bounds those that wait to be told as one.
const maxStrays = 10_000

func notOurs(name string) error {
	return fmt.Errorf("%s: not a consensus, descriptors or certificates", name)
}

// A visitError is one that a document has caused, and so cannot be passed over.
type visitError struct{ error }

func (e visitError) Unwrap() error { return e.error }

func (w *walker) tellStrays() {
	for _, stray := range w.strays {
		w.passOver(stray)
	}
	w.strays = w.strays[:0]
}

// consume counts bytes of the file as read.
func (w *walker) consume(n int64) error {
	if err := w.ctx.Err(); err != nil {
		return layerError{err}
	}
	w.in += n
	w.tick(n)
	return nil
}

func (w *walker) peelStream(r io.Reader, where document) error {
	return w.peel(bufio.NewReaderSize(readerFunc(func(p []byte) (int, error) {
		n, err := r.Read(p)
		return n, cmp.Or(w.consume(int64(n)), err)
	}), bufferSize), where, 0)
}

// peelFile is quicker than peelStream, since it can read anywhere and never waits for a writer.
func (w *walker) peelFile(f *os.File, size int64, where document) error {
	head := make([]byte, peekSize)
	n, _ := f.ReadAt(head, 0) // a fault will show again
	if head = head[:n]; isZip(head) && !isTar(head) {
		defer w.tick(size)
		w.in = size
		return w.unzip(f, size, where.name, 1)
	}
	inner := w.prefetch(f, size, head)
	if inner == nil {
		return w.peelStream(f, where)
	}
	defer inner.Close()
	where.verbatim = false
	return w.peel(bufio.NewReaderSize(inner, bufferSize), where, 1)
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
	} else if isZip(head) {
		return w.unzipStream(r, where.name, layers+1)
	}
	text, err := decodeText(r)
	if err != nil {
		return fail(err)
	}
	where.verbatim = where.verbatim && text == r
	err = w.splitter.split(text, w.document, func(p piece) error {
		where.piece = p
		switch wanted, err := w.visit(where); {
		case err != nil:
			return visitError{err}
		case wanted:
			w.found++
			w.tellStrays()
		default:
			w.strays = append(w.strays, notOurs(where.name))
		}
		return nil
	})
	if _, decided := errors.AsType[visitError](err); err != nil && !decided {
		return fail(err)
	}
	return err
}

// printable keeps a member's name from acting on the terminal.
func printable(name string) string {
	if quoted := fmt.Sprintf("%q", name); len(quoted) != len(name)+2 {
		return quoted
	}
	return name
}

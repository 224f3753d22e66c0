package consensusparse

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"strings"

	"github.com/waterfill/waterfill/internal/doctext"
)

// A scanner splits a document into items: a line of keyword and arguments,
// and the object that may follow it.
type scanner struct {
	text  []byte // ends in a newline
	pos   int    // of the next line
	lines int    // before pos
	err   error  // what stopped next, if not the end of the text

	// The current item.
	start, line   int // its offset, and its line number
	keyword, args []byte
	label, object []byte // of its object, whose body is still in base64
}

// normalize restores a document to the bytes that were hashed and signed.
func normalize(data []byte, limit int) ([]byte, error) {
	if len(data) > limit {
		return nil, &ParseError{Err: tooManyBytes(limit)}
	}
	text, err := doctext.Normalize(data)
	if err != nil {
		return nil, &ParseError{Line: bytes.Count(text, []byte("\n")), Err: err}
	}
	return text, nil
}

// next moves to the next item, passing over blank lines.
func (s *scanner) next() bool {
	for !s.atEnd() {
		s.start, s.line = s.pos, s.lines+1
		line := s.readLine()
		if len(line) > MaxLineLength {
			s.err = fmt.Errorf("%w: the limit for a line is %d KiB", ErrTooLarge, MaxLineLength>>10)
			return false
		}
		if len(line) > 2 && line[1] == ' ' && line[0] > ' ' && line[2] > ' ' {
			s.keyword, s.args = line[:1], line[2:] // most lines of a consensus
		} else if s.keyword, s.args = cutWord(skipSpace(line)); string(s.keyword) == "opt" {
			s.keyword, s.args = cutWord(s.args)
		}
		if len(s.keyword) == 0 {
			continue
		}
		s.label, s.object = nil, nil
		if !s.atEnd() && s.text[s.pos] <= ' ' {
			s.skipToObject()
		}
		if !s.atEnd() && s.text[s.pos] == '-' && s.atObject() {
			s.err = s.readObject()
		}
		return s.err == nil
	}
	return false
}

// atObject reports whether the next line begins an object, or is the last and
// was cut off while it did. As in tor, other lines may begin with a dash too.
func (s *scanner) atObject() bool {
	const begin = "-----BEGIN "
	rest := s.text[s.pos : len(s.text)-1]
	return hasPrefix(rest, begin) || len(rest) < len(begin) && string(rest) == begin[:len(rest)]
}

// peekPlain returns the next line if it is not empty, and a keyword follows it at
// once, so that it has no object.
func (s *scanner) peekPlain() (line []byte, ok bool) {
	rest := s.text[s.pos:]
	n := bytes.IndexByte(rest, '\n')
	if n < 1 || n > MaxLineLength || n+1 == len(rest) || rest[n+1] < 'a' {
		return nil, false
	}
	return rest[:n], true
}

// skip passes over the line that peekPlain returned.
func (s *scanner) skip(line []byte) {
	s.pos += len(line) + 1
	s.lines++
}

func (s *scanner) atEnd() bool { return s.pos == len(s.text) }

func (s *scanner) readLine() []byte {
	rest := s.text[s.pos:]
	n := bytes.IndexByte(rest, '\n')
	s.pos += n + 1
	s.lines++
	return rest[:n]
}

// lineEnd returns the offset just past the current item's first line.
func (s *scanner) lineEnd() int { return s.start + bytes.IndexByte(s.text[s.start:], '\n') + 1 }

// skipToObject passes over white space if an object follows it. Tor gives that
// object to the item before, so its lines must not be read as items.
func (s *scanner) skipToObject() {
	if rest := bytes.TrimLeft(s.text[s.pos:], " \t\n"); hasPrefix(rest, "-----BEGIN ") {
		start := len(s.text) - len(rest)
		s.lines += bytes.Count(s.text[s.pos:start], []byte("\n"))
		s.pos = start
	}
}

func (s *scanner) readObject() error {
	err := s.readObjectLines()
	if err != nil {
		s.line = s.lines
		if s.atEnd() {
			return fmt.Errorf("%w inside the object of %s", ErrTruncated, quote(s.keyword))
		}
	}
	return err
}

func (s *scanner) readObjectLines() error {
	const dashes = "-----"
	line := s.readLine()
	tag, ok := bytes.CutPrefix(line, []byte(dashes+"BEGIN "))
	if !ok || !bytes.HasSuffix(tag, []byte(dashes)) {
		return malformed("start of an object", line)
	}
	for body := s.pos; !s.atEnd(); {
		end := s.pos
		if end-body > MaxLineLength {
			return fmt.Errorf("%w: the limit for an object is %d KiB", ErrTooLarge, MaxLineLength>>10)
		}
		line = s.readLine()
		if rest, ok := bytes.CutPrefix(line, []byte(dashes+"END ")); ok && bytes.Equal(rest, tag) {
			s.label, s.object = tag[:len(tag)-len(dashes)], s.text[body:end]
			return nil
		}
		// Otherwise an object without an end would swallow the items after it.
		if !all(line, classBase64) {
			return malformed("line in an object:", line)
		}
	}
	return errors.New("object without an end")
}

// decodeObject returns the current item's object, which must bear one of the labels.
func (s *scanner) decodeObject(labels ...string) ([]byte, error) {
	for _, l := range labels {
		if string(s.label) != l {
			continue
		}
		b, err := base64.StdEncoding.AppendDecode(nil, s.object)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", s.keyword, err)
		}
		return b, nil
	}
	if s.label == nil && s.atEnd() {
		return nil, fmt.Errorf("%w before the object of %s", ErrTruncated, s.keyword)
	}
	return nil, fmt.Errorf("%s lacks its %s object", s.keyword, labels[0])
}

// fail blames the current item.
func (s *scanner) fail(err error) *ParseError { return &ParseError{Line: s.line, Err: err} }

// A seen records which of the keywords that may not repeat have occurred.
type seen struct {
	keywords []string
	mask     uint32
}

// add notes a keyword, and fails if it is one of s.keywords for the second time.
func (s *seen) add(keyword []byte) error {
	for i, k := range s.keywords {
		if k == string(keyword) {
			if s.mask&(1<<i) != 0 {
				return fmt.Errorf("a second %q line", k)
			}
			s.mask |= 1 << i
			break
		}
	}
	return nil
}

// require fails unless the first n of s.keywords have occurred.
func (s *seen) require(n int) error {
	for i, k := range s.keywords[:n] {
		if s.mask&(1<<i) == 0 {
			return fmt.Errorf("missing %q line", k)
		}
	}
	return nil
}

// An arena copies strings out of the caller's buffer, many to an allocation.
type arena struct{ chunk strings.Builder }

func (a *arena) string(b []byte) string {
	if a.chunk.Cap()-a.chunk.Len() < len(b) {
		size := max(len(b), min(2*a.chunk.Cap(), 16<<10), 256)
		a.chunk.Reset()
		a.chunk.Grow(size)
	}
	start := a.chunk.Len()
	a.chunk.Write(b)
	return a.chunk.String()[start:]
}

// A slab hands out values, many to an allocation.
type slab[T any] struct{ free []T }

func (s *slab[T]) new() *T {
	if len(s.free) == 0 {
		s.free = make([]T, 64)
	}
	v := &s.free[0]
	s.free = s.free[1:]
	return v
}

// A memo remembers what each distinct line parsed to. Thousands of relays
// share a few hundred policies and families, so this saves most of the time,
// and makes equal values share their memory.
type memo[T any] struct {
	values map[string]T
	keys   arena

	// The latest hit, which is often the next one too.
	lastLine  []byte
	lastValue T
}

func (m *memo[T]) get(line []byte, parse func([]byte) (T, error)) (T, error) {
	if m.lastLine != nil && bytes.Equal(line, m.lastLine) {
		return m.lastValue, nil
	}
	if v, ok := m.values[string(line)]; ok {
		m.lastLine, m.lastValue = append(m.lastLine[:0], line...), v
		return v, nil
	}
	v, err := parse(line)
	if err == nil {
		if m.values == nil {
			m.values = make(map[string]T)
		}
		m.values[m.keys.string(line)] = v
	}
	return v, err
}

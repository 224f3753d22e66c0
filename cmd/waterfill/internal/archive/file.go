package archive

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"os"
)

// ReadFile returns the whole of a file that is not a Tor document, such as a
// database: decompressed, within the limits, and in UTF-8 if it was in UTF-16.
func ReadFile(path string) ([]byte, error) { return ParseFile(path, io.ReadAll) }

// ParseFile is [ReadFile] for a parser that need not hold the whole text.
func ParseFile[T any](path string, parse func(io.Reader) (T, error)) (parsed T, err error) {
	f, err := os.Open(path)
	if err != nil {
		return parsed, err
	}
	defer f.Close()
	if parsed, err = parseWhole(bufio.NewReader(f), defaultLimits.document, parse); err != nil {
		err = fmt.Errorf("%s: %w", path, err)
	}
	return parsed, err
}

func parseWhole[T any](r *bufio.Reader, limit int64, parse func(io.Reader) (T, error)) (parsed T, err error) {
	e := expansion{limits: limits{document: limit, file: limit, ratio: 1}}
	inner, err := e.decompress(r)
	if err != nil {
		return parsed, err
	}
	if inner != nil {
		defer inner.Close()
		r = bufio.NewReader(inner)
	}
	if head, _ := r.Peek(peekSize); isTar(head) {
		return parsed, errors.New("a tar archive: unpack it, and name the file inside")
	} else if isZip(head) {
		return parsed, errors.New("a zip archive: unpack it, and name the file inside")
	}
	if r, err = decodeText(r); err != nil {
		return parsed, err
	}
	text := &io.LimitedReader{R: r, N: limit + 1}
	if parsed, err = parse(text); text.N == 0 {
		err = fmt.Errorf("larger than the limit of %s", size(limit))
	}
	return parsed, err
}

// Describe says what a file is if that is a Tor document, an archive or anything
// compressed, and otherwise returns "". It reads only the start.
func Describe(r io.Reader) string {
	start := bufio.NewReader(io.LimitReader(r, 2*maxPreamble))
	head, _ := peek(start) // what cannot be read is nothing that we know
	switch {
	case isTar(head) || isZip(head):
		return "an archive"
	case formatOf(head) != nil:
		return "a compressed file"
	case magic("@type ")(head):
		return "a Tor document"
	}
	found := false
	if text, err := decodeText(start); err == nil {
		_ = new(splitter).split(text, defaultLimits.document, func(p piece) error {
			found = found || p.kind != unknown
			return nil
		})
	}
	if found {
		return "a Tor document"
	}
	return ""
}

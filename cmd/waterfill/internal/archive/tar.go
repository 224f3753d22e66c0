package archive

import (
	"archive/tar"
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"strconv"
)

// isTar knows the oldest form, which has no magic number, by the sum of its header.
func isTar(head []byte) bool {
	const magicAt, sumAt, sumEnd, headerSize = 257, 148, 156, 512
	if len(head) > magicAt && magic("ustar\x00", "ustar  \x00")(head[magicAt:]) {
		return true
	}
	if len(head) < headerSize || bytes.IndexByte(head[:sumEnd], 0) < 0 {
		return false
	}
	want, err := strconv.ParseInt(string(bytes.Trim(head[sumAt:sumEnd], " \x00")), 8, 32)
	for i, b := range head[:headerSize] {
		if sumAt <= i && i < sumEnd {
			b = ' '
		}
		want -= int64(b)
	}
	return err == nil && want == 0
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
		case h.Typeflag != tar.TypeReg || skipsMember(h.Name):
			continue
		}
		buffer.Reset(content)
		where := member(name, h.Name)
		if err := w.attempt(where, func() error { return w.peel(buffer, where, layers) }); err != nil {
			return err
		}
	}
}

package archive

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"

	"github.com/waterfill/waterfill/consensusparse"
)

// limits bound what one file may cost. Tests lower them.
type limits struct {
	document int64 // bytes in one document
	file     int64 // bytes that one file may expand to
	ratio    int64 // how many times a file may expand, once it is past document
}

// A month of today's consensuses is 3 GB, at 4 MB each.
var defaultLimits = limits{document: consensusparse.MaxConsensusSize, file: 64 << 30, ratio: 1000}

const (
	maxWindow = 256 << 20 // of a decompressor; xz -9 needs 64 MiB, zstd --long 128
	maxLayers = 6         // of compression and tar around one document
	peekSize  = 512       // enough for any magic number
)

// A format is a way to compress, known by its first bytes and not by a file's name.
type format struct {
	name  string
	match func(head []byte) bool
	open  func(*bufio.Reader) (io.ReadCloser, error)
}

var formats = []format{
	{"gzip", magic("\x1f\x8b"), func(r *bufio.Reader) (io.ReadCloser, error) { return gzip.NewReader(r) }},
	// A directory port serves this under names that end in ".z".
	{"zlib", magic("\x78\x01", "\x78\x9c", "\x78\xda"), func(r *bufio.Reader) (io.ReadCloser, error) { return zlib.NewReader(r) }},
	{"bzip2", magic("BZh"), func(r *bufio.Reader) (io.ReadCloser, error) { return io.NopCloser(bzip2.NewReader(r)), nil }},
	{"xz", magic(xzMagic), openXZ},
	// The second is a skippable frame, with which pzstd begins.
	{"zstd", magic("\x28\xb5\x2f\xfd", "\x50\x2a\x4d\x18"), openZstd},
	{"lzma", magic("\x5d\x00\x00"), openLZMA},
	{"lz4", magic("\x04\x22\x4d\x18", "\x02\x21\x4c\x18"), notRead},
	{"lzip", magic("LZIP\x01"), notRead},
	{"compress", magic("\x1f\x9d"), notRead},
	{"7z", magic("7z\xbc\xaf\x27\x1c"), notRead},
	{"rar", magic("Rar!\x1a\x07"), notRead},
}

func notRead(*bufio.Reader) (io.ReadCloser, error) {
	return nil, errors.New("this format is not read: unpack it first")
}

func magic(prefixes ...string) func([]byte) bool {
	return func(head []byte) bool {
		for _, prefix := range prefixes {
			if bytes.HasPrefix(head, []byte(prefix)) {
				return true
			}
		}
		return false
	}
}

func openZstd(r *bufio.Reader) (io.ReadCloser, error) {
	d, err := zstd.NewReader(r, zstd.WithDecoderConcurrency(1), zstd.WithDecoderMaxWindow(maxWindow))
	if err != nil {
		return nil, err
	}
	return d.IOReadCloser(), nil
}

// An expansion counts the bytes into and out of all decompressors of one file.
type expansion struct {
	limits
	in, out int64
}

// decompress returns what r holds, or nil if r is not compressed.
func (e *expansion) decompress(r *bufio.Reader) (*decompressor, error) {
	head, err := peek(r)
	f := formatOf(head)
	if err != nil || f == nil {
		return nil, err
	}
	inner, err := f.open(r)
	if err != nil {
		return nil, formatError(f.name, err)
	}
	return &decompressor{inner, f.name, e}, nil
}

// formatOf returns nil for what is not compressed.
func formatOf(head []byte) *format {
	i := slices.IndexFunc(formats, func(f format) bool { return f.match(head) })
	if i < 0 || isTar(head) { // a tar archive begins with a name, which can be anything
		return nil
	}
	return &formats[i]
}

func peek(r *bufio.Reader) ([]byte, error) { return peekAt(r, peekSize) }

func peekAt(r *bufio.Reader, n int) ([]byte, error) {
	head, err := r.Peek(n)
	if err == io.EOF {
		err = nil
	}
	return head, err
}

type decompressor struct {
	io.ReadCloser
	format string
	*expansion
}

func (d *decompressor) Read(p []byte) (int, error) {
	n, err := d.ReadCloser.Read(p)
	d.out += int64(n)
	switch {
	case d.out > d.file:
		err = fmt.Errorf("expands past the limit of %s", size(d.file))
	case d.out > d.document && d.out/d.ratio > d.in:
		err = fmt.Errorf("expands more than %d times; if that is right, decompress it first", d.ratio)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		err = formatError(d.format, err)
	}
	return n, err
}

// A layerError names the outermost layer of a file that could not be read.
// The layers inside it fail only as a consequence.
type layerError struct{ error }

func (e layerError) Unwrap() error { return e.error }

func formatError(format string, err error) error {
	if _, ok := errors.AsType[layerError](err); ok {
		return err
	}
	if errors.Is(err, io.ErrUnexpectedEOF) || errors.Is(err, io.EOF) {
		return layerError{fmt.Errorf("the %s data is cut off", format)}
	}
	return layerError{fmt.Errorf("%s data: %w", format, err)}
}

func size(n int64) string {
	switch {
	case n >= 1<<30:
		return fmt.Sprint(n>>30, " GiB")
	case n >= 1<<20:
		return fmt.Sprint(n>>20, " MiB")
	}
	return fmt.Sprint(n, " bytes")
}

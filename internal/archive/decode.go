package archive

import (
	"bufio"
	"bytes"
	"compress/bzip2"
	"encoding/binary"
	"errors"
	"fmt"
	"io"

	"github.com/klauspost/compress/gzip"
	"github.com/klauspost/compress/zlib"
	"github.com/klauspost/compress/zstd"
	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"
	"golang.org/x/text/encoding/unicode"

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
	{"xz", magic("\xfd7zXZ\x00"), openXZ},
	// The second is a skippable frame, with which pzstd begins.
	{"zstd", magic("\x28\xb5\x2f\xfd", "\x50\x2a\x4d\x18"), openZstd},
	{"zip", magic("PK\x03\x04"), func(*bufio.Reader) (io.ReadCloser, error) {
		return nil, errors.New("not supported: unpack it first")
	}},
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

func openXZ(r *bufio.Reader) (io.ReadCloser, error) {
	head, _ := r.Peek(peekSize)
	if xzWindow(head) > maxWindow {
		return nil, fmt.Errorf("its dictionary is larger than the limit of %s", size(maxWindow))
	}
	d, err := xz.NewReader(r)
	return io.NopCloser(d), err
}

// xzWindow returns the dictionary size that a stream's first block asks for,
// or 0 if it is unclear. The library has no limit of its own.
func xzWindow(head []byte) int64 {
	const flagsAt, hasSizes, lzma2 = 13, 0xc0, "\x21\x01"
	if len(head) <= flagsAt {
		return 0
	}
	rest := head[flagsAt+1:]
	for sizes := head[flagsAt] & hasSizes; sizes != 0; sizes &= sizes - 1 {
		_, n := binary.Uvarint(rest)
		rest = rest[max(n, 0):]
	}
	rest, ok := bytes.CutPrefix(rest, []byte(lzma2))
	if !ok || len(rest) == 0 {
		return 0
	}
	window, _ := lzma.DecodeDictCap(rest[0])
	return window
}

// An expansion counts the bytes into and out of all decompressors of one file.
type expansion struct {
	limits
	in, out int64
}

// decompress returns what r holds, or nil if r is not compressed.
func (e *expansion) decompress(r *bufio.Reader) (io.ReadCloser, error) {
	head, err := peek(r)
	if err != nil || isTar(head) { // a tar archive begins with a name, which can be anything
		return nil, err
	}
	for _, f := range formats {
		if f.match(head) {
			inner, err := f.open(r)
			if err != nil {
				return nil, formatError(f.name, err)
			}
			return &decompressor{inner, f.name, e}, nil
		}
	}
	return nil, nil
}

func peek(r *bufio.Reader) ([]byte, error) {
	head, err := r.Peek(peekSize)
	if err == io.EOF {
		err = nil
	}
	return head, err
}

func isTar(head []byte) bool {
	const at = 257
	return len(head) > at && magic("ustar\x00", "ustar  \x00")(head[at:])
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

// decodeText returns r in UTF-8 and without a byte-order mark.
func decodeText(r *bufio.Reader) (*bufio.Reader, error) {
	head, err := peek(r)
	if err != nil {
		return nil, err
	}
	ascii := func(b byte) bool { return b >= ' ' && b <= '~' }
	wide := func(low, high int) bool {
		return len(head) >= 4 && ascii(head[low]) && head[high] == 0 && ascii(head[low+2]) && head[high+2] == 0
	}
	order := unicode.LittleEndian
	switch {
	case magic("\xff\xfe")(head) || wide(0, 1):
	case magic("\xfe\xff")(head) || wide(1, 0):
		order = unicode.BigEndian
	case magic("\ufeff")(head):
		_, err := r.Discard(len("\ufeff"))
		return r, err
	default:
		return r, nil
	}
	return bufio.NewReaderSize(unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(r), r.Size()), nil
}

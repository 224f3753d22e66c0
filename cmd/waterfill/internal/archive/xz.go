package archive

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"slices"

	"github.com/ulikunitz/xz"
	"github.com/ulikunitz/xz/lzma"
)

const xzMagic, xzEnd = "\xfd7zXZ\x00", "YZ"

var errWindow = fmt.Errorf("its dictionary is larger than the limit of %s", size(maxWindow))

func openXZ(r *bufio.Reader) (io.ReadCloser, error) {
	head, _ := r.Peek(peekSize)
	if xzWindow(head) > maxWindow {
		return nil, errWindow
	}
	// The library takes a stream that stops between two blocks for a whole one. A
	// whole one ends in a mark, and then perhaps zeros.
	var last []byte
	d, err := xz.NewReader(bufio.NewReaderSize(readerFunc(func(p []byte) (int, error) {
		n, err := r.Read(p)
		read := bytes.TrimRight(p[:n], "\x00")
		last = append(last, read[max(0, len(read)-len(xzEnd)):]...)
		last = last[max(0, len(last)-len(xzEnd)):]
		return n, err
	}), bufferSize))
	return io.NopCloser(readerFunc(func(p []byte) (int, error) {
		n, err := d.Read(p)
		if errors.Is(err, io.EOF) && string(last) != xzEnd {
			err = io.ErrUnexpectedEOF
		}
		return n, err
	})), err
}

// openLZMA reads the format that came before xz.
func openLZMA(r *bufio.Reader) (io.ReadCloser, error) {
	if head, _ := r.Peek(5); len(head) == 5 && binary.LittleEndian.Uint32(head[1:]) > maxWindow {
		return nil, errWindow
	}
	d, err := lzma.NewReader(r)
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

// An xzBlock is the sizes that the index of a stream gives for one.
type xzBlock struct{ packed, length uint64 }

// xzParts returns nil unless the whole file is one stream of several blocks, as xz
// writes when it has threads, with a sound index. Whatever else it may be is for
// [openXZ] to read or to refuse. Each block is made a stream of its own, so that the
// library checks it as usual.
func xzParts(file io.ReaderAt, size int64) (parts []part) {
	var header, footer [12]byte
	if _, err := file.ReadAt(header[:], 0); err != nil || !magic(xzMagic)(header[:]) {
		return nil
	}
	if _, err := file.ReadAt(footer[:], size-int64(len(footer))); err != nil {
		return nil
	}
	length := 4*(int64(binary.LittleEndian.Uint32(footer[4:]))+1) + int64(len(footer))
	if length > min(size, 1<<20) {
		return nil
	}
	trailer := make([]byte, length)
	if _, err := file.ReadAt(trailer, size-length); err != nil {
		return nil
	}
	var blocks []xzBlock
	numbers, offset := bytes.NewReader(trailer[1:]), int64(len(header))
	count, _ := binary.ReadUvarint(numbers) // any fault shows in the comparison below
	for range min(count, uint64(length)) {
		var b xzBlock
		b.packed, _ = binary.ReadUvarint(numbers)
		if b.length, _ = binary.ReadUvarint(numbers); b.packed == 0 || b.packed > uint64(size) || b.length > maxXZBlock {
			return nil
		}
		packed := io.NewSectionReader(file, offset, int64(b.packed+3)&^3) // with its padding
		blocks, offset = append(blocks, b), offset+packed.Size()
		parts = append(parts, part{packed, func() (io.ReadCloser, error) {
			return openXZ(bufio.NewReader(io.MultiReader(bytes.NewReader(header[:]), packed, bytes.NewReader(xzTrailer(header, b)))))
		}})
	}
	if count < 2 || offset != size-length || !bytes.Equal(trailer, xzTrailer(header, blocks...)) {
		return nil
	}
	return parts
}

// maxXZBlock is the largest that gains from being read ahead. Larger ones come with
// large dictionaries, of which one at a time is enough.
const maxXZBlock = 2 * longLead * chunkSize

// xzTrailer returns the index and the footer of a stream.
func xzTrailer(header [12]byte, blocks ...xzBlock) []byte {
	le := binary.LittleEndian
	index := binary.AppendUvarint([]byte{0}, uint64(len(blocks)))
	for _, b := range blocks {
		index = binary.AppendUvarint(binary.AppendUvarint(index, b.packed), b.length)
	}
	index = append(index, make([]byte, -len(index)&3)...)
	index = le.AppendUint32(index, crc32.ChecksumIEEE(index))
	footer := append(le.AppendUint32(nil, uint32(len(index)/4-1)), header[6:8]...)
	return slices.Concat(le.AppendUint32(index, crc32.ChecksumIEEE(footer)), footer, []byte(xzEnd))
}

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

// An xzFile is one stream of several blocks, as xz writes when it has threads.
// Each block can be decompressed apart from the others.
type xzFile struct {
	file   io.ReaderAt
	header [12]byte
	blocks []xzBlock
}

type xzBlock struct {
	offset         int64
	packed, length uint64 // as the index gives them
}

// padded returns the bytes that the block takes in the file.
func (b xzBlock) padded() int64 { return int64(b.packed+3) &^ 3 }

// maxXZBlock bounds a block that is held whole. It admits those of xz's default level.
const maxXZBlock = 32 << 20

// readXZIndex returns nil unless the whole file is such a stream, with a sound
// index. Whatever else it may be is for [openXZ] to read or to refuse.
func readXZIndex(file io.ReaderAt, size int64) *xzFile {
	x := &xzFile{file: file}
	var footer [12]byte
	if _, err := file.ReadAt(x.header[:], 0); err != nil || !magic(xzMagic)(x.header[:]) {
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
	numbers, offset := bytes.NewReader(trailer[1:]), int64(len(x.header))
	count, _ := binary.ReadUvarint(numbers) // any fault shows in the comparison below
	for range min(count, uint64(length)) {
		b := xzBlock{offset: offset}
		b.packed, _ = binary.ReadUvarint(numbers)
		if b.length, _ = binary.ReadUvarint(numbers); max(b.packed, b.length) > maxXZBlock {
			return nil
		}
		x.blocks, offset = append(x.blocks, b), offset+b.padded()
	}
	if count < 2 || offset != size-length || !bytes.Equal(trailer, x.trailer(x.blocks...)) {
		return nil
	}
	return x
}

// trailer returns the index and the footer of a stream of the given blocks.
func (x *xzFile) trailer(blocks ...xzBlock) []byte {
	le := binary.LittleEndian
	index := binary.AppendUvarint([]byte{0}, uint64(len(blocks)))
	for _, b := range blocks {
		index = binary.AppendUvarint(binary.AppendUvarint(index, b.packed), b.length)
	}
	index = append(index, make([]byte, -len(index)&3)...)
	index = le.AppendUint32(index, crc32.ChecksumIEEE(index))
	footer := append(le.AppendUint32(nil, uint32(len(index)/4-1)), x.header[6:8]...)
	return slices.Concat(le.AppendUint32(index, crc32.ChecksumIEEE(footer)), footer, []byte(xzEnd))
}

// decompress reads a block as a stream of its own, so that the library checks it as usual.
func (x *xzFile) decompress(b xzBlock, buf []byte) (chunk, error) {
	stream := io.MultiReader(bytes.NewReader(x.header[:]), io.NewSectionReader(x.file, b.offset, b.padded()), bytes.NewReader(x.trailer(b)))
	r, err := openXZ(bufio.NewReaderSize(stream, bufferSize))
	if err != nil {
		return chunk{}, err
	}
	room := int(b.length) + 1 // one more, so as to reach the end
	if cap(buf) < room {
		buf = make([]byte, room)
	}
	n, err := fill(r, buf[:room])
	switch {
	case err == nil:
		err = fmt.Errorf("the block at byte %d is longer than the index says", b.offset)
	case errors.Is(err, io.EOF):
		err = nil
	}
	return chunk{buf[:n], b.padded()}, err
}

package archive

import (
	"bufio"
	"errors"
	"io"

	"github.com/waterfill/waterfill/internal/ahead"
)

// A chunk is some of a file's content, and how many of the file's own bytes gave it.
type chunk struct {
	data []byte
	in   int64
}

// A prefetcher decompresses a file on other goroutines, while its reader works
// on what came before.
type prefetcher struct {
	// job returns the work for the next chunk, which may use buf, or nil at the end.
	job     func(buf []byte) func() (chunk, error)
	depth   int
	consume func(in int64) error // is told of each chunk as it is reached
	closer  io.Closer

	queue       ahead.Queue[chunk]
	buf, unread []byte // of the current chunk
	err         error  // that follows it
}

// prefetch returns nil unless the file is compressed.
func (w *walker) prefetch(file io.ReaderAt, size int64) (*decompressor, error) {
	p := &prefetcher{consume: w.consume, closer: io.NopCloser(nil)}
	if x := readXZIndex(file, size); x != nil {
		p.depth = min(ahead.Depth()-1, 4)
		p.job = func(buf []byte) func() (chunk, error) {
			if len(x.blocks) == 0 {
				return nil
			}
			b := x.blocks[0]
			x.blocks = x.blocks[1:]
			return func() (chunk, error) { return x.decompress(b, buf) }
		}
		return &decompressor{p, "xz", &w.expansion}, nil
	}

	section, reported := io.NewSectionReader(file, 0, size), int64(0)
	d, err := w.decompress(bufio.NewReaderSize(section, bufferSize))
	if d == nil {
		return nil, err
	}
	stream := d.ReadCloser
	p.depth, p.closer, d.ReadCloser = 1, stream, p
	p.job = func(buf []byte) func() (chunk, error) {
		return func() (chunk, error) {
			if buf == nil {
				buf = make([]byte, min(64*size+peekSize, 1<<20))
			}
			n, err := fill(stream, buf[:cap(buf)])
			at, _ := section.Seek(0, io.SeekCurrent) // which cannot fail
			c := chunk{buf[:n], at - reported}
			reported = at
			return c, err
		}
	}
	return d, nil
}

func (p *prefetcher) Read(b []byte) (int, error) {
	for len(p.unread) == 0 && p.err == nil {
		p.err = p.advance()
	}
	if len(p.unread) == 0 {
		return 0, p.err
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *prefetcher) advance() error {
	spent := p.buf
	topUp := func() {
		for p.queue.Len() < p.depth {
			work := p.job(spent)
			if spent = nil; work == nil {
				return
			}
			p.queue.Start(work)
		}
	}
	if topUp(); p.queue.Len() == 0 {
		return io.EOF
	}
	c, err := p.queue.Next()
	if stop := p.consume(c.in); stop != nil {
		return stop
	}
	if p.buf, p.unread = c.data, c.data; err == nil {
		topUp()
	}
	return err
}

func (p *prefetcher) Close() error {
	p.queue.Discard()
	return p.closer.Close()
}

// fill is [io.ReadFull], but tells the end of r from a fault of r's own.
func fill(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = r.Read(buf[n:])
		n += more
	}
	if errors.Is(err, io.EOF) {
		err = io.EOF
	}
	return n, err
}

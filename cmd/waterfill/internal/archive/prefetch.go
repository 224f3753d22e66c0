package archive

import (
	"bufio"
	"errors"
	"io"
	"sync"

	"github.com/waterfill/waterfill/internal/ahead"
)

const (
	chunkSize = 256 << 10
	// A part may be so many chunks ahead of the reader: little if it is the only
	// one, and else a block of xz's default size.
	shortLead, longLead = 4, 24 << 20 / chunkSize
	maxParts            = 4 // at once
)

// A part is a stretch of a file that can be decompressed apart from the rest.
type part struct {
	packed *io.SectionReader
	open   func() (io.ReadCloser, error) // which reads packed
}

// A chunk is some of a file's content, and how many of the file's own bytes gave it.
type chunk struct {
	data []byte
	in   int64
	err  error // that follows it; io.EOF ends its part
}

// A prefetcher decompresses a file on other goroutines, while its reader works
// on what came before.
type prefetcher struct {
	waiting []part
	running []chan chunk
	lead    int
	consume func(in int64) error // is told of each chunk as it is reached

	free    chan []byte
	closed  chan struct{}
	workers sync.WaitGroup

	current chunk
	unread  []byte
}

// prefetch returns nil unless the file is compressed.
func (w *walker) prefetch(file io.ReaderAt, size int64, head []byte) *decompressor {
	f := formatOf(head)
	if f == nil {
		return nil
	}
	p := &prefetcher{waiting: xzParts(file, size), lead: longLead, consume: w.consume, closed: make(chan struct{})}
	if p.waiting == nil {
		whole := io.NewSectionReader(file, 0, size)
		p.lead, p.waiting = shortLead, []part{{whole, func() (io.ReadCloser, error) { return f.open(bufio.NewReaderSize(whole, bufferSize)) }}}
	}
	p.free = make(chan []byte, maxParts*(p.lead+2))
	for range min(ahead.Depth()-1, maxParts) {
		p.startNext()
	}
	return &decompressor{p, f.name, &w.expansion}
}

func (p *prefetcher) startNext() {
	if len(p.waiting) == 0 {
		return
	}
	next, out := p.waiting[0], make(chan chunk, p.lead)
	p.waiting, p.running = p.waiting[1:], append(p.running, out)
	p.workers.Go(func() { p.decompress(next, out) })
}

func (p *prefetcher) decompress(from part, out chan<- chunk) {
	r, err := from.open()
	if err != nil {
		if errors.Is(err, io.EOF) {
			err = io.ErrUnexpectedEOF
		}
		out <- chunk{err: err} // there is room
		return
	}
	defer r.Close()
	for reported := int64(0); err == nil; {
		var buf []byte
		select {
		case buf = <-p.free:
		default:
			buf = make([]byte, min(chunkSize, 16*from.packed.Size()))
		}
		var n int
		n, err = fill(r, buf[:cap(buf)])
		at, _ := from.packed.Seek(0, io.SeekCurrent) // which cannot fail
		select {
		case out <- chunk{buf[:n], at - reported, err}:
			reported = at
		case <-p.closed:
			return
		}
	}
}

func (p *prefetcher) Read(b []byte) (int, error) {
	for len(p.unread) == 0 {
		if errors.Is(p.current.err, io.EOF) && len(p.running) > 0 {
			p.running = p.running[1:]
			p.startNext()
		} else if p.current.err != nil {
			return 0, p.current.err
		}
		if len(p.running) == 0 {
			return 0, io.EOF
		}
		if p.current.data != nil {
			p.free <- p.current.data // which has room for all that there are
		}
		p.current = <-p.running[0]
		if err := p.consume(p.current.in); err != nil {
			p.current = chunk{err: err}
		}
		p.unread = p.current.data
	}
	n := copy(b, p.unread)
	p.unread = p.unread[n:]
	return n, nil
}

func (p *prefetcher) Close() error {
	close(p.closed)
	p.workers.Wait()
	return nil
}

// fill is [io.ReadFull], but tells the end of r from a fault of r's own.
func fill(r io.Reader, buf []byte) (n int, err error) {
	for n < len(buf) && err == nil {
		var more int
		more, err = r.Read(buf[n:])
		n += more
	}
	return n, err
}

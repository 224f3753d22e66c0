package archive

import (
	"fmt"
	"io"
	"os"
)

// spoolMemory is enough for one consensus with all its descriptors, so that
// most commands never touch the disk.
const spoolMemory = 16 << 20

// A spool is append-only storage, of which all but the tail lies in a
// temporary file. The zero value is empty and ready.
type spool struct {
	file    *os.File
	written int64
	tail    []byte
}

// add stores the parts as one record, and returns its offset.
func (s *spool) add(parts ...[]byte) (int64, error) {
	if len(s.tail) >= spoolMemory {
		if err := s.spill(); err != nil {
			return 0, fmt.Errorf("setting documents aside in a temporary file (TMPDIR says where): %w", err)
		}
	}
	if len(s.tail) > spoolMemory/16 && cap(s.tail) < spoolMemory {
		s.tail = append(make([]byte, 0, spoolMemory+spoolMemory/8), s.tail...) // rather than in many steps
	}
	offset := s.size()
	for _, part := range parts {
		s.tail = append(s.tail, part...)
	}
	return offset, nil
}

func (s *spool) spill() error {
	if s.file == nil {
		f, err := os.CreateTemp("", "waterfill-spool-")
		if err != nil {
			return err
		}
		s.file = f
		// Where an open file can be removed, not even a crash leaves it behind.
		_ = os.Remove(f.Name())
	}
	if _, err := s.file.Write(s.tail); err != nil {
		return err
	}
	s.written += int64(len(s.tail))
	s.tail = s.tail[:0]
	return nil
}

func (s *spool) size() int64 { return s.written + int64(len(s.tail)) }

// ReadAt implements [io.ReaderAt].
func (s *spool) ReadAt(p []byte, offset int64) (n int, err error) {
	if offset < 0 {
		return 0, os.ErrInvalid
	}
	if offset < s.written {
		if n, err = s.file.ReadAt(p[:min(int64(len(p)), s.written-offset)], offset); err != nil {
			return n, err
		}
	}
	if at := offset + int64(n) - s.written; at >= 0 && at < int64(len(s.tail)) {
		n += copy(p[n:], s.tail[at:])
	}
	if n < len(p) {
		err = io.EOF
	}
	return n, err
}

// clear discards everything.
func (s *spool) clear() {
	if s.file != nil {
		s.file.Close()
		_ = os.Remove(s.file.Name())
	}
	*s = spool{}
}

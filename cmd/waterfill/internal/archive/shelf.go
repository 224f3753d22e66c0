package archive

import (
	"slices"
	"sync"

	"github.com/klauspost/compress/s2"
)

// A shelf keeps texts in a spool, lightly compressed. The zero value is empty.
type shelf struct {
	spool
	packed []byte
}

// A spot is where a text lies.
type spot struct {
	offset int64
	length int
}

func (s *shelf) put(text []byte) (spot, error) {
	s.packed = slices.Grow(s.packed[:0], s2.MaxEncodedLen(len(text)))
	s.packed = s2.Encode(s.packed[:cap(s.packed)], text)
	offset, err := s.add(s.packed)
	return spot{offset, len(s.packed)}, err
}

type scratch struct{ packed, text []byte }

var scratches = sync.Pool{New: func() any { return new(scratch) }}

// lend calls use with a text, which it must not keep. Calls may overlap.
func (s *shelf) lend(at spot, use func(text []byte) error) error {
	b := scratches.Get().(*scratch)
	defer scratches.Put(b)
	b.packed = slices.Grow(b.packed[:0], at.length)[:at.length]
	if _, err := s.ReadAt(b.packed, at.offset); err != nil {
		return err
	}
	length, err := s2.DecodedLen(b.packed)
	if err != nil {
		return err
	}
	if b.text, err = s2.Decode(slices.Grow(b.text[:0], length), b.packed); err != nil {
		return err
	}
	return use(b.text)
}

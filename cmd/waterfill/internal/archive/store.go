package archive

import (
	"encoding/binary"
	"hash/maphash"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/doctext"
)

// A store finds descriptors by digest, among the millions that a year of
// archives holds. It is a hash table whose chains lie in a spool, so only the
// buckets and the descriptors in use take memory. The zero value is empty.
type store struct {
	spool   spool
	seed    maphash.Seed
	buckets []int64 // 1 + the offset of the latest record, or 0

	// recent holds, for each flavour, the descriptors of the last consensus,
	// most of which the next one lists again.
	recent [2]map[consensusparse.Digest]*consensusparse.Descriptor
}

// A year of server descriptors makes chains of about 15.
const numBuckets = 1 << 19

// A record precedes a descriptor's text: its digest, the link to the next in
// its chain, and the length of the text.
type record [48]byte

func (r *record) digest() consensusparse.Digest { return consensusparse.Digest(r[:32]) }
func (r *record) next() int64                   { return int64(binary.LittleEndian.Uint64(r[32:])) }
func (r *record) length() int                   { return int(binary.LittleEndian.Uint64(r[40:])) }

func (s *store) bucket(digest consensusparse.Digest) *int64 {
	return &s.buckets[maphash.Bytes(s.seed, digest[:])%numBuckets]
}

// add keeps the text of one descriptor that parses.
func (s *store) add(digest consensusparse.Digest, text []byte) error {
	if s.buckets == nil {
		s.seed, s.buckets = maphash.MakeSeed(), make([]int64, numBuckets)
	}
	// Texts from different files are to be parsed as one.
	text, err := doctext.Normalize(text)
	if err != nil {
		return err
	}
	bucket := s.bucket(digest)
	var r record
	copy(r[:], digest[:])
	binary.LittleEndian.PutUint64(r[32:], uint64(*bucket))
	binary.LittleEndian.PutUint64(r[40:], uint64(len(text)))
	offset, err := s.spool.add(r[:], text)
	if err == nil {
		*bucket = offset + 1
	}
	return err
}

// appendText appends the descriptor with a digest to text, if there is one.
func (s *store) appendText(text []byte, digest consensusparse.Digest) ([]byte, error) {
	var r record
	for link := *s.bucket(digest); link != 0; link = r.next() {
		if _, err := s.spool.ReadAt(r[:], link-1); err != nil {
			return nil, err
		}
		if r.digest() == digest {
			start := len(text)
			text = slices.Grow(text, r.length())[:start+r.length()]
			_, err := s.spool.ReadAt(text[start:], link-1+int64(len(r)))
			return text, err
		}
	}
	return text, nil
}

// of returns the descriptors that c lists.
func (s *store) of(c *consensusparse.Consensus) ([]*consensusparse.Descriptor, error) {
	if s.buckets == nil {
		return nil, nil
	}
	var found []*consensusparse.Descriptor
	var text []byte
	var err error
	asked := make(map[consensusparse.Digest]*consensusparse.Descriptor, len(c.Relays))
	for i := range c.Relays {
		digest := c.Relays[i].Digest
		if _, twice := asked[digest]; twice {
			continue
		}
		asked[digest] = nil
		if d := s.recent[c.Flavor][digest]; d != nil {
			found = append(found, d)
		} else if text, err = s.appendText(text, digest); err != nil {
			return nil, err
		}
	}
	// Parsed together, the descriptors share their families and policies.
	parse := consensusparse.ParseServerDescriptors
	if c.Flavor == consensusparse.Microdesc {
		parse = consensusparse.ParseMicrodescriptors
	}
	fresh, _, err := parse(text)
	if err != nil {
		return nil, err
	}
	found = append(found, fresh...)
	for _, d := range found {
		asked[d.Digest] = d
	}
	s.recent[c.Flavor] = asked
	return found, nil
}

func (s *store) clear() {
	s.spool.clear()
	*s = store{}
}

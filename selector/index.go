package selector

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"math/bits"

	"github.com/waterfill/waterfill/consensusparse"
)

// An index finds relays by identity. Identities are digests, and a consensus
// sorts them, so their first bits say almost exactly where to look.
type index struct {
	ids    []consensusparse.Fingerprint
	starts []int32 // for each value of the first bits, the first identity that is not below it
	shift  int
}

func newIndex(relays []consensusparse.Relay) (index, error) {
	width := bits.Len(uint(len(relays)))
	x := index{ids: make([]consensusparse.Fingerprint, len(relays)), starts: make([]int32, 1<<width+1), shift: 64 - width}
	for i := range relays {
		x.ids[i] = relays[i].Identity
		if i > 0 && bytes.Compare(x.ids[i][:], x.ids[i-1][:]) <= 0 {
			return index{}, fmt.Errorf("relay %v is repeated or out of order: a consensus is sorted by identity", x.ids[i])
		}
		x.starts[x.bucket(&x.ids[i])+1]++
	}
	for b := 1; b < len(x.starts); b++ {
		x.starts[b] += x.starts[b-1]
	}
	return x, nil
}

func (x *index) bucket(id *consensusparse.Fingerprint) uint64 {
	return binary.BigEndian.Uint64(id[:]) >> x.shift
}

// find returns the place of an identity in the consensus, or -1.
func (x *index) find(id *consensusparse.Fingerprint) int32 {
	b := x.bucket(id)
	lo, hi := x.starts[b], x.starts[b+1]
	// A bucket is crowded only if someone ground keys to make it so.
	for hi-lo > 4 {
		if mid := (lo + hi) / 2; bytes.Compare(id[:], x.ids[mid][:]) < 0 {
			hi = mid
		} else {
			lo = mid
		}
	}
	for i := lo; i < hi; i++ {
		if x.ids[i] == *id {
			return i
		}
	}
	return -1
}

package selector

import (
	cryptorand "crypto/rand"
	"encoding/binary"
	"math/bits"
	"math/rand/v2"
	"sync"
)

// cryptoSource is a rand.Source that reads crypto/rand. It is safe for concurrent use.
type cryptoSource struct{}

// An entropyBuffer spreads the cost of a system call over many draws.
type entropyBuffer struct {
	bytes [1024]byte
	left  int
}

var entropyBuffers = sync.Pool{New: func() any { return new(entropyBuffer) }}

func (cryptoSource) Uint64() uint64 {
	b := entropyBuffers.Get().(*entropyBuffer)
	if b.left == 0 {
		b.left, _ = cryptorand.Read(b.bytes[:]) // it fills the buffer or crashes
	}
	b.left -= 8
	word := b.bytes[b.left : b.left+8]
	x := binary.LittleEndian.Uint64(word)
	clear(word) // a later memory dump must not tell which relays were drawn
	entropyBuffers.Put(b)
	return x
}

// uniform returns a number in [0, n), with a bias below n/2^64.
func uniform(src rand.Source, n int) int {
	hi, _ := bits.Mul64(src.Uint64(), uint64(n))
	return int(hi)
}

// fraction returns a number in [0, 1).
func fraction(src rand.Source) float64 { return float64(src.Uint64()>>11) / (1 << 53) }

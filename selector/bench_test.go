package selector_test

import (
	"math/rand/v2"
	"testing"
	"time"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// BenchmarkSelect draws paths as a client does, with the cryptographic
// generator. The targets are no allocation and at least 200 "x-twin".
func BenchmarkSelect(b *testing.B) {
	dir := realDirectory(b)
	s := wf.New()
	if err := s.Update(must(selector.NewNetwork(dir, selector.Rules{}))); err != nil {
		b.Fatal(err)
	}
	for _, tc := range []struct {
		name   string
		guards selector.GuardPicker
	}{{"own-guards", nil}, {"new-client", selector.NewClient}} {
		b.Run(tc.name, func(b *testing.B) {
			const twinDraws = 500
			plain, rng := twin{dir, s.Table().Weights().Relays}, rand.New(rand.NewPCG(1, 9))
			start := time.Now()
			for range twinDraws {
				plain.draw(rng, https)
			}
			twinTime := time.Since(start).Seconds() / twinDraws

			req := selector.Request{Target: https, Guards: tc.guards, Now: dir.Consensus.ValidAfter}
			b.ReportAllocs()
			for b.Loop() {
				if _, err := s.Select(req); err != nil {
					b.Fatal(err)
				}
			}
			b.ReportMetric(twinTime/(b.Elapsed().Seconds()/float64(b.N)), "x-twin")
		})
	}
}

func BenchmarkNewNetwork(b *testing.B) {
	dir := realDirectory(b)
	b.ReportAllocs()
	for b.Loop() {
		must(selector.NewNetwork(dir, selector.Rules{}))
	}
}

package consensusparse_test

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"runtime"
	"testing"
	"testing/fstest"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// Run these with -cpu 1, so that the garbage collector's time counts too.

// againstSHA256 reports the time of work as a multiple of the time to hash
// data. The two take turns, so that a busy machine slows both alike.
func againstSHA256(b *testing.B, data []byte, work func()) {
	b.ReportAllocs()
	b.SetBytes(int64(len(data)))
	var hashing time.Duration
	for b.Loop() {
		work()
		b.StopTimer()
		start := time.Now()
		sha256.Sum256(data)
		hashing += time.Since(start)
		b.StartTimer()
	}
	b.ReportMetric(float64(b.Elapsed())/float64(hashing), "x-sha256")
}

// retained returns the bytes of heap that the result of build keeps alive.
func retained[T any](build func() T) float64 {
	heap := func() float64 {
		var m runtime.MemStats
		runtime.GC()
		runtime.GC()
		runtime.ReadMemStats(&m)
		return float64(m.HeapAlloc)
	}
	before := heap()
	v := build()
	after := heap()
	runtime.KeepAlive(v)
	runtime.KeepAlive(build) // or freeing its input would count as a saving
	return after - before
}

// The target is 3 x-sha256, with under 1,000 allocations.
func BenchmarkParseConsensus(b *testing.B) {
	data := readReal(b, "2017-04-15-00", "2017-04-15-00-00-00-consensus")
	againstSHA256(b, data, func() { parse(b, data) })
}

// The target is 8 x-sha256, with under 5 MB-retained.
func BenchmarkFirstPath(b *testing.B) {
	files := fstest.MapFS{}
	var data []byte
	for _, name := range []string{"cached-microdesc-consensus", "cached-microdescs", "cached-microdescs.new"} {
		files[name] = &fstest.MapFile{Data: readReal(b, "2017-10-29-12", name)}
		data = append(data, files[name].Data...)
	}
	for _, scheme := range []struct {
		name string
		new  func(...selector.Option) selector.Selector
	}{{"abwrs", abwrs.New}, {"wf", wf.New}} {
		b.Run(scheme.name, func(b *testing.B) {
			firstPath := func() selector.Selector {
				dir, err := cp.LoadFS(files, ".")
				if err != nil {
					b.Fatal(err)
				}
				network, err := selector.NewNetwork(dir, selector.Rules{})
				if err != nil {
					b.Fatal(err)
				}
				s := scheme.new()
				if err := s.Update(network); err != nil {
					b.Fatal(err)
				}
				if _, err := s.Select(selector.Request{Target: selector.Target{Port: 443}, Now: dir.Consensus.ValidAfter}); err != nil {
					b.Fatal(err)
				}
				return s
			}
			againstSHA256(b, data, func() { firstPath() })
			b.ReportMetric(retained(firstPath)/1e6, "MB-retained")
		})
	}
}

// Time and memory are linear if x-sha256 and B/relay do not grow with the size.
func BenchmarkManyRelays(b *testing.B) {
	for _, relays := range []int{1000, 10_000, 100_000} {
		b.Run(fmt.Sprint(relays), func(b *testing.B) {
			n := docgen.Random(1, relays)
			consensus, microdescs := n.Consensus(), n.Microdescriptors()
			read := func() *cp.Directory {
				return cp.NewDirectory(parse(b, consensus), parseAll(b, cp.ParseMicrodescriptors, microdescs))
			}
			againstSHA256(b, bytes.Join([][]byte{consensus, microdescs}, nil), func() { read() })
			b.ReportMetric(retained(read)/float64(relays), "B/relay")
		})
	}
}

// Each member lists every member, so the text is quadratic: a gigabyte for
// 5,000. Time is linear in the text, and memory in the members.
func BenchmarkLargeFamily(b *testing.B) {
	for _, size := range []int{500, 5000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			data := oneFamily(size, size)
			read := func() []*cp.Descriptor { return parseAll(b, cp.ParseMicrodescriptors, data) }
			againstSHA256(b, data, func() { read() })
			b.ReportMetric(retained(read)/float64(size), "B/relay")
		})
	}
}

func BenchmarkPolicyAllows(b *testing.B) {
	p := policy(b, "reject 25,119,135-139,445,563,1214,4661-4666,6346-6429,6699,6881-6999")
	for port := uint16(0); b.Loop(); port += 443 {
		p.Allows(port)
	}
}

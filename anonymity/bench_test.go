//go:build unix

package anonymity_test

import (
	"encoding/binary"
	"runtime"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

const today = "2025-11-04-17" // 16 million pairs

func eachScheme(b *testing.B, run func(*testing.B, selector.Scheme)) {
	b.Run("abwrs", func(b *testing.B) { run(b, abwrs.Scheme()) })
	b.Run("wf", func(b *testing.B) { run(b, wf.Scheme()) })
}

func measuring(b *testing.B, t *selector.Table) func() {
	return func() {
		if _, err := anonymity.Measure(t, https); err != nil {
			b.Fatal(err)
		}
	}
}

// cpuTime is used rather than the clock, on which a busy machine delays long
// runs more than short ones.
func cpuTime(b *testing.B) time.Duration {
	var usage syscall.Rusage
	if err := syscall.Getrusage(syscall.RUSAGE_SELF, &usage); err != nil {
		b.Fatal(err)
	}
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// quickest runs two functions in turns, and returns the least CPU seconds of each.
func quickest(b *testing.B, first, second func()) (float64, float64) {
	var times [2][]float64
	for b.Loop() {
		for i, f := range []func(){first, second} {
			runtime.GC()
			start := cpuTime(b)
			f()
			times[i] = append(times[i], (cpuTime(b) - start).Seconds())
		}
	}
	b.ReportMetric(0, "ns/op") // it would be that of both
	return slices.Min(times[0]), slices.Min(times[1])
}

// allocated returns the megabytes that f allocates: a bound on what it holds at once.
func allocated(f func()) float64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	f()
	runtime.ReadMemStats(&after)
	return float64(after.TotalAlloc-before.TotalAlloc) / 1e6
}

// The targets: x-dense at least 10, and MB under 100.
func BenchmarkAgainstDense(b *testing.B) {
	eachScheme(b, func(b *testing.B, scheme selector.Scheme) {
		t := table(b, load(b, tordata.Path(b, today), selector.Rules{}), scheme)
		sparse, dense := measuring(b, t), func() { denseMeasure(t, https) }
		fast, slow := quickest(b, sparse, dense)
		b.ReportMetric(slow/fast, "x-dense")
		b.ReportMetric(fast*1e3, "ms")
		b.ReportMetric(allocated(sparse), "MB")
		b.ReportMetric(allocated(dense), "dense-MB")
	})
}

// The target: x-time and x-memory near 10, and with families at most 13. A dense matrix would give 100.
func BenchmarkTenTimesTheRelays(b *testing.B) {
	grow := func(b *testing.B, small, large *selector.Network) {
		eachScheme(b, func(b *testing.B, scheme selector.Scheme) {
			one, ten := measuring(b, table(b, small, scheme)), measuring(b, table(b, large, scheme))
			short, long := quickest(b, one, ten)
			b.ReportMetric(long/short, "x-time")
			b.ReportMetric(allocated(ten)/allocated(one), "x-memory")
			b.ReportMetric(long*1e3, "ms")
			b.ReportMetric(allocated(ten), "MB")
		})
	}
	b.Run("same-subnets", func(b *testing.B) {
		n := load(b, tordata.Path(b, today), selector.Rules{})
		grow(b, n, tenfold(b, n))
	})
	b.Run("generated-families", func(b *testing.B) {
		grow(b, load(b, docgen.Random(1, 9000).WriteDir(b), selector.Rules{}), load(b, docgen.Random(1, 90_000).WriteDir(b), selector.Rules{}))
	})
}

// tenfold has ten relays at the address of each, with bandwidths a little
// apart. That is the hard case: the conflicting pairs grow a hundredfold.
func tenfold(b *testing.B, n *selector.Network) *selector.Network {
	c := *n.Consensus()
	c.Relays = nil
	for _, r := range n.Consensus().Relays {
		for range 10 {
			binary.BigEndian.PutUint32(r.Identity[:], uint32(len(c.Relays)))
			c.Relays = append(c.Relays, r)
			r.Bandwidth += r.Bandwidth / 100
		}
	}
	large, err := selector.NewNetwork(&consensusparse.Directory{Consensus: &c}, selector.Rules{AssumeDescriptors: true})
	if err != nil {
		b.Fatal(err)
	}
	return large
}

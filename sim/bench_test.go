package sim

import (
	"crypto/sha256"
	"runtime"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// TorPS ran this many streams a second, on a machine that hashed this many bytes a second.
// The ratio to it is scaled by hashing speed, which flatters a processor without SHA instructions.
const torpsRate, torpsHashRate = 14_000, 1760e6

// hashRate returns the best of several rounds: a busy moment must not flatter the ratio.
func hashRate() (bytesPerSecond float64) {
	block := make([]byte, 1<<20)
	for range 50 {
		start := time.Now()
		block[0] = sha256.Sum256(block)[0]
		bytesPerSecond = max(bytesPerSecond, float64(len(block))/time.Since(start).Seconds())
	}
	return bytesPerSecond
}

// benchConfig is TorPS's workload, in which every stream needs a new circuit.
func benchConfig(b *testing.B, guards GuardModel) (Config, *cp.Directory) {
	dir, err := cp.Load(tordata.Path(b, "2014-12-08-16", "2014-12-08-16-00-00-consensus"))
	if err != nil {
		b.Fatal(err)
	}
	return Config{
		Schemes: []Scheme{classic}, Clients: 200, Duration: 150 * day, Guards: guards,
		Adversary: Adversary{Guards: []Relays{{1, 480_310}}, Exits: []Relays{{1, 282_607}}},
	}, dir
}

// BenchmarkOneCore times whole runs, weighing and garbage collection included.
func BenchmarkOneCore(b *testing.B) {
	for _, name := range []string{"tor", "torps"} {
		b.Run(name, func(b *testing.B) {
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
			cfg, dir := benchConfig(b, guardModels[name])
			hashed := hashRate()
			var streams int64
			for b.Loop() {
				streams += run(b, cfg, dir).Outcomes[0].Streams
			}
			hashed = max(hashed, hashRate())
			rate := float64(streams) / b.Elapsed().Seconds()
			b.ReportMetric(rate, "streams/s")
			b.ReportMetric(hashed/1e6, "sha256-MB/s")
			b.ReportMetric(rate/(torpsRate*hashed/torpsHashRate), "x-TorPS")
		})
	}
}

// BenchmarkHourly has every client meet a new network after six streams, as in
// a real archive. It leaves out decompression and parsing.
func BenchmarkHourly(b *testing.B) {
	for _, name := range []string{"tor", "torps"} {
		b.Run(name, func(b *testing.B) {
			cfg, dir := benchConfig(b, guardModels[name])
			cfg.Clients, cfg.Duration, cfg.Jobs = 5000, 0, 1
			var dirs []*cp.Directory
			for hour := range 48 {
				c, shift := *dir.Consensus, time.Duration(hour)*time.Hour
				c.ValidAfter, c.FreshUntil = c.ValidAfter.Add(shift), c.FreshUntil.Add(shift)
				dirs = append(dirs, &cp.Directory{Consensus: &c})
			}
			defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
			var streams int64
			for b.Loop() {
				streams += run(b, cfg, dirs...).Outcomes[0].Streams
			}
			b.ReportMetric(float64(streams)/b.Elapsed().Seconds(), "streams/s")
		})
	}
}

func BenchmarkAllCores(b *testing.B) {
	cfg, dir := benchConfig(b, TorGuards{})
	timed := func(jobs int) time.Duration {
		cfg.Jobs = jobs
		start := time.Now()
		run(b, cfg, dir)
		return time.Since(start)
	}
	var one, all time.Duration
	for b.Loop() {
		one += timed(1)
		all += timed(0)
	}
	b.ReportMetric(float64(runtime.GOMAXPROCS(0)), "cores")
	b.ReportMetric(one.Seconds()/all.Seconds(), "x-one-job")
}

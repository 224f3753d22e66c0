package main

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/testnet"
)

// BenchmarkBesideRelease takes turns with the binary that $WATERFILL_OLD names, and
// compares the best time of each. "scripts/measure.sh release" builds that binary.
func BenchmarkBesideRelease(b *testing.B) {
	old := os.Getenv("WATERFILL_OLD")
	if old == "" {
		b.Skip("WATERFILL_OLD names no earlier build")
	}
	const adversary = " --seed 1 --adv-guard 480310 --adv-exit 282607"
	for _, c := range []struct {
		name, input, line string
		newer             string // flags that keep the work the same as the earlier build's
		cores             int
	}{
		{"analyze", "consensuses-daily.tar.xz", "analyze --selector abwrs,wf --csv", " --budget 0", 2},
		{"analyze-attacks", "consensuses-daily.tar.xz", "analyze --selector abwrs,wf --csv", "", 2},
		{"simulate", "consensuses-daily.tar.xz", "simulate --clients 500" + adversary, "", 2},
		{"held-still", "2014-12-08-16", "simulate --clients 1000 --days 150 --selector abwrs" + adversary, "", 1},
	} {
		b.Run(c.name, func(b *testing.B) {
			var seconds [2][]float64
			for b.Loop() {
				for i, binary := range []string{old, os.Args[0]} {
					cmd := exec.Command(binary, append(strings.Fields(c.line+[]string{"", c.newer}[i]), tordata.Path(b, c.input))...)
					cmd.Env = append(os.Environ(), "WATERFILL_TEST_AS_COMMAND=1", fmt.Sprint("GOMAXPROCS=", c.cores))
					start := time.Now()
					if out, err := cmd.CombinedOutput(); err != nil {
						b.Fatalf("%v\n%s", err, out)
					}
					seconds[i] = append(seconds[i], time.Since(start).Seconds())
				}
			}
			then, now := slices.Min(seconds[0]), slices.Min(seconds[1])
			b.ReportMetric(0, "ns/op") // it would be that of both
			b.ReportMetric(then, "s-then")
			b.ReportMetric(now, "s-now")
			b.ReportMetric(then/now, "x-faster")
		})
	}
}

// BenchmarkNothingToRenew times what precedes each start of a protected tor, on a network
// of the public one's size. The ratio is to tor's check of its torrc, which Debian also runs then.
func BenchmarkNothingToRenew(b *testing.B) {
	tortest.Require(b)
	tor, _ := torproc.Find()
	network := docgen.Random(1, testnet.PublicSize)
	network.ValidAfter = time.Now().UTC().Truncate(time.Hour)
	dir := network.WriteDir(b)
	torrc, defaults := filepath.Join(dir, "torrc"), filepath.Join(dir, "torrc-defaults")
	if err := errors.Join(os.WriteFile(torrc, []byte("DisableNetwork 1\n"), 0o600), os.WriteFile(defaults, []byte("DataDirectory "+dir+"\n"), 0o600)); err != nil {
		b.Fatal(err)
	}
	seconds := func(program string, args ...string) float64 {
		cmd := exec.Command(program, args...)
		cmd.Env = append(os.Environ(), "WATERFILL_TEST_AS_COMMAND=1")
		start := time.Now()
		if out, err := cmd.CombinedOutput(); err != nil {
			b.Fatalf("%v\n%s", err, out)
		}
		return time.Since(start).Seconds()
	}
	seconds(os.Args[0], "protect", "--torrc", torrc)
	var ours, tors float64
	for b.Loop() {
		ours += seconds(os.Args[0], "protect", "--torrc", torrc, "--renew")
		tors += seconds(tor, "-f", torrc, "--defaults-torrc", defaults, "--verify-config")
	}
	b.ReportMetric(0, "ns/op") // it would be that of both
	b.ReportMetric(1000*ours/float64(b.N), "ms")
	b.ReportMetric(ours/tors, "x-verify-config")
}

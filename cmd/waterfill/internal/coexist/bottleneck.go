package coexist

import (
	"context"
	"fmt"
	"math"
	"os"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/waterfill/waterfill/internal/control"
)

const (
	// minHeadroom is how many times the heavy load's traffic, and more than
	// the limited network's, the machine must carry once the limits are lifted.
	minHeadroom = 2
	// minGain is how much lifting the limits must raise the throughput.
	minGain = 1.2
	// maxBusy is the share of the CPU above which processes queue for it.
	maxBusy = 0.8
)

// A Bottleneck says what limited the traffic. Rates are in bytes a second.
type Bottleneck struct {
	// Limited and Unlimited are the throughput of endless downloads, with the
	// relays' limits and without them.
	Limited   float64 `json:"limited"`
	Unlimited float64 `json:"unlimited"`
	// PeakCPU is the busy share of all cores in the busiest run, other programs
	// included. It is known only on Linux.
	PeakCPU Number `json:"peak_cpu"`
	// CPUBound is set if the timings may measure the machine; Reasons says why.
	CPUBound bool     `json:"cpu_bound"`
	Reasons  []string `json:"reasons"`
}

// judge fills in the verdict, given the heaviest load in bytes a second.
func (b *Bottleneck) judge(heaviest float64) {
	b.Reasons = []string{}
	if b.Unlimited < minGain*b.Limited || b.Limited == 0 {
		b.Reasons = append(b.Reasons, "lifting the relays' limits gained little or nothing")
	}
	if b.Unlimited < minHeadroom*heaviest {
		b.Reasons = append(b.Reasons, fmt.Sprintf("the machine cannot carry %d times the heavy load", minHeadroom))
	}
	if b.PeakCPU > maxBusy {
		b.Reasons = append(b.Reasons, fmt.Sprintf("a run kept the CPU over %.0f%% busy", 100*maxBusy))
	}
	b.CPUBound = len(b.Reasons) > 0
}

func (c Config) probeTime() time.Duration { return min(c.Duration, 5*time.Second) }

// probe saturates the network with its limits, and then without. It leaves them off.
func (l *lab) probe(ctx context.Context) (b Bottleneck, err error) {
	if b.Limited, err = l.saturate(ctx); err != nil {
		return b, err
	}
	err = l.eachRelay(ctx, func(_ int, conn *control.Conn) error {
		_, err := conn.Do(ctx, "RESETCONF RelayBandwidthRate RelayBandwidthBurst BandwidthRate BandwidthBurst")
		return err
	})
	if err == nil {
		b.Unlimited, err = l.saturate(ctx)
	}
	return b, err
}

// saturate returns the throughput of endless downloads, on the same paths each time.
func (l *lab) saturate(ctx context.Context) (float64, error) {
	var meter atomic.Int64
	var downloads sync.WaitGroup
	defer downloads.Wait()
	running, stop := context.WithCancel(ctx)
	defer stop()
	for i := range 2 * len(l.Relays) {
		client, err := l.newClient(false, l.Runs, i)
		if err != nil {
			return 0, err
		}
		defer client.Close()
		downloads.Go(func() { l.fetch(running, client, &download{request: request{size: math.MaxInt32}}, &meter) })
	}
	// At first the relays spend the second's worth of bytes that they have saved up.
	if err := sleep(ctx, restTime+l.probeTime()*2/5); err != nil {
		return 0, err
	}
	before, start := meter.Load(), time.Now()
	err := sleep(ctx, l.probeTime()*3/5)
	return float64(meter.Load()-before) / time.Since(start).Seconds(), err
}

// written returns how many bytes each relay says that it has sent.
func (l *lab) written(ctx context.Context) ([]int64, error) {
	counts := make([]int64, len(l.Relays))
	return counts, l.eachRelay(ctx, func(i int, conn *control.Conn) error {
		text, err := conn.GetInfo(ctx, "traffic/written")
		if err == nil {
			counts[i], err = strconv.ParseInt(text, 10, 64)
		}
		return err
	})
}

func (l *lab) eachRelay(ctx context.Context, do func(int, *control.Conn) error) error {
	var group errgroup.Group
	for i, node := range l.network.Relays() {
		group.Go(func() error {
			conn, err := control.Dial(ctx, node.ControlAddr, control.Config{})
			if err == nil {
				defer conn.Close()
				err = do(i, conn)
			}
			if err != nil {
				return fmt.Errorf("relay %s: %w", node.Nickname, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// cpuTimes are the machine's clock ticks since it started; zero if unknown.
type cpuTimes struct{ total, idle float64 }

func readCPU() cpuTimes {
	text, _ := os.ReadFile("/proc/stat") // Linux only
	return parseCPU(string(text))
}

func parseCPU(stat string) (t cpuTimes) {
	line, _, _ := strings.Cut(stat, "\n")
	// cpu user nice system idle iowait irq softirq steal; the rest repeats user time.
	fields := strings.Fields(line)
	if len(fields) < 9 {
		return t
	}
	for i, field := range fields[1:9] {
		ticks, err := strconv.ParseFloat(field, 64)
		if err != nil {
			return cpuTimes{}
		}
		if t.total += ticks; i == 3 || i == 4 {
			t.idle += ticks
		}
	}
	return t
}

// busySince returns NaN if the times are unknown.
func (t cpuTimes) busySince(earlier cpuTimes) float64 {
	return 1 - (t.idle-earlier.idle)/(t.total-earlier.total)
}

package circuit

import (
	"context"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

// slowNetwork has 30 relays, at 30 to 150 ms each way. One guard, one middle and one
// exit hang for 12 s at a time, which is longer than tor waits for an exit.
func slowNetwork() (config testnet.Config) {
	config.Params = map[string]int32{"guard-n-primary-guards-to-use": 2} // as on the public network
	for i := range 30 {
		// Every role gets the whole range of delays.
		r := testnet.Relay{Nickname: fmt.Sprint("r", i), Guard: i%3 == 0, Exit: i%3 == 1, Delay: time.Duration(30+120*i/29) * time.Millisecond}
		if i/3 == 5 {
			r.Stall = 12 * time.Second
		}
		config.Relays = append(config.Relays, r)
	}
	return config
}

// The kinds of stream, in the order in which a round makes them.
const (
	coldStream   = iota // every circuit has just been closed
	warmStream          // needs a clean circuit, and there has been time to build spares
	reusedStream        // may share the last one's circuit
	streamKinds
)

// BenchmarkDelays times the first byte through tors of ours and stock ones, on slow
// links. Nine pairs of sound guards have a client of each kind, and an iteration is a
// round on every client.
func BenchmarkDelays(b *testing.B) {
	r, network := rigOn(b, slowNetwork(), 2*time.Hour)
	// A controller cannot build conflux sets, so stock tor runs with and without.
	kinds := []string{"ours", "tor", "conflux"}
	clients := make(map[string][]*timedClient)
	var all []*timedClient
	var setup sync.WaitGroup
	sound := slices.DeleteFunc(network.Relays(), func(n testnet.Node) bool { return !n.Guard || n.Stall > 0 })
	for i, guard := range sound {
		for _, kind := range kinds {
			c := &timedClient{rig: r}
			clients[kind], all = append(clients[kind], c), append(all, c)
			setup.Go(func() { c.start(network, guard.Nickname+","+sound[(i+1)%len(sound)].Nickname, kind) })
		}
	}
	if setup.Wait(); b.Failed() {
		return
	}
	// A client does not wait for the others, or its stalls would set their pace.
	var rounds int
	for b.Loop() {
		rounds++
	}
	for _, c := range all {
		setup.Go(func() {
			for range rounds {
				c.round()
			}
		})
	}
	setup.Wait()

	blamed := 0
	for _, c := range clients["ours"] {
		blamed += int(c.blamed.Load())
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(blamed), "guards-blamed")
	var table strings.Builder
	fmt.Fprintf(&table, "%-8s %-7s %7s %7s %7s %7s %7s\n", "stream", "client", "count", "failed", "stalled", "median", "95th")
	for stream, name := range [streamKinds]string{"cold", "warm", "reused"} {
		times := make(map[string][]float64)
		for _, kind := range kinds {
			failed, stalled := 0, 0
			for _, c := range clients[kind] {
				times[kind], failed = append(times[kind], c.times[stream]...), failed+c.failed[stream]
			}
			for _, t := range times[kind] {
				if t > 5 {
					stalled++
				}
			}
			fmt.Fprintf(&table, "%-8s %-7s %7d %7d %7d %7.2f %7.2f\n", name, kind, len(times[kind])+failed, failed, stalled,
				quantile(times[kind], .5), quantile(times[kind], .95))
		}
		for _, kind := range kinds[1:] {
			fmt.Fprintf(&table, "  ours to %s: median %s, 95th %s\n", kind, ratioOf(times["ours"], times[kind], .5), ratioOf(times["ours"], times[kind], .95))
		}
	}
	fmt.Print(&table)
}

func quantile(x []float64, q float64) float64 {
	return slices.Sorted(slices.Values(x))[int(q*float64(len(x)))]
}

// ratioOf gives the ratio of two quantiles, with a 95 % interval by resampling.
func ratioOf(x, y []float64, q float64) string {
	resample := func(x []float64) float64 {
		drawn := make([]float64, len(x))
		for i := range drawn {
			drawn[i] = x[rand.N(len(x))]
		}
		return quantile(drawn, q)
	}
	ratios := make([]float64, 1000)
	for i := range ratios {
		ratios[i] = resample(x) / resample(y)
	}
	return fmt.Sprintf("%.2f (%.2f to %.2f)", quantile(x, q)/quantile(y, q), quantile(ratios, .025), quantile(ratios, .975))
}

// A timedClient is a tor with two guards, steered or not.
type timedClient struct {
	*rig
	socks   string
	control *control.Conn
	users   atomic.Int64
	blamed  atomic.Int64 // how often a guard was found to be held unreachable

	times  [streamKinds][]float64
	failed [streamKinds]int
}

// start returns once tor has learnt its build timeout.
func (c *timedClient) start(network *testnet.Network, guards, kind string) {
	lines := []string{"EntryNodes " + guards, `GeoIPFile ""`, `GeoIPv6File ""`}
	if kind == "tor" {
		lines = append(lines, "ConfluxEnabled 0")
	}
	tor, err := network.StartClient(c.ctx, lines...)
	if err != nil {
		c.Error(err)
		return
	}
	var learnt atomic.Bool
	c.socks = tor.SocksAddr()
	if c.control, err = control.Dial(c.ctx, tor.ControlAddr(), control.Config{OnEvent: func(e control.Event) {
		learnt.Store(strings.HasPrefix(e.Text, "COMPUTED"))
	}}); err == nil {
		c.Cleanup(func() { c.control.Close() })
		err = c.control.SetEvents(c.ctx, "BUILDTIMEOUT_SET")
	}
	if err == nil && kind == "ours" {
		err = c.steer(tor.ControlAddr())
	}
	for err == nil && !learnt.Load() {
		var streams sync.WaitGroup
		for range 20 {
			streams.Go(func() { _, _ = c.firstByte(c.users.Add(1)) }) // only the circuits matter
		}
		streams.Wait()
		err = c.ctx.Err()
	}
	if err != nil {
		c.Error(err)
	}
}

func (c *timedClient) steer(controlAddr string) error {
	guards := selector.NewGuards()
	m, err := Attach(c.ctx, controlAddr, abwrs.New(), Guards(guards), Logger(slog.New(slog.DiscardHandler)))
	if err != nil {
		return err
	}
	c.Cleanup(func() { m.Close() })
	go func() {
		for was := false; m.Err() == nil; time.Sleep(50 * time.Millisecond) {
			is := slices.ContainsFunc(guards.Status(), func(g selector.GuardStatus) bool { return g.Unreachable })
			if is && !was {
				c.blamed.Add(1)
			}
			was = is
		}
	}()
	return nil
}

func (c *timedClient) round() {
	// At a random moment, since tor does some things once a second.
	pause := func(least time.Duration) { time.Sleep(least + rand.N(time.Second)) }
	pause(0)
	circuits, err := c.control.Circuits(c.ctx)
	if err != nil {
		c.Error(err)
	}
	for _, circuit := range circuits {
		_, _ = c.control.Do(c.ctx, fmt.Sprint("CLOSECIRCUIT ", circuit.ID)) // it may have closed itself
	}
	c.time(coldStream, c.users.Add(1))
	pause(4 * time.Second)
	user := c.users.Add(1)
	c.time(warmStream, user)
	pause(0)
	c.time(reusedStream, user)
}

func (c *timedClient) time(stream int, user int64) {
	if took, err := c.firstByte(user); err != nil {
		c.failed[stream]++
	} else {
		c.times[stream] = append(c.times[stream], took.Seconds())
	}
}

func (c *timedClient) firstByte(user int64) (time.Duration, error) {
	ctx, cancel := context.WithTimeout(c.ctx, patience)
	defer cancel()
	start := time.Now()
	conn, err := socks(c.socks, fmt.Sprint("user", user), "x").DialContext(ctx, "tcp", "127.0.0.1:"+c.port)
	if err != nil {
		return 0, err
	}
	defer conn.Close()
	err = ping(conn)
	return time.Since(start), err
}

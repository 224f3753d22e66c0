package coexist

import (
	"bufio"
	"cmp"
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// restTime comes before each run. Queues drain, the relays' token buckets
// refill, and the new clients build their first circuits.
const restTime = time.Second

// overtime is how many times the length of a run its last downloads may go on.
// A bulk download through a small relay outlasts a run.
const overtime = 4

// A cellKey names one load and mix.
type cellKey struct {
	load Load
	mix  Mix
}

// A download is what became of a request.
type download struct {
	request
	fills               bool
	firstByte, lastByte timing
	err                 error
	bytes               int64  // that arrived before any overtime
	path                [3]int // indexes of Config.Relays, by position; set if bytes > 0
}

// A trial is one run of one load and mix.
type trial struct {
	downloads []download
	written   []int64       // by each relay's own count
	counted   time.Duration // the time that written covers, at most
	cpu       float64       // the busy share of the machine; NaN if unknown
}

// A seeded selector draws from a fixed sequence. A client then gets the same
// exits under each mix, which takes some noise out of the comparison.
type seeded struct {
	selector.Selector
	seed  uint64
	draws atomic.Uint64
}

func (s *seeded) Select(req selector.Request) (selector.Path, error) {
	req.Rand = rand.NewPCG(s.seed, s.draws.Add(1)*0x9e3779b97f4a7c15)
	return s.Selector.Select(req)
}

// newClient returns a client with guards of its own.
func (l *lab) newClient(fills bool, run, client int) (*circuit.Dialer, error) {
	scheme := abwrs.Scheme()
	if fills {
		scheme = l.Scheme
	}
	seed := rand.NewPCG(l.Seed, uint64(run)<<32|uint64(client)).Uint64()
	return l.manager.NewDialer(&seeded{Selector: selector.New(scheme), seed: seed}, circuit.Guards(selector.NewGuards()))
}

func (l *lab) runTrial(ctx context.Context, key cellKey, run int) (*trial, error) {
	requests := l.schedule(key.load, run)
	clients := map[int]*circuit.Dialer{}
	for _, r := range requests {
		if clients[r.client] == nil {
			d, err := l.newClient(key.mix.fills(r.client, run), run, r.client)
			if err != nil {
				return nil, err
			}
			defer d.Close()
			clients[r.client] = d
		}
	}
	if err := sleep(ctx, restTime); err != nil {
		return nil, err
	}

	countFrom := time.Now()
	before, err := l.written(ctx)
	if err != nil {
		return nil, err
	}
	t := &trial{downloads: make([]download, len(requests))}
	cpu, start := readCPU(), time.Now()
	running, stop := context.WithDeadline(ctx, start.Add((1+overtime)*l.Duration))
	meters := make([]atomic.Int64, len(requests))
	var downloads sync.WaitGroup
	defer downloads.Wait()
	defer stop()
	for i, r := range requests {
		d := &t.downloads[i]
		d.request, d.fills = r, key.mix.fills(r.client, run)
		downloads.Go(func() {
			if sleep(running, time.Until(start.Add(r.at))) == nil {
				l.fetch(running, clients[r.client], d, &meters[i])
			}
		})
	}
	if err := sleep(ctx, time.Until(start.Add(l.Duration))); err != nil {
		return nil, err
	}
	t.cpu = readCPU().busySince(cpu)
	for i := range meters {
		t.downloads[i].bytes = meters[i].Load()
	}
	if t.written, err = l.written(ctx); err != nil {
		return nil, err
	}
	for i := range before {
		t.written[i] -= before[i]
	}
	t.counted = time.Since(countFrom)
	downloads.Wait()
	return t, cmp.Or(context.Cause(ctx), l.manager.Err())
}

// fetch downloads on a new circuit, and records the outcome in d. It adds the
// bytes to meter as they arrive.
func (l *lab) fetch(ctx context.Context, client *circuit.Dialer, d *download, meter *atomic.Int64) {
	start := time.Now()
	err := l.transfer(ctx, client, d, meter, start)
	if err == nil {
		d.lastByte = timing{time.Since(start).Seconds(), true}
		return
	}
	// Of one that the run's end cut off, we know that it would have taken longer.
	d.lastByte = timing{seconds: time.Since(start).Seconds()}
	if deadline, ok := ctx.Deadline(); ctx.Err() == nil && (!ok || time.Now().Before(deadline)) {
		d.err, d.lastByte = err, never
	}
	if !d.firstByte.seen {
		d.firstByte = d.lastByte
	}
}

func (l *lab) transfer(ctx context.Context, client *circuit.Dialer, d *download, meter *atomic.Int64, start time.Time) error {
	client.NewIdentity()
	conn, err := client.DialContext(ctx, "tcp", l.site.Addr().String())
	if err != nil {
		return err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	path := conn.(*circuit.Conn).Path()
	for pos, r := range [...]*selector.Relay{path.Guard, path.Middle, path.Exit} {
		var listed bool
		if d.path[pos], listed = l.index[r.Nickname]; !listed {
			return fmt.Errorf("the path runs through %s, which has no weight", r.Nickname)
		}
	}
	if _, err := fmt.Fprintf(conn, "GET /%d HTTP/1.0\r\n\r\n", d.size); err != nil {
		return err
	}
	reader := bufio.NewReader(conn)
	if _, err := reader.Peek(1); err != nil {
		return err
	}
	d.firstByte = timing{time.Since(start).Seconds(), true}
	resp, err := http.ReadResponse(reader, nil)
	if err != nil {
		return err
	}
	// Closing the connection, above, is what ends an unfinished body.
	defer func() { conn.Close(); resp.Body.Close() }()
	got, err := io.Copy(sink{meter}, resp.Body)
	if err == nil && got != int64(d.size) {
		err = fmt.Errorf("got %d bytes of %d (%s)", got, d.size, resp.Status)
	}
	return err
}

// A sink discards what it is given, and counts it.
type sink struct{ meter *atomic.Int64 }

func (s sink) Write(p []byte) (int, error) {
	s.meter.Add(int64(len(p)))
	return len(p), nil
}

package circuit

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"
	"weak"

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/testnet"
)

// Each real relay takes a tenth of a core to keep up with such a consensus.
var publicSize = testnet.Config{PadTo: testnet.PublicSize, Relays: []testnet.Relay{
	{Nickname: "g1", Guard: true}, {Nickname: "g2", Guard: true}, {Nickname: "way", Exit: true},
}}

func TestPublicSize(t *testing.T) {
	t.Parallel()
	r, network := rigOn(t, publicSize, 4*patience)
	dir, err := network.Directory()
	r.must(err)
	if len(dir.Consensus.Relays) != testnet.PublicSize || dir.Described() != testnet.PublicSize {
		t.Fatalf("the network has %d relays, %d of them described", len(dir.Consensus.Relays), dir.Described())
	}
	sel := wf.New()
	m := r.startWith(sel, Torrc(r.writeTorrc(network.ClientTorrc())))
	open := r.open(m, r.echo)
	first := sel.Table().Network()
	entries, nodes := weak.Make(&first.Consensus().Relays[0]), weak.Make(&first.Relays()[0])

	earlier := make(map[consensusparse.Digest]bool)
	for _, relay := range first.Relays() {
		earlier[relay.Digest] = true
	}

	// Each consensus brings new descriptors for some of every large family. On a busy machine
	// the next is out before tor has them all, so one of the largest family's will do.
	var lines map[*consensusparse.FamilyMember]int
	r.eventually("a later consensus brings a new descriptor", func() (renewed bool) {
		time.Sleep(200 * time.Millisecond)
		r.must(r.try(m, r.echo))
		lines = make(map[*consensusparse.FamilyMember]int)
		for _, relay := range sel.Table().Network().Relays() {
			if relay.Descriptor != nil && len(relay.Descriptor.Family) > 0 {
				family := relay.Descriptor.Family
				lines[&family[0]] = len(family)
				renewed = renewed || len(family) == 560 && !earlier[relay.Digest]
			}
		}
		return renewed
	})
	stored, largest := 0, 0
	for _, size := range lines {
		stored, largest = stored+size, max(largest, size)
	}
	if stored > testnet.PublicSize/2 || largest != 560 {
		t.Errorf("%d family members are stored, and the largest family has %d; want each once, and 560", stored, largest)
	}

	r.eventually("the first consensus has been let go", func() bool {
		runtime.GC()
		return entries.Value() == nil && nodes.Value() == nil
	})
	r.must(ping(open))
	if path := open.(*Conn).Path(); !sel.Table().Network().Permits(path) || !sel.Table().Network().Carries(path, selector.Target{Port: 80}) {
		t.Errorf("the connection's path is now %v", path)
	}
}

// BenchmarkPublicSize follows a program that embeds the library, from a first run
// through one new consensus an iteration, and then through a restart. Streams go
// all the while through it and a stock tor, and each consensus leaves one open.
func BenchmarkPublicSize(b *testing.B) {
	if runtime.GOOS != "linux" {
		b.Skip("it reads /proc")
	}
	r, network := rigOn(b, publicSize, time.Hour)
	binary, state, torrc := filepath.Join(b.TempDir(), "embedder"), b.TempDir(), r.writeTorrc(network.ClientTorrc())
	if out, err := exec.Command("go", "build", "-o", binary, "./testdata/embedder").CombinedOutput(); err != nil {
		b.Fatalf("%v: %s", err, out)
	}
	stock, err := network.StartClient(r.ctx)
	r.must(err)

	e := r.embed(binary, torrc, state, "first-run")
	port, err := os.ReadFile(filepath.Join(state, "tor", "control-port"))
	r.must(err)
	stopOurs := r.timeStreams(e.socks, strings.TrimSpace(strings.TrimPrefix(string(port), "PORT=")))
	stopTors := r.timeStreams(stock.SocksAddr(), stock.ControlAddr())
	changed := func() time.Time {
		info, err := os.Stat(filepath.Join(state, "tor", "cached-microdesc-consensus"))
		r.must(err)
		return info.ModTime()
	}
	for b.Loop() {
		last := changed()
		r.eventually("tor has a new consensus", func() bool { return changed().After(last) })
		time.Sleep(2 * time.Second) // for its descriptors
		e.dial()
	}
	ours, tors := stopOurs(), stopTors()
	b.ReportMetric(float64(ours.streams), "streams")
	b.ReportMetric(1e3*ours.unattached.Seconds(), "longest-wait-for-us-ms")
	b.ReportMetric(1e3*ours.all.Seconds(), "longest-wait-ms")
	b.ReportMetric(1e3*tors.all.Seconds(), "stock-longest-wait-ms")
	b.ReportMetric(float64(ours.slow), "over-100ms")
	b.ReportMetric(float64(tors.slow), "stock-over-100ms")
	e.end()
	r.embed(binary, torrc, state, "restart").end()
}

// An embedder is the program of that name.
type embedder struct {
	socks     string
	dial, end func()
}

// embed starts it, and waits for its first connection. Its end reports the peaks.
func (r *rig) embed(binary, torrc, state, name string) embedder {
	cmd, start := exec.CommandContext(r.ctx, binary, torrc, state), time.Now()
	cmd.Stderr = os.Stderr
	in, err := cmd.StdinPipe()
	r.must(err)
	out, err := cmd.StdoutPipe()
	r.must(err)
	r.must(cmd.Start())
	var e embedder
	_, err = fmt.Fscanln(out, &e.socks)
	r.must(err)
	e.dial = func() {
		fmt.Fprintln(in, r.echo)
		_, err := bufio.NewReader(out).ReadString('\n')
		r.must(err)
	}
	e.dial()
	took := time.Since(start)
	e.end = func() {
		b, pid := r.TB.(*testing.B), fmt.Sprint(cmd.Process.Pid)
		ours, tors := peakMB(pid), peakMB(childrenOf(pid)[0])
		b.ReportMetric(took.Seconds(), name+"-s")
		b.ReportMetric(ours, name+"-MB")
		b.ReportMetric(tors, name+"-tor-MB")
		b.ReportMetric(ours/tors, name+"-ratio")
		in.Close()
		r.must(cmd.Wait())
	}
	return e
}

// peakMB returns the most memory that a process has had resident.
func peakMB(pid string) (mb float64) {
	status, _ := os.ReadFile("/proc/" + pid + "/status")
	_, rest, _ := strings.Cut(string(status), "VmHWM:")
	_, _ = fmt.Sscan(rest, &mb) // or the result is absurd
	return mb * 1024 / 1e6
}

// The waits are the longest until tor sent a stream on its way: since the
// application connected, and since tor announced the stream.
type waits struct {
	streams, slow   int
	all, unattached time.Duration
}

// timeStreams opens a stream every 20 ms until it is stopped. It leaves out what
// happens beyond the client, where relays are busy with the same consensus.
func (r *rig) timeStreams(socksAddr, controlAddr string) (stop func() waits) {
	r.must(r.try(socks(socksAddr, "timed", "x"), r.echo)) // so that no stream waits for a circuit
	var (
		mu        sync.Mutex
		w         waits
		began     = map[string]time.Time{}
		announced = map[control.StreamID][2]time.Time{}
	)
	conn, err := control.Dial(r.ctx, controlAddr, control.Config{OnEvent: func(e control.Event) {
		mu.Lock()
		defer mu.Unlock()
		switch s, _ := control.ParseStream(e.Text); {
		case s.Username != "timed":
		case s.Status == control.New:
			announced[s.ID] = [2]time.Time{began[s.SourceAddr], time.Now()}
		case s.Status == control.SentConnect:
			at := announced[s.ID]
			w = waits{w.streams + 1, w.slow, max(w.all, time.Since(at[0])), max(w.unattached, time.Since(at[1]))}
			if time.Since(at[0]) > 100*time.Millisecond {
				w.slow++
			}
		}
	}})
	r.must(err)
	r.must(conn.SetEvents(r.ctx, control.EventStream))
	via, err := proxy.SOCKS5("tcp", socksAddr, &proxy.Auth{User: "timed", Password: "x"}, dialerFunc(func(network, addr string) (net.Conn, error) {
		start := time.Now()
		c, err := net.Dial(network, addr)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			began[c.LocalAddr().String()] = start
		}
		return c, err
	}))
	r.must(err)
	ctx, cancel := context.WithCancel(r.ctx)
	var streams sync.WaitGroup
	streams.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(20 * time.Millisecond) {
			streams.Go(func() {
				if err := r.try(via.(proxy.ContextDialer), r.echo); err != nil {
					r.Error(err)
				}
			})
		}
	})
	return func() waits {
		cancel()
		streams.Wait()
		conn.Close()
		return w
	}
}

type dialerFunc func(network, addr string) (net.Conn, error)

func (f dialerFunc) Dial(network, addr string) (net.Conn, error) { return f(network, addr) }

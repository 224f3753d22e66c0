package circuit

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/testnet"
)

// BenchmarkWhatRelaysSee counts in the relays' own logs and metrics what sets a steered client apart.
// The clients come one at a time. Each iteration is a stream on a fresh circuit.
func BenchmarkWhatRelaysSee(b *testing.B) {
	// Guards and exits are so scarce that each relay has one position.
	r, network := rigOn(b, testnet.Config{Relays: []testnet.Relay{
		{Nickname: "guard1", Guard: true}, {Nickname: "guard2", Guard: true},
		{Nickname: "middle1", Bandwidth: 9000}, {Nickname: "middle2", Bandwidth: 9000},
		{Nickname: "exit1", Exit: true},
	}}, time.Hour)
	logs := r.listenToRelays(network)
	run := func(name string, steered bool, torrc ...string) {
		b.Run(name, func(b *testing.B) {
			logs.take()
			before := map[string]float64{}
			for position := range logs.relays {
				before[position] = logs.congestionControlled(position)
			}
			tor, err := network.StartClient(r.ctx, append(torrc, "DisableNetwork 1")...)
			r.must(err)
			defer tor.Kill()
			if steered {
				defer r.attachAt(tor.ControlAddr(), abwrs.New()).Close()
			}
			spy := r.watch(tor.ControlAddr())
			spy.set("DisableNetwork", "0")
			r.must(tor.Sync(r.ctx))
			spy.awaitSeconds(10) // for the circuits that it builds in advance
			idle := logs.take()
			for n := 0; b.Loop(); n++ {
				r.must(r.try(socks(tor.SocksAddr(), "circuit", fmt.Sprint(n)), r.echo))
				spy.awaitSeconds(2) // for it to replace that one
			}
			busy := logs.take()
			for position, text := range busy {
				b.ReportMetric(float64(strings.Count(idle[position]+text, "onionskin_answer succeeded")), position+"-circuits")
				b.ReportMetric(logs.congestionControlled(position)-before[position], position+"-with-cc")
			}
			b.ReportMetric(float64(strings.Count(idle["middle"], "Passing on unrecognized cell")), "middle-cells-before-any-stream")
			b.ReportMetric(float64(strings.Count(idle["exit"]+busy["exit"], "Processing a CONFLUX_LINK for")), "exit-conflux-legs")
		})
	}
	run("Stock", false)
	run("StockWithoutConflux", false, "ConfluxEnabled 0")
	run("Paths", true)
}

// relayLogs collects what the relays log, by their position.
type relayLogs struct {
	r      *rig
	relays map[string][]*control.Conn

	mu    sync.Mutex
	lines map[string][]string
}

func (r *rig) listenToRelays(network *testnet.Network) *relayLogs {
	l := &relayLogs{r: r, relays: map[string][]*control.Conn{}, lines: map[string][]string{}}
	for _, relay := range network.Relays() {
		position := strings.TrimRight(relay.Nickname, "12")
		conn, err := control.Dial(r.ctx, relay.ControlAddr, control.Config{OnEvent: func(e control.Event) {
			l.mu.Lock()
			defer l.mu.Unlock()
			l.lines[position] = append(l.lines[position], e.Text)
		}})
		r.must(err)
		r.Cleanup(func() { conn.Close() })
		r.must(conn.SetEvents(r.ctx, "DEBUG", eventInfo))
		// Tor will not pick this port itself.
		free, err := net.Listen("tcp", "127.0.0.1:0")
		r.must(err)
		r.must(free.Close())
		r.must(conn.SetConf(r.ctx, control.Setting{Name: "MetricsPort", Value: free.Addr().String()}, control.Setting{Name: "MetricsPortPolicy", Value: "accept 127.0.0.0/8"}))
		l.relays[position] = append(l.relays[position], conn)
	}
	return l
}

// congestionControlled counts the circuits that have asked the relays of a position
// for congestion control, with which comes CGO. No line of the log shows that.
func (l *relayLogs) congestionControlled(position string) (total float64) {
	for _, conn := range l.relays[position] {
		addrs, err := conn.Listeners(l.r.ctx, "metrics")
		l.r.must(err)
		resp, err := http.Get("http://" + addrs[0] + "/metrics")
		l.r.must(err)
		text, err := io.ReadAll(resp.Body)
		l.r.must(errors.Join(err, resp.Body.Close()))
		_, rest, _ := strings.Cut(string(text), `action="circs_created"}`)
		var n float64
		_, err = fmt.Sscan(rest, &n)
		l.r.must(err)
		total += n
	}
	return total
}

// take returns the logs since the last call.
func (l *relayLogs) take() map[string]string {
	for _, conn := range slices.Concat(slices.Collect(maps.Values(l.relays))...) {
		for range 2 { // as in spy.sync
			_, err := conn.GetInfo(l.r.ctx, "version")
			l.r.must(err)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	logs := map[string]string{}
	for position, lines := range l.lines {
		logs[position] = strings.Join(lines, "\n")
	}
	clear(l.lines)
	return logs
}

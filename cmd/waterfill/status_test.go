package main

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/net/proxy"

	"github.com/waterfill/waterfill/circuit"
)

// A proxyWorld is a private network with a page on it, and a state directory that has its documents.
type proxyWorld struct {
	ctx                context.Context
	torrc, page, state string
}

func (w proxyWorld) run(t *testing.T, lines string, args ...string) (p *running, torrc string) {
	torrc = writeTorrc(t, w.torrc+lines)
	return runProxy(w.ctx, t, append(args, "--state-dir", w.state, "--torrc", torrc)...), torrc
}

func (w proxyWorld) status(t *testing.T) (s circuit.Status, text string) {
	t.Helper()
	got := waterfill(t, "", "status", "--state-dir", w.state, "--json")
	if err := json.Unmarshal([]byte(got.stdout), &s); err != nil {
		t.Fatalf("%v: %+v", err, got)
	}
	return s, got.stdout
}

func freePort(t *testing.T) string {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer l.Close()
	return strings.TrimPrefix(l.Addr().String(), "127.0.0.1")
}

func (w proxyWorld) testStatus(t *testing.T) {
	site := strings.Split(w.page, "/")[2]
	for _, named := range []bool{false, true} {
		p, _ := w.run(t, "", "--listen", "auto", fmt.Sprint("--log-destinations=", named))
		via, err := proxy.SOCKS5("tcp", p.ready(), nil, proxy.Direct)
		p.must(err)
		for streams := 1; streams <= 2; streams++ {
			conn, err := via.Dial("tcp", site)
			p.must(err)
			defer conn.Close()
			s, text := w.status(t)
			busy := slices.DeleteFunc(s.Circuits, func(c circuit.Circuit) bool { return !c.Steered || len(c.Streams) == 0 })
			if len(busy) != streams || strings.Contains(text+waterfill(t, "", "status", "--state-dir", w.state).stdout, site) != named {
				t.Errorf("want %d circuits in use, and the destination %t, in %s", streams, named, text)
			}
			if got := waterfill(t, "", "new-identity", "--state-dir", w.state); got.status != 0 {
				t.Errorf("got %+v", got)
			}
		}

		ctx, interrupt := context.WithCancel(w.ctx)
		out, in := io.Pipe()
		exit := make(chan int)
		go func() {
			exit <- run(ctx, []string{"status", "--state-dir", w.state, "--json", "--watch"}, nil, in, io.Discard)
		}()
		for lines, i := json.NewDecoder(out), 0; i < 2; i++ {
			p.must(lines.Decode(new(circuit.Status)))
		}
		interrupt()
		go func() { _, _ = io.Copy(io.Discard, out) }()
		if status := <-exit; status != 0 {
			t.Errorf("watching ended with %d", status)
		}
		in.Close()
		p.interrupt()
	}
	for _, command := range []string{"status", "new-identity"} {
		if got := waterfill(t, "", command, "--state-dir", w.state); got.status != 1 || !strings.Contains(got.stderr, "no proxy is running") {
			t.Errorf("got %+v", got)
		}
	}
}

func (w proxyWorld) testSocksPort(t *testing.T) {
	port := freePort(t)
	for _, c := range []struct{ torrc, listen, want string }{
		{"", "", "127.0.0.1:9250"},
		{"%include " + writeTorrc(t, "SocksPort 127.0.0.1"+port), "", "127.0.0.1" + port},
		{"SocksPort auto", port, "127.0.0.1" + port},
	} {
		p, _ := w.run(t, c.torrc, "--listen", c.listen)
		if addr, log := p.ready(), p.interrupt(); addr != c.want && !strings.Contains(log, c.want+" is taken") {
			t.Errorf("%+v: it listens on %s", c, addr)
		}
	}
}

func (w proxyWorld) testReload(t *testing.T) {
	p, torrc := w.run(t, "", "--listen", "auto")
	addr := p.ready()
	for _, step := range [][2]string{{"NoSuchOption 1", "not reloading: tor refuses"}, {"TrackHostExits .", "not reloading: cannot honour"}, {"ExitNodes nobody", "option ExitNodes"}} {
		p.must(os.WriteFile(torrc, []byte(w.torrc+step[0]+"\n"), 0o600))
		p.download(addr, w.page)
		p.must(p.cmd.Process.Signal(syscall.SIGHUP))
		p.awaitLog(step[1])
	}
	p.interrupt()
}

func (w proxyWorld) testNoWayOut(t *testing.T) {
	got := waterfill(t, "", "proxy", "--state-dir", w.state, "--listen", "auto", "--torrc", writeTorrc(t, w.torrc+"ExcludeNodes big,small"))
	if got.status != 1 || got.stdout != "" || strings.Count(got.stderr, "option ExcludeNodes") != 1 {
		t.Errorf("got %+v", got)
	}
	p, _ := w.run(t, "HTTPSProxy 127.0.0.1"+freePort(t), "--listen", "auto")
	p.awaitLog("could not reach the guard: connection refused")
	if s, text := w.status(t); s.Ready || len(s.Failures) == 0 {
		t.Errorf("got %s", text)
	}
	p.interrupt()
}

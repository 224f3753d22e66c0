package main

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

func (w proxyWorld) testOnLinux(t *testing.T) {
	t.Run("protect", w.testProtect)
	t.Run("service", w.testService)
}

// serveUplink is an HTTPSProxy for tor, until it is cut.
func serveUplink(t *testing.T, addr string) (cut func()) {
	l, err := net.Listen("tcp", addr)
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(t.Context())
	var work sync.WaitGroup
	relay := func(client net.Conn) {
		defer client.Close()
		defer context.AfterFunc(ctx, func() { client.Close() })()
		request, err := http.ReadRequest(bufio.NewReader(client))
		if err != nil {
			return
		}
		server, err := net.Dial("tcp", request.Host)
		if err != nil {
			return
		}
		defer server.Close()
		work.Go(func() { _, _ = io.Copy(client, io.MultiReader(strings.NewReader("HTTP/1.0 200 OK\r\n\r\n"), server)) })
		_, _ = io.Copy(server, client)
	}
	work.Go(func() {
		for {
			client, err := l.Accept()
			if err != nil {
				return
			}
			work.Go(func() { relay(client) })
		}
	})
	return func() {
		l.Close()
		cancel()
		work.Wait()
	}
}

// testService runs a proxy as systemd would, from a fresh state and through an outage.
func (w proxyWorld) testService(t *testing.T) {
	state, uplink, socks := t.TempDir(), "127.0.0.1"+freePort(t), "127.0.0.1"+freePort(t)
	systemd, err := net.ListenPacket("unixgram", filepath.Join(state, "notify"))
	if err != nil {
		t.Fatal(err)
	}
	defer systemd.Close()
	cut := serveUplink(t, uplink)
	defer func() { cut() }()
	env := []string{"NOTIFY_SOCKET=" + systemd.LocalAddr().String(), "STATE_DIRECTORY=" + state + ":/other", "HOME=" + t.TempDir(), "XDG_STATE_HOME="}
	p := runProxyWith(w.ctx, t, env, "--selector", "wf-trim", "--steer", "guards", "--log-format", "json",
		"--listen", socks, "--torrc", writeTorrc(t, w.torrc+"HTTPSProxy "+uplink))
	told := func(want string) {
		t.Helper()
		p.must(systemd.SetDeadline(time.Now().Add(3 * time.Minute)))
		message := make([]byte, 4096)
		n, _, err := systemd.ReadFrom(message)
		p.must(err)
		if !strings.HasPrefix(string(message[:n]), want) {
			t.Fatalf("systemd was told %q, want %q", message[:n], want)
		}
	}
	check := []string{"status", "--check", "--state-dir", state}

	told("READY=1\nSTATUS=ready") // and nothing before that, by either tor
	expect(t, 0, check, "Protected until")
	p.download(socks, w.page)

	// Tor learns of an outage, and of its end, only by trying.
	trying, stopTrying := context.WithCancel(w.ctx)
	defer stopTrying()
	go func() {
		for ; trying.Err() == nil; time.Sleep(time.Second) {
			go func() { _, _ = downloadVia(socks, w.page) }()
		}
	}()
	cut()
	told("STATUS=an outage has begun")
	expect(t, 1, check, "NOT ready")
	expect(t, 1, append(check, "--json"), `"protected":false`)
	cut = serveUplink(t, uplink)
	told("STATUS=ready")
	stopTrying()

	p.must(p.cmd.Process.Signal(os.Interrupt))
	told("STOPPING=1")
	printed, _ := io.ReadAll(p.stdout)
	p.must(p.cmd.Wait())
	var events []string
	for line := range strings.Lines(string(printed) + p.stderr()) {
		var record struct{ Time, Level, Msg, Event string }
		if err := json.Unmarshal([]byte(line), &record); err != nil || record.Time == "" || record.Level == "" || record.Msg == "" {
			t.Errorf("%v: %s", err, line)
		}
		if record.Event != "" {
			events = append(events, record.Event)
		}
	}
	if !slices.Equal(events, []string{"ready", "outage", "outage_over"}) {
		t.Errorf("the events are %q in\n%s", events, p.stderr())
	}
	expect(t, 1, check, "no proxy is running")
}

func TestProxyFailsInJSON(t *testing.T) {
	got := waterfill(t, "", "proxy", "--log-format", "json", "--state-dir", t.TempDir(), "--control", "unix:"+filepath.Join(t.TempDir(), "none"))
	var record struct{ Level, Event string }
	if err := json.Unmarshal([]byte(got.stderr), &record); err != nil || got.status != 1 || record.Level != "ERROR" || record.Event != "failed" {
		t.Errorf("%v: %+v", err, got)
	}
}

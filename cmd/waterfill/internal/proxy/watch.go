package proxy

import (
	"context"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

const (
	watchInterval = 2 * time.Second
	// shortestOutage keeps one failed circuit, or a restart of tor, out of the log.
	shortestOutage = 10 * time.Second
)

// watch logs each outage and its end, until the context ends or the Manager stops.
func (p *daemon) watch(ctx context.Context, m *circuit.Manager) error {
	var o outage
	for tick := time.Tick(watchInterval); ; {
		select {
		case <-ctx.Done():
			return nil
		case <-m.Done():
			return m.Err()
		case <-tick:
		}
		asking, cancel := context.WithTimeout(ctx, shortestOutage)
		status := m.Status(asking)
		cancel()
		switch e, text := o.observe(status, time.Now()); e {
		case eventOutage:
			p.voice.say(slog.LevelWarn, text, e.field())
			p.notify("STATUS=" + render.Escaped(text))
		case eventOutageOver:
			p.voice.say(slog.LevelInfo, text, e.field())
			p.notify("STATUS=ready")
		}
	}
}

// An outage is a time in which streams cannot go.
type outage struct {
	since  time.Time // zero while there is none
	logged bool
}

// observe returns what there is to log about a status, if anything.
func (o *outage) observe(s circuit.Status, now time.Time) (event, string) {
	switch {
	case s.Ready && o.logged:
		lasted := now.Sub(o.since).Round(time.Second)
		*o = outage{}
		return eventOutageOver, fmt.Sprintf("the outage is over, after %v", lasted)
	case o.logged:
	case s.Ready || s.Tor.Idle && len(s.Unattached) == 0: // an idle tor lets its directory age
		*o = outage{}
	case o.since.IsZero():
		o.since = now
	case now.Sub(o.since) >= shortestOutage:
		o.logged = true
		return eventOutage, "an outage has begun: " + s.Waiting
	}
	return "", ""
}

// notify sends assignments to systemd, if that has asked for them (sd_notify(3)).
func (p *daemon) notify(assignments ...string) {
	socket := os.Getenv("NOTIFY_SOCKET")
	if socket == "" {
		return
	}
	conn, err := net.Dial("unixgram", socket) // which knows that "@" begins an abstract name
	if err == nil {
		defer conn.Close()
		_ = conn.SetDeadline(time.Now().Add(watchInterval)) // it fails only if the writing will
		_, err = conn.Write([]byte(strings.Join(assignments, "\n")))
	}
	if err != nil {
		p.voice.say(slog.LevelWarn, "cannot report to systemd: "+err.Error())
	}
}

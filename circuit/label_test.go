package circuit

import (
	"io"
	"net"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/waterfill/waterfill/selector/abwrs"
)

// dialAtOnce checks that each of many dials reports the path of its own stream.
func (r *rig) dialAtOnce(m *Manager) {
	const dials = 20
	var wg sync.WaitGroup
	for range dials {
		wg.Go(func() {
			if err := r.try(m, r.echo); err != nil {
				r.Error(err)
			}
		})
	}
	wg.Wait()
	m.catchUp(r.ctx)
	if n := r.spy.verify(); n != dials {
		r.Errorf("%d of %d streams were steered", n, dials)
	}
}

func TestDialsShareCircuitsWithoutAlarmingTor(t *testing.T) {
	r := newRig(t)
	r.dialAtOnce(r.attach())
	for _, s := range r.spy.to("site.test") {
		if s.first.Password != dialPrefix {
			t.Errorf("a dial had the password %q", s.first.Password)
		}
	}
	if log := r.tor.Log(); strings.Contains(log, "incompatible isolation") {
		t.Errorf("tor complained:\n%s", lastLines(log, 5))
	}
}

// A container's published port, or an ssh tunnel, hides a dial's source address.
func TestDialsThroughAForwardedPort(t *testing.T) {
	r := newRig(t)
	w := r.controlWire()
	forwarder := r.serve("127.0.0.1:0", func(c net.Conn) {
		w.join(c, r.tor.SocksAddr(), "", func(to io.Writer, from io.Reader, _ bool) { _, _ = io.Copy(to, from) })
	})
	w.rewrite(nil, func(line string) string {
		if strings.Contains(line, "net/listeners/socks=") {
			return strings.Replace(line, r.tor.SocksAddr(), forwarder, 1)
		}
		return line
	})
	m := r.attachAt(w.addr, abwrs.New())
	r.dialAtOnce(m)
	if m.SocksAddr() != forwarder {
		t.Errorf("the dials went to %s, not to the forwarder", m.SocksAddr())
	}
}

func TestDialsThroughAUnixSocket(t *testing.T) {
	r := newRig(t)
	socket := "unix:" + filepath.Join(r.tor.DataDir(), "s")
	r.spy.set("SocksPort", socket)
	m := r.attach()
	r.dialAtOnce(m)
	if m.SocksAddr() != socket {
		t.Errorf("the dials went to %s, not to %s", m.SocksAddr(), socket)
	}
}

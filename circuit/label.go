package circuit

import (
	"errors"
	"fmt"
	"net"

	"github.com/waterfill/waterfill/internal/control"
)

// A dial must find its own stream among tor's events. It goes by its source
// address where it can, with dialPrefix as the SOCKS password. A Unix socket has
// no such address, and a forwarded port hides it. There each dial numbers its
// password, at a price: tor logs a warning whenever streams with different
// passwords share a circuit.
const dialPrefix = "waterfill-dial-"

// sourceView is what we know of how tor sees our connections to its SocksPort.
type sourceView uint8

const (
	sourceUnknown sourceView = iota
	sourceSeen
	sourceHidden
)

// errSourceHidden makes a dial start again. Its stream has reached no exit.
var errSourceHidden = errors.New("tor does not see the connection's source address")

// label decides how a dial that is connected from local will be recognised, and
// returns its password.
func (d *Dialer) label(call *dial, local net.Addr) string {
	if call.source = sourceOf(local); call.source == "" || d.m.router.sources == sourceHidden {
		return call.key
	}
	d.findBySource(call)
	return dialPrefix
}

// sourceOf returns a connection's address as tor would report it, or "" if it has none.
func sourceOf(local net.Addr) string {
	if tcp, ok := local.(*net.TCPAddr); ok {
		return fmt.Sprintf("%v:%d", tcp.IP, tcp.Port)
	}
	return ""
}

func (d *Dialer) findBySource(call *dial) {
	delete(d.dials, call.key)
	call.key = call.source
	d.dials[call.key] = call
}

// recognise returns the dial that made a stream, or nil if it has given up.
func (r *router) recognise(d *Dialer, e control.Stream) *dial {
	bySource := e.Password == dialPrefix
	call := d.dials[e.Password]
	if bySource {
		call = d.dials[e.SourceAddr]
	}
	switch {
	case call != nil && call.stream == nil:
		// This also mends the guess below, if an early cancellation caused it.
		if call.source != "" && call.source == e.SourceAddr {
			r.sources = sourceSeen
		}
		return call
	case bySource && r.sources == sourceUnknown:
		r.sources = sourceHidden
		for _, other := range r.dialers {
			for _, call := range other.dials {
				if call.key == call.source {
					call.fail(errSourceHidden)
				}
			}
		}
	}
	return nil
}

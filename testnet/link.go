package testnet

import (
	"context"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
	"time"
)

// A link stands at the ORPort that a relay advertises, and passes each connection
// on to the port where the relay listens, late. Tor extends a circuit only over a
// connection that it made to the advertised address, so every circuit through the
// relay crosses its link once.
type link struct {
	to           netip.AddrPort
	delay, stall time.Duration
	origin       time.Time // when some stall began
}

// A link holds so much in each direction, which at 100 ms allows 20 MB a second.
const linkChunk, linkChunks = 8 << 10, 256

// startLink opens the advertised port of a relay that listens elsewhere.
func (n *Network) startLink(s *server) error {
	listener, err := net.Listen("tcp", s.Addr.String())
	if err != nil {
		return err
	}
	context.AfterFunc(n.life, func() { listener.Close() })
	l := &link{to: s.listenAddr, delay: s.Delay, stall: s.Stall, origin: time.Now().Add(-rand.N(2*s.Stall + 1))}
	n.background.Go(func() {
		for {
			conn, err := listener.Accept()
			if err != nil {
				return
			}
			n.background.Go(func() { l.carry(n.life, conn) })
		}
	})
	return nil
}

// carry lasts until either end closes.
func (l *link) carry(ctx context.Context, near net.Conn) {
	defer near.Close()
	// The system has completed TCP's handshake, which would have taken a round trip.
	if !sleepUntil(ctx, time.Now().Add(2*l.delay)) {
		return
	}
	far, err := new(net.Dialer).DialContext(ctx, "tcp", l.to.String())
	if err != nil {
		return
	}
	ctx, hangUp := context.WithCancel(ctx)
	var pumps sync.WaitGroup
	for _, ends := range [][2]net.Conn{{near, far}, {far, near}} {
		queue := make(chan chunk, linkChunks)
		pumps.Go(func() { l.take(ctx, ends[0], queue) })
		pumps.Go(func() {
			defer hangUp()
			deliver(ctx, queue, ends[1])
		})
	}
	<-ctx.Done()
	hangUp()
	near.Close()
	far.Close()
	pumps.Wait()
}

// A chunk is data on its way.
type chunk struct {
	data []byte
	due  time.Time
}

func (l *link) take(ctx context.Context, from net.Conn, queue chan<- chunk) {
	defer close(queue)
	buf := make([]byte, linkChunk)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		select {
		case queue <- chunk{append([]byte(nil), buf[:n]...), l.due(time.Now())}:
		case <-ctx.Done():
			return
		}
	}
}

// due returns when data that is sent now arrives.
func (l *link) due(now time.Time) time.Time {
	due := now.Add(l.delay)
	if l.stall > 0 {
		if into := due.Sub(l.origin) % (2 * l.stall); into < l.stall {
			return due.Add(l.stall - into)
		}
	}
	return due
}

func deliver(ctx context.Context, queue <-chan chunk, to net.Conn) {
	for c := range queue {
		if !sleepUntil(ctx, c.due) {
			return
		}
		if _, err := to.Write(c.data); err != nil {
			return
		}
	}
}

func sleepUntil(ctx context.Context, t time.Time) (slept bool) {
	select {
	case <-time.After(time.Until(t)):
		return true
	case <-ctx.Done():
		return false
	}
}

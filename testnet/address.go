package testnet

import (
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync"
)

// Ports come from below every system's ephemeral range, so that no outgoing
// connection can take one while its tor is not running.
const firstPort, lastPort = 20000, 32767

// An addressBook hands out loopback addresses. Subnet s of a network is
// 127.s.x.y, with x.y drawn for the network, so that networks on one machine
// clash only if they draw the same x.y and the same port.
type addressBook struct {
	x, y     byte
	distinct bool // false where only 127.0.0.1 exists, as on macOS

	mu    sync.Mutex
	taken map[uint16]bool
}

func newAddressBook() *addressBook {
	b := &addressBook{x: byte(rand.N(256)), y: byte(1 + rand.N(254)), distinct: true, taken: map[uint16]bool{}}
	b.distinct = probe(netip.AddrPortFrom(b.host(1), 0)) == nil
	return b
}

func (b *addressBook) host(subnet byte) netip.Addr {
	if !b.distinct {
		return netip.AddrFrom4([4]byte{127, 0, 0, 1})
	}
	return netip.AddrFrom4([4]byte{127, subnet, b.x, b.y})
}

// reserve fills each of addrs with a free port in a subnet.
func (b *addressBook) reserve(subnet byte, addrs ...*netip.AddrPort) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	for failures := 0; len(addrs) > 0; {
		addr := netip.AddrPortFrom(b.host(subnet), uint16(firstPort+rand.N(lastPort-firstPort+1)))
		err := probe(addr)
		if err == nil && !b.taken[addr.Port()] {
			b.taken[addr.Port()] = true
			*addrs[0], addrs = addr, addrs[1:]
		} else if failures++; failures == 1000 {
			return fmt.Errorf("no free port on %s (last error: %w)", addr.Addr(), err)
		}
	}
	return nil
}

func probe(addr netip.AddrPort) error {
	l, err := net.Listen("tcp", addr.String())
	if err != nil {
		return err
	}
	return l.Close()
}

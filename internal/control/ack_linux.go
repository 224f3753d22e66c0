package control

import (
	"net"
	"syscall"
)

// promptAcks makes a TCP connection acknowledge whatever it reads at once. Tor
// leaves Nagle's algorithm on, so it holds each event back until the last one
// is acknowledged, and a delayed acknowledgement would add 40 ms to a stream.
func promptAcks(c net.Conn) net.Conn {
	if tcp, ok := c.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return quickAckConn{c, raw}
		}
	}
	return c
}

type quickAckConn struct {
	net.Conn
	raw syscall.RawConn
}

func (c quickAckConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	// The kernel forgets the option, so it is set after each read. A failure
	// costs only time.
	_ = c.raw.Control(func(fd uintptr) {
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1)
	})
	return n, err
}

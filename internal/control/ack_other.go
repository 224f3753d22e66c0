//go:build !linux

package control

import "net"

// promptAcks does nothing: only Linux has TCP_QUICKACK.
func promptAcks(c net.Conn) net.Conn { return c }

package circuit

import (
	"encoding/binary"
	"fmt"
	"io"
	"net/netip"
	"slices"
)

// SOCKS5, RFC 1928 and 1929.
const (
	socksVersion  = 5
	socksUserPass = 2
	socksCommand  = 1 // CONNECT

	socksIPv4 = 1
	socksName = 3
	socksIPv6 = 4
)

// socksErrors gives the meaning of tor's replies. Those from 0xF0 on come only
// from a SocksPort that has ExtendedErrors.
var socksErrors = map[byte]error{
	0x01: fmt.Errorf("%w: tor gives no reason (SOCKS reply 1)", ErrStreamFailed),
	0x02: ErrExitPolicy,
	0x03: ErrHostUnreachable,
	0x04: ErrHostUnreachable,
	0x05: ErrConnRefused,
	0x06: ErrTimeout,
	0xF0: fmt.Errorf("%w: the onion service has no descriptor", ErrHostUnreachable),
	0xF1: fmt.Errorf("%w: the onion service's descriptor is invalid", ErrHostUnreachable),
	0xF2: fmt.Errorf("%w: the introduction to the onion service failed", ErrHostUnreachable),
	0xF3: fmt.Errorf("%w: the rendezvous with the onion service failed", ErrHostUnreachable),
	0xF4: fmt.Errorf("%w: the onion service wants client authorization", ErrConnRefused),
	0xF5: fmt.Errorf("%w: the onion service refused our authorization", ErrConnRefused),
	0xF6: fmt.Errorf("%w: not an onion address", ErrForbidden),
	0xF7: fmt.Errorf("%w: the introduction to the onion service", ErrTimeout),
}

// socksConnect asks for a connection. It offers only the method with
// credentials, which tor might otherwise skip, and it keeps the reply's code,
// which x/net/proxy turns into text.
func socksConnect(conn io.ReadWriter, user, password, host string, port uint16) error {
	counted := func(s string) []byte { return append([]byte{byte(len(s))}, s...) }
	exchange := func(request []byte, size int) ([]byte, error) {
		reply := make([]byte, size)
		_, err := conn.Write(request)
		if err == nil {
			_, err = io.ReadFull(conn, reply)
		}
		if err != nil {
			return nil, fmt.Errorf("%w: talking to tor's SocksPort: %w", ErrStreamFailed, err)
		}
		return reply, nil
	}
	for _, step := range []struct{ request, want []byte }{
		{[]byte{socksVersion, 1, socksUserPass}, []byte{socksVersion, socksUserPass}},
		{slices.Concat([]byte{1}, counted(user), counted(password)), []byte{1, 0}},
	} {
		reply, err := exchange(step.request, len(step.want))
		if err != nil {
			return err
		}
		if !slices.Equal(reply, step.want) {
			return fmt.Errorf("%w: the SocksPort refused our credentials", ErrStreamFailed)
		}
	}

	request := []byte{socksVersion, socksCommand, 0}
	switch addr, err := netip.ParseAddr(host); {
	case err != nil:
		request = append(append(request, socksName), counted(host)...)
	case addr.Unmap().Is4():
		request = append(append(request, socksIPv4), addr.Unmap().AsSlice()...)
	default:
		request = append(append(request, socksIPv6), addr.AsSlice()...)
	}
	reply, err := exchange(binary.BigEndian.AppendUint16(request, port), 4)
	if err != nil {
		return err
	}
	if code := reply[1]; code != 0 {
		if err := socksErrors[code]; err != nil {
			return err
		}
		return fmt.Errorf("%w (SOCKS reply %d)", ErrStreamFailed, code)
	}
	// The bound address and port follow. Tor never gives a name here.
	size := map[byte]int{socksIPv4: 4, socksIPv6: 16}[reply[3]]
	if size == 0 {
		return fmt.Errorf("%w: the SocksPort's reply has address type %d", ErrStreamFailed, reply[3])
	}
	if _, err := io.ReadFull(conn, make([]byte, size+2)); err != nil {
		return fmt.Errorf("%w: talking to tor's SocksPort: %w", ErrStreamFailed, err)
	}
	return nil
}

package circuit

import (
	"context"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// A bridgeLine is what we need of a Bridge option. Tor applies the transport.
type bridgeLine struct {
	addr     netip.AddrPort
	identity consensusparse.Fingerprint // zero if the line gives none
}

// parseBridgeLine reads "[transport] address[:port] [fingerprint] [key=value...]".
// Its error does not quote the line, which is a secret.
func parseBridgeLine(text string) (bridgeLine, error) {
	words := strings.Fields(text)
	for i, word := range words[:min(2, len(words))] {
		addr, err := netip.ParseAddrPort(word)
		if err != nil {
			if addr, err = netip.ParseAddrPort(word + ":443"); err != nil {
				continue
			}
		}
		// A fingerprint may be written in groups.
		rest := slices.DeleteFunc(words[i+1:], func(w string) bool { return strings.Contains(w, "=") })
		line := bridgeLine{addr: addr}
		if len(rest) > 0 {
			if line.identity, err = consensusparse.ParseFingerprint(strings.Join(rest, "")); err != nil {
				return bridgeLine{}, errors.New("a line has a bad fingerprint")
			}
		}
		return line, nil
	}
	return bridgeLine{}, errors.New("a line has no address")
}

// fetchBridges returns the configured bridges whose identities are known, with
// the descriptors that tor has got from them.
func fetchBridges(ctx context.Context, conn *control.Conn, lines []bridgeLine) ([]selector.Bridge, error) {
	if len(lines) == 0 {
		return nil, nil
	}
	statuses, err := conn.GetInfo(ctx, "ns/purpose/bridge")
	if err != nil {
		return nil, err
	}
	// These entries give the addresses of the Bridge lines, not the bridges' own.
	learned := parseStatuses(statuses)
	var bridges []selector.Bridge
	for _, line := range lines {
		b := selector.Bridge{Identity: line.identity, Addr: line.addr}
		if b.Identity == (consensusparse.Fingerprint{}) {
			i := slices.IndexFunc(learned, func(r consensusparse.Relay) bool { return r.Addr == line.addr || r.IPv6 == line.addr })
			if i < 0 {
				continue
			}
			b.Identity = learned[i].Identity
		}
		if slices.ContainsFunc(bridges, func(o selector.Bridge) bool { return o.Identity == b.Identity }) {
			continue // one bridge by two transports
		}
		text, err := conn.GetDocument(ctx, "desc/id/"+b.Identity.String())
		if err != nil && !isRefusal(err) {
			return nil, err
		}
		if found, _, _ := consensusparse.ParseServerDescriptors(text); len(found) == 1 {
			b.Descriptor, b.Nickname = found[0], found[0].Router.Nickname
		}
		bridges = append(bridges, b)
	}
	return bridges, nil
}

func sameBridges(a, b []selector.Bridge) bool {
	return slices.EqualFunc(a, b, func(a, b selector.Bridge) bool {
		return a.Identity == b.Identity && (a.Descriptor == nil) == (b.Descriptor == nil) &&
			(a.Descriptor == nil || a.Descriptor.Digest == b.Descriptor.Digest)
	})
}

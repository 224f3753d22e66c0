package testnet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/internal/torproc"
)

// caches returns the relays and bridges.
func (n *Network) caches() []*server {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Concat(n.relays, n.bridges)
}

func (n *Network) find(nickname string) (*server, error) {
	for _, s := range n.caches() {
		if s.Nickname == nickname {
			return s, nil
		}
	}
	return nil, fmt.Errorf("the private network has no relay or bridge named %q", nickname)
}

// StopRelay kills a relay or a bridge. The consensus goes on listing it, as it
// would a relay that had just crashed; an [Edit] can take it out.
func (n *Network) StopRelay(nickname string) error {
	s, err := n.find(nickname)
	if err != nil {
		return err
	}
	s.end((*torproc.Process).Kill)
	return nil
}

// StartRelay starts a stopped relay or bridge again, with the same keys and
// address, and returns when it accepts connections.
func (n *Network) StartRelay(ctx context.Context, nickname string) error {
	s, err := n.find(nickname)
	if err != nil {
		return err
	}
	return s.start(ctx)
}

// A Transport is the way in which clients reach a bridge.
type Transport uint8

// The transports.
const (
	Plain Transport = iota // the bridge's ORPort
	Obfs4                  // obfs4proxy, which must be installed
)

// A Bridge is a running bridge.
type Bridge struct {
	Node
	// Torrc holds the lines that make a client use this bridge. Those of
	// several bridges can be joined.
	Torrc []string
}

// StartBridge starts a bridge, which no consensus lists, and returns when it
// can serve clients.
func (n *Network) StartBridge(ctx context.Context, nickname string, transport Transport) (Bridge, error) {
	b, err := n.startBridge(ctx, Relay{Nickname: nickname}, transport)
	if err != nil {
		return Bridge{}, fmt.Errorf("bridge %q: %w", nickname, err)
	}
	return b, nil
}

func (n *Network) startBridge(ctx context.Context, r Relay, transport Transport) (Bridge, error) {
	var proxy string
	err := r.check()
	switch {
	case err != nil:
	case transport == Obfs4:
		proxy, err = exec.LookPath("obfs4proxy")
	case transport != Plain:
		err = fmt.Errorf("unknown transport %d", transport)
	}
	if err != nil {
		return Bridge{}, err
	}
	subnet := n.newSubnet()
	s, err := n.newServer(r, subnet, false)
	if err != nil {
		return Bridge{}, err
	}
	t := n.bridgeTorrc(s)
	var obfuscated netip.AddrPort
	if transport == Obfs4 {
		if err := n.addresses.reserve(subnet, &obfuscated); err != nil {
			return Bridge{}, err
		}
		t = append(t, "ServerTransportPlugin obfs4 exec "+proxy, "ServerTransportListenAddr obfs4 "+obfuscated.String(), "ExtORPort auto")
	}
	if err := s.configure(t); err != nil {
		return Bridge{}, err
	}
	if err := s.start(ctx); err != nil {
		return Bridge{}, err
	}
	b := Bridge{Node: s.Node, Torrc: []string{"UseBridges 1", fmt.Sprintf("Bridge %s %s", s.Addr, s.Identity)}}
	since := n.mirror.lastChange()
	err = n.await(ctx, func() error {
		if transport == Obfs4 {
			args, err := s.obfs4Args()
			if err != nil {
				return err
			}
			b.Torrc = []string{"UseBridges 1", "ClientTransportPlugin obfs4 exec " + proxy,
				fmt.Sprintf("Bridge obfs4 %s %s %s", obfuscated, s.Identity, args)}
		}
		return s.lacks(since)
	}, s.process)
	if err != nil {
		s.end((*torproc.Process).Kill)
		return Bridge{}, err
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	n.bridges = append(n.bridges, s)
	return b, nil
}

// obfs4Args returns what a client must know of the bridge's obfs4proxy.
func (s *server) obfs4Args() (string, error) {
	if strings.Contains(string(s.cached("notice.log")), "Registered server transport 'obfs4'") {
		text := string(s.cached(filepath.Join("pt_state", "obfs4_bridgeline.txt")))
		_, args, ok := strings.Cut(text, "<FINGERPRINT> cert=")
		if ok {
			return "cert=" + strings.TrimSpace(args), nil
		}
	}
	return "", errors.New("obfs4proxy is not ready")
}

// Package testnet runs a private Tor network of real, unmodified tor processes
// on loopback. Call [Start], then [Network.StartClient] for a client tor, or
// put [Network.ClientTorrc] in the torrc of your own. Call [Network.Close]
// when done.
//
// Directory authorities vote on relays whose weights, flags, families
// and exit policies you choose. Nothing reaches another machine: exits connect
// only to loopback addresses, and know only the names given to
// [Network.AddHost]. Any number of networks can run at once. No process
// outlives the program, even if it panics or is killed.
package testnet

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/torproc"
	"github.com/waterfill/waterfill/internal/torversion"
)

// ErrClosed is returned by calls that a closed network cannot complete.
var ErrClosed = errors.New("the private network is closed")

const (
	resolvConf    = "resolv.conf"
	bandwidthFile = "bandwidths"
	pollInterval  = 100 * time.Millisecond
	clientSubnet  = 254
)

// A Node is a relay of a running network.
type Node struct {
	Relay
	Identity consensusparse.Fingerprint
	// Addr is the address of the ORPort.
	Addr netip.AddrPort
	// ControlAddr is the host:port of the relay's control port, which takes a cookie.
	ControlAddr string
}

// A server is an authority, a relay or a bridge.
type server struct {
	Node
	*process
	// An authority has a DirPort, and a port at which the mirror poses as it.
	dirAddr, mirrorAddr netip.AddrPort
	// listenAddr is set if a link stands at Addr.
	listenAddr netip.AddrPort
	familyID   string // empty without a family key
}

// A Network is a running private network. It is safe for concurrent use.
type Network struct {
	config      Config
	dir         string
	addresses   *addressBook
	authorities []*server
	signers     []signer // parallel to authorities
	relays      []*server
	resolver    *resolver
	mirror      *mirror
	padding     *padding // nil unless the consensus is padded

	life       context.Context
	end        context.CancelCauseFunc
	background sync.WaitGroup
	close      func() error

	changing sync.Mutex // serializes SetParams and Publish

	mu         sync.Mutex
	processes  []*process
	lastSubnet byte
	bridges    []*server
}

// Start starts a network, and returns when every relay holds a consensus that
// lists them all. The context bounds only the start.
func Start(ctx context.Context, cfg Config) (*Network, error) {
	cfg, err := cfg.complete()
	if err != nil {
		return nil, fmt.Errorf("private network: %w", err)
	}
	if _, err := torproc.Find(); err != nil {
		return nil, err
	}
	n := &Network{config: cfg, addresses: newAddressBook()}
	if n.dir, err = makeDir(cfg.Dir); err != nil {
		return nil, fmt.Errorf("private network: %w", err)
	}
	n.life, n.end = context.WithCancelCause(context.Background())
	n.close = sync.OnceValue(n.shutDown)
	if err := n.start(ctx); err != nil {
		return nil, errors.Join(fmt.Errorf("private network: %w", err), n.Close())
	}
	return n, nil
}

func makeDir(dir string) (string, error) {
	var err error
	if dir == "" {
		dir, err = os.MkdirTemp("", "testnet-")
	} else if entries, _ := os.ReadDir(dir); len(entries) > 0 {
		err = fmt.Errorf("directory %s is not empty", dir)
	} else {
		err = os.MkdirAll(dir, 0o700)
	}
	if err != nil {
		return "", err
	}
	return filepath.Abs(dir)
}

func (n *Network) start(ctx context.Context) error {
	n.config.Progress("making keys")
	if err := n.makeServers(); err != nil {
		return err
	}
	if err := n.makeFamilyKeys(ctx); err != nil {
		return err
	}
	if err := n.startServices(); err != nil {
		return err
	}
	// Authorities go first: a relay whose first upload fails waits a minute or more.
	n.config.Progress("starting authorities")
	if err := startAll(ctx, n.authorities, func(s *server) torrc { return n.authorityTorrc(s, n.config.Params) }); err != nil {
		return err
	}
	n.config.Progress("starting relays")
	if err := startAll(ctx, n.relays, n.relayTorrc); err != nil {
		return err
	}
	n.config.Progress("waiting for the authorities to vote")
	first, err := n.awaitRound(ctx, func(*round) bool { return true })
	if err != nil {
		return err
	}
	n.config.Progress("waiting for relays to fetch the consensus")
	return n.awaitCaches(ctx, first)
}

func (n *Network) makeServers() error {
	for i := range n.config.Authorities {
		s, err := n.newServer(Relay{Nickname: authorityName(i)}, n.newSubnet(), true)
		if err != nil {
			return err
		}
		signer, err := newSigner(s.dir, time.Now())
		if err != nil {
			return err
		}
		n.authorities, n.signers = append(n.authorities, s), append(n.signers, signer)
	}
	subnets := map[string]byte{}
	for _, r := range n.config.Relays {
		if r.Subnet == "" || subnets[r.Subnet] == 0 {
			subnets[r.Subnet] = n.newSubnet()
		}
		s, err := n.newServer(r, subnets[r.Subnet], false)
		if err != nil {
			return err
		}
		n.relays = append(n.relays, s)
	}
	return nil
}

// makeFamilyKeys gives the relays of each family one key, if tor knows of such keys.
// From consensus method 37 on, clients learn of a family in no other way.
func (n *Network) makeFamilyKeys(ctx context.Context) error {
	if !slices.ContainsFunc(n.relays, func(s *server) bool { return s.Family != "" }) {
		return nil
	}
	version, err := torproc.Version(ctx)
	if err != nil || version.Before(torversion.Version{0, 4, 9, 2}) {
		return err
	}
	keys := map[string]familyKey{}
	for _, s := range n.relays {
		if s.Family == "" {
			continue
		}
		if keys[s.Family].PrivateKey == nil {
			if keys[s.Family], err = newFamilyKey(); err != nil {
				return err
			}
		}
		s.familyID = keys[s.Family].id()
		if err := keys[s.Family].save(s.dir); err != nil {
			return err
		}
	}
	return nil
}

// newSubnet returns an unused subnet, or the last one again when none is left.
func (n *Network) newSubnet() byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.lastSubnet = min(n.lastSubnet+1, clientSubnet-1)
	return n.lastSubnet
}

func (n *Network) newServer(r Relay, subnet byte, authority bool) (*server, error) {
	p, err := n.newProcess(func(int) string { return r.Nickname }, subnet)
	if err != nil {
		return nil, err
	}
	identity, err := newKey()
	if err != nil {
		return nil, err
	}
	s := &server{process: p, Node: Node{Relay: r, Identity: identity.fingerprint(), ControlAddr: p.control.String()}}
	ports := []*netip.AddrPort{&s.Addr}
	if authority {
		ports = append(ports, &s.dirAddr, &s.mirrorAddr)
	}
	if r.Delay > 0 || r.Stall > 0 {
		ports = append(ports, &s.listenAddr)
	}
	return s, errors.Join(n.addresses.reserve(subnet, ports...), identity.save(p.dir, "secret_id_key"))
}

// newProcess registers a tor, to be stopped by Close. It is named by a function
// of a serial number.
func (n *Network) newProcess(name func(serial int) string, subnet byte) (*process, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.life.Err() != nil {
		return nil, ErrClosed
	}
	p := &process{name: name(len(n.processes)), life: n.life}
	p.dir = filepath.Join(n.dir, "nodes", p.name)
	if err := os.MkdirAll(filepath.Dir(p.dir), 0o700); err != nil {
		return nil, err
	}
	if err := os.Mkdir(p.dir, 0o700); errors.Is(err, os.ErrExist) {
		return nil, fmt.Errorf("the nickname %q is taken", p.name)
	} else if err != nil {
		return nil, err
	}
	n.processes = append(n.processes, p)
	return p, n.addresses.reserve(subnet, &p.control)
}

// startServices starts the parts of the network that run in this process.
func (n *Network) startServices() error {
	resolver, err := newResolver()
	if err != nil {
		return err
	}
	n.resolver = resolver
	n.background.Go(resolver.serve)
	context.AfterFunc(n.life, func() { resolver.conn.Close() })
	if added := n.config.PadTo - len(n.relays) - len(n.authorities); added > 0 {
		if n.padding, err = newPadding(added, n.addresses); err != nil {
			return err
		}
	}
	if err := n.startMirror(); err != nil {
		return err
	}
	for _, s := range n.relays {
		if s.listenAddr.IsValid() {
			if err := n.startLink(s); err != nil {
				return err
			}
		}
	}
	files := map[string]string{
		filepath.Join(n.dir, resolvConf):    fmt.Sprintln("nameserver", resolver.conn.LocalAddr()),
		filepath.Join(n.dir, bandwidthFile): n.bandwidths(),
	}
	for _, a := range n.authorities {
		files[filepath.Join(a.dir, "approved-routers")] = n.approvedRouters()
	}
	for path, text := range files {
		if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
			return err
		}
	}
	return nil
}

func startAll(ctx context.Context, servers []*server, config func(*server) torrc) error {
	group, ctx := errgroup.WithContext(ctx)
	for _, s := range servers {
		group.Go(func() error {
			if err := s.configure(config(s)); err != nil {
				return err
			}
			return s.start(ctx)
		})
	}
	return group.Wait()
}

// await polls until pending returns nil. It gives up if the context ends, the
// network closes, or an authority or one of the watched processes crashes.
func (n *Network) await(ctx context.Context, pending func() error, watched ...*process) error {
	for _, a := range n.authorities {
		watched = append(watched, a.process)
	}
	tick := time.NewTicker(pollInterval)
	defer tick.Stop()
	for {
		why := pending()
		if why == nil {
			return nil
		}
		for _, p := range watched {
			if err := p.crashed(); err != nil {
				return err
			}
		}
		select {
		case <-tick.C:
		case <-n.life.Done():
			return ErrClosed
		case <-ctx.Done():
			return fmt.Errorf("%w: %w", context.Cause(ctx), why)
		}
	}
}

// Close stops every tor of the network, clients included, and removes its
// temporary directory. It may be called more than once.
func (n *Network) Close() error { return n.close() }

func (n *Network) shutDown() error {
	n.end(ErrClosed)
	n.mu.Lock()
	processes := slices.Clone(n.processes)
	n.mu.Unlock()
	var stopping sync.WaitGroup
	for _, p := range processes {
		stopping.Go(func() { p.end((*torproc.Process).Kill) })
	}
	stopping.Wait()
	n.background.Wait()
	if n.config.Dir == "" {
		return os.RemoveAll(n.dir)
	}
	return nil
}

// Dir returns the network's directory. Each tor has its data directory, with
// its torrc and notice.log, at nodes/NICKNAME under it.
func (n *Network) Dir() string { return n.dir }

// DistinctSubnets reports whether relays are in separate /16s. It is false on
// systems whose only loopback address is 127.0.0.1, such as macOS.
func (n *Network) DistinctSubnets() bool { return n.addresses.distinct }

// Relays returns the relays in the order of the Config, without authorities
// and bridges.
func (n *Network) Relays() []Node { return nodes(n.relays) }

// Authorities returns the directory authorities.
func (n *Network) Authorities() []Node { return nodes(n.authorities) }

func nodes(servers []*server) []Node {
	list := make([]Node, len(servers))
	for i, s := range servers {
		list[i] = s.Node
	}
	return list
}

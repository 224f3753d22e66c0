package testnet

import (
	"context"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"sync"
	"syscall"

	"github.com/waterfill/waterfill/internal/atomicfile"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A process is one tor of the network. Its files and addresses outlast a stop.
type process struct {
	name    string
	dir     string
	control netip.AddrPort
	client  bool
	life    context.Context // ends when the network is closed

	mu  sync.Mutex       // held for the whole of a start or a stop
	tor *torproc.Process // nil while stopped
}

func (p *process) torrcFile() string { return filepath.Join(p.dir, "torrc") }

// configure replaces the torrc atomically, since tor may be reading it.
func (p *process) configure(t torrc) error {
	return atomicfile.Write(p.torrcFile(), []byte(t.String()), 0o600)
}

// start runs tor, unless it is running.
func (p *process) start(ctx context.Context) error {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.life.Err() != nil {
		return ErrClosed
	}
	if p.tor != nil && p.tor.Err() == nil {
		return nil
	}
	var err error
	p.tor, err = torproc.Start(ctx, torproc.Config{
		DataDir:     p.dir,
		TorrcFile:   p.torrcFile(),
		ControlAddr: p.control.String(),
		Args:        []string{"+Log", "notice file " + filepath.Join(p.dir, "notice.log")},
	})
	if err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return nil
}

// end stops tor by one of the methods of torproc.Process.
func (p *process) end(how func(*torproc.Process)) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.tor != nil {
		how(p.tor)
		p.tor = nil
	}
}

// current returns nil if tor has been stopped on purpose.
func (p *process) current() *torproc.Process {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.tor
}

// crashed returns an error if tor has ended without being stopped.
func (p *process) crashed() error {
	if tor := p.current(); tor != nil && tor.Err() != nil {
		return fmt.Errorf("%s: %w", p.name, tor.Err())
	}
	return nil
}

func (p *process) reload() error {
	tor := p.current()
	if tor == nil {
		return fmt.Errorf("%s is not running", p.name)
	}
	return tor.Signal(syscall.SIGHUP)
}

func (p *process) getInfo(ctx context.Context, key string) (string, error) {
	conn, err := control.Dial(ctx, p.control.String(), control.Config{})
	if err != nil {
		return "", fmt.Errorf("%s: %w", p.name, err)
	}
	defer conn.Close()
	return conn.GetInfo(ctx, key)
}

// cached returns a file of tor's cache, or nil if tor has not written it yet.
func (p *process) cached(name string) []byte {
	content, _ := os.ReadFile(filepath.Join(p.dir, name))
	return content
}

// cachedWithJournal returns a store of descriptors, and those added to it since.
func (p *process) cachedWithJournal(name string) []byte {
	// The journal is read first, so that tor's merging of the two hides nothing.
	journal := p.cached(name + ".new")
	return append(p.cached(name), journal...)
}

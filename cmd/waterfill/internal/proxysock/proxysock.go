// Package proxysock is the socket by which other commands reach a running proxy. It
// lies in a folder of the state directory that only its owner can enter. A request
// is one line, and the answer one JSON object.
package proxysock

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/internal/filelock"
)

const (
	folder, name = "run", "proxy.sock"
	// answerTime is how long the proxy may take, and a client waits twice that.
	answerTime = 5 * time.Second
	// maxPath is the longest that every system allows a socket.
	maxPath = 103
)

// A Request is what a proxy can be asked.
type Request string

// The requests.
const (
	Status      Request = "status"
	NewIdentity Request = "new-identity"
)

// patience is how long a proxy may take over a request.
func (r Request) patience() time.Duration {
	if r == NewIdentity {
		return answerTime + 10*time.Second // tor may put it off for that long
	}
	return answerTime
}

// A Proxy answers requests.
type Proxy interface {
	Status(context.Context) circuit.Status
	NewNym(context.Context) error
}

type answer struct {
	Status circuit.Status `json:"status,omitzero"`
	Error  string         `json:"error,omitzero"`
}

// ErrNoProxy means that nothing listens.
var ErrNoProxy = errors.New("no proxy is running")

// Serve answers for p until it is stopped.
func Serve(stateDir string, p Proxy) (stop func(), err error) {
	dir := filepath.Join(stateDir, folder)
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	if info, err := os.Lstat(dir); err != nil || !info.IsDir() {
		return nil, fmt.Errorf("%s is not a plain folder", dir)
	}
	if err := os.Chmod(dir, 0o700); err != nil { // which also fails on another user's
		return nil, err
	}
	lock, err := filelock.Acquire(filepath.Join(dir, "lock"))
	if errors.Is(err, filelock.ErrLocked) {
		return nil, fmt.Errorf("another proxy is running on %s", stateDir)
	} else if err != nil {
		return nil, err
	}
	listener, err := listen(dir)
	if err != nil {
		return nil, errors.Join(err, lock.Release())
	}
	ctx, cancel := context.WithCancel(context.Background())
	var work sync.WaitGroup
	work.Go(func() {
		for ctx.Err() == nil {
			if conn, err := listener.Accept(); err == nil {
				work.Go(func() { serve(ctx, conn, p) })
			} else if ctx.Err() == nil {
				time.Sleep(100 * time.Millisecond) // out of descriptors, for now
			}
		}
	})
	return func() {
		cancel()
		listener.Close()
		work.Wait()
		os.Remove(filepath.Join(dir, name))
		_ = lock.Release() // closing the file ends the lock in any case
	}, nil
}

func listen(dir string) (*net.UnixListener, error) {
	os.Remove(filepath.Join(dir, name)) // that of a proxy that was killed
	path, done, err := socketPath(dir)
	if err != nil {
		return nil, err
	}
	defer done()
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, err
	}
	listener.SetUnlinkOnClose(false) // the path may not outlast this call
	_ = os.Chmod(path, 0o600)        // the folder is what protects it
	return listener, nil
}

// socketPath returns a path to the socket that is short enough, and valid until done is called.
func socketPath(dir string) (path string, done func(), err error) {
	if path = filepath.Join(dir, name); len(path) <= maxPath {
		return path, func() {}, nil
	}
	if runtime.GOOS != "linux" {
		return "", nil, fmt.Errorf("%s is too long a path for a socket", path)
	}
	f, err := os.Open(dir)
	if err != nil {
		return "", nil, err
	}
	return fmt.Sprintf("/proc/self/fd/%d/%s", f.Fd(), name), func() { f.Close() }, nil
}

func serve(ctx context.Context, conn net.Conn, p Proxy) {
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	_ = conn.SetDeadline(time.Now().Add(2 * answerTime)) // it fails only if the reading will
	line, err := bufio.NewReader(io.LimitReader(conn, 256)).ReadString('\n')
	if err != nil {
		return
	}
	request := Request(strings.TrimSpace(line))
	_ = conn.SetDeadline(time.Now().Add(request.patience() + answerTime))
	ctx, cancel := context.WithTimeout(ctx, request.patience())
	defer cancel()
	var a answer
	switch request {
	case Status:
		a.Status = p.Status(ctx)
	case NewIdentity:
		if err := p.NewNym(ctx); err != nil {
			a.Error = err.Error()
		}
	default:
		a.Error = fmt.Sprintf("the running proxy does not know the request %q", request)
	}
	_ = json.NewEncoder(conn).Encode(a) // the client has gone
}

// Ask puts a request to the proxy of a state directory. Only [Status] has a result.
func Ask(ctx context.Context, stateDir string, request Request) (circuit.Status, error) {
	ctx, cancel := context.WithTimeoutCause(ctx, request.patience()+answerTime, errors.New("the proxy does not answer"))
	defer cancel()
	conn, err := dial(ctx, filepath.Join(stateDir, folder))
	if errors.Is(err, fs.ErrPermission) {
		return circuit.Status{}, fmt.Errorf("only the owner of %s can reach its proxy: %w", stateDir, fs.ErrPermission)
	} else if err != nil {
		return circuit.Status{}, fmt.Errorf(`%w on %s; start one with "waterfill proxy", or give the --state-dir that it was given (waterfill-proxy.service has /var/lib/waterfill)`, ErrNoProxy, stateDir)
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { conn.Close() })()
	var a answer
	if _, err = fmt.Fprintln(conn, request); err == nil {
		err = json.NewDecoder(conn).Decode(&a)
	}
	switch {
	case ctx.Err() != nil:
		return a.Status, context.Cause(ctx)
	case err != nil:
		return a.Status, fmt.Errorf("asking the proxy: %w", err)
	case a.Error != "":
		return a.Status, errors.New(a.Error)
	}
	return a.Status, nil
}

func dial(ctx context.Context, dir string) (net.Conn, error) {
	path, done, err := socketPath(dir)
	if err != nil {
		return nil, err
	}
	defer done()
	return new(net.Dialer).DialContext(ctx, "unix", path)
}

package circuit

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
)

// A spy is a second controller. It records what tor really did, and when the
// test ends, compares that with every path that a Manager reported.
type spy struct {
	*control.Conn
	r *rig

	mu       sync.Mutex
	circuits map[control.CircuitID]control.Circuit // as last extended
	streams  map[control.StreamID]*seenStream
	bySource map[string]*seenStream
	expected []Stream
	onStream func(control.Stream)
	reloads  int
	seconds  int
	info     []string // tor's log
}

type seenStream struct {
	first     control.Stream
	circuit   control.CircuitID            // on which it connected
	tried     []control.CircuitID          // on which it was sent
	path      []consensusparse.Fingerprint // of circuit, at that moment
	waited    bool
	closed    bool
	connected bool
}

func (r *rig) watch(addr string) *spy {
	r.Helper()
	s := &spy{r: r, circuits: map[control.CircuitID]control.Circuit{}, streams: map[control.StreamID]*seenStream{}, bySource: map[string]*seenStream{}}
	var err error
	s.Conn, err = control.Dial(r.ctx, addr, control.Config{OnEvent: s.record})
	r.must(err)
	r.Cleanup(func() {
		s.verify()
		s.Close()
	})
	s.subscribe()
	return s
}

// Tor sends eventSecond from the loop that also starts its downloads, and eventInfo for each line of its log.
const eventSecond, eventInfo control.EventType = "BW", "INFO"

func (s *spy) subscribe(more ...control.EventType) {
	s.r.Helper()
	s.r.must(s.SetEvents(s.r.ctx, append(more, control.EventCircuit, control.EventStream, control.EventSignal, eventSecond)...))
}

// awaitSeconds returns once tor has done its periodic work so many more times. Unlike a
// sleep, it cannot pass while a busy machine keeps tor from doing what a test looks for.
func (s *spy) awaitSeconds(n int) {
	s.r.Helper()
	count := func() int {
		s.mu.Lock()
		defer s.mu.Unlock()
		return s.seconds
	}
	s.sync()
	goal := count() + n
	s.r.eventually("tor's seconds have passed", func() bool { return count() >= goal })
}

// logged reports whether tor's log has had a line that matches, since eventInfo was subscribed to.
func (s *spy) logged(pattern string) bool {
	s.sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.ContainsFunc(s.info, regexp.MustCompile(pattern).MatchString)
}

func (s *spy) record(e control.Event) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch e.Type {
	case control.EventSignal:
		if e.Text == "RELOAD" {
			s.reloads++
		}
	case eventSecond:
		s.seconds++
	case eventInfo:
		s.info = append(s.info, e.Text)
	case control.EventCircuit:
		if c, _ := control.ParseCircuit(e.Text); c.Status == control.Extended || c.Status == control.Built {
			s.circuits[c.ID] = c
		}
	case control.EventStream:
		event, _ := control.ParseStream(e.Text)
		seen := s.streams[event.ID]
		if seen == nil {
			seen = &seenStream{first: event}
			s.streams[event.ID], s.bySource[event.SourceAddr] = seen, seen
		}
		switch event.Status {
		case control.ControllerWait:
			seen.waited = true
		case control.SentConnect, control.SentResolve:
			seen.tried = append(seen.tried, event.Circuit)
		case control.Succeeded:
			seen.circuit, seen.path, seen.connected = event.Circuit, s.circuits[event.Circuit].Path, true
		case control.Closed, control.Failed:
			seen.closed = true
		}
		if s.onStream != nil {
			s.onStream(event)
		}
	}
}

func (s *spy) expect(stream Stream) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expected = append(s.expected, stream)
}

// sync waits for the events of all that has happened.
func (s *spy) sync() {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	for range 2 {
		_, _ = s.GetInfo(ctx, "version") // some tests end by killing tor
	}
}

// verify returns how many streams it has compared since the last call.
func (s *spy) verify() int {
	s.r.Helper()
	s.sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	n := len(s.expected)
	for _, want := range s.expected {
		seen := s.streams[control.StreamID(want.ID)]
		if seen == nil || uint64(seen.circuit) != want.Circuit {
			s.r.Errorf("stream %d: reported on circuit %d, but tor said %+v", want.ID, want.Circuit, seen)
			continue
		}
		p := want.Path
		if got := seen.path; !slices.Equal(got, []consensusparse.Fingerprint{p.Guard.Identity, p.Middle.Identity, p.Exit.Identity}) {
			s.r.Errorf("stream %d ran on %v, but we chose %v", want.ID, got, p)
		}
	}
	s.expected = nil
	return n
}

// streamOf returns what tor did with an open connection to its SocksPort.
func (s *spy) streamOf(c net.Conn) seenStream {
	s.r.Helper()
	s.sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	seen := s.bySource[c.LocalAddr().String()]
	if seen == nil || !seen.connected {
		s.r.Fatalf("tor reported no connected stream from %v", c.LocalAddr())
	}
	return *seen
}

// find returns the streams for which keep is true, in order.
func (s *spy) find(keep func(*seenStream) bool) (found []seenStream) {
	s.sync()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, seen := range s.streams {
		if keep(seen) {
			found = append(found, *seen)
		}
	}
	slices.SortFunc(found, func(a, b seenStream) int { return int(a.first.ID) - int(b.first.ID) })
	return found
}

func (s *spy) to(host string) []seenStream {
	return s.find(func(seen *seenStream) bool { return seen.first.Host == host })
}

func (s *spy) hops(id control.CircuitID) []consensusparse.Fingerprint {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.circuits[id].Path
}

func (s *spy) option(name string) string {
	s.r.Helper()
	opts, err := s.GetConf(s.r.ctx, name)
	s.r.must(err)
	return opts.Get(name)
}

// set takes names and values in turn.
func (s *spy) set(pairs ...string) {
	s.r.Helper()
	var settings []control.Setting
	for pair := range slices.Chunk(pairs, 2) {
		settings = append(settings, control.Setting{Name: pair[0], Value: pair[1]})
	}
	s.r.must(s.SetConf(s.r.ctx, settings...))
}

// reload sends SIGHUP and waits until tor has acted on it.
func (r *rig) reload() {
	r.Helper()
	count := func() int {
		r.spy.mu.Lock()
		defer r.spy.mu.Unlock()
		return r.spy.reloads
	}
	before := count()
	r.must(r.tor.Reload())
	r.eventually("tor has reloaded", func() bool { return count() > before })
}

// A wire passes connections on, and can break them or rewrite their lines. It
// makes a real tor show faults on demand.
type wire struct {
	addr  string
	stall sync.RWMutex // an uplink passes nothing while it is held

	mu             sync.Mutex
	open           map[net.Conn]string // to the address that each leads to
	swallowed      map[net.Conn]bool
	blocked        func(addr string) bool
	toTor, fromTor func(line string) string
}

// controlWire leads to the rig's control port.
func (r *rig) controlWire() *wire {
	w := &wire{open: map[net.Conn]string{}}
	w.addr = r.serve("127.0.0.1:0", func(c net.Conn) {
		w.join(c, r.tor.ControlAddr(), "", func(to io.Writer, from io.Reader, outward bool) {
			for in := bufio.NewReader(from); ; {
				line, err := in.ReadString('\n')
				if err != nil {
					return
				}
				w.mu.Lock()
				edit := w.fromTor
				if outward {
					edit = w.toTor
				}
				w.mu.Unlock()
				if edit != nil {
					line = edit(line)
				}
				if _, err := io.WriteString(to, line); err != nil {
					return
				}
			}
		})
	})
	return w
}

// uplink is an HTTPSProxy: a client's only way to the relays.
func (r *rig) uplink() *wire {
	w := &wire{open: map[net.Conn]string{}}
	w.addr = r.serve("127.0.0.1:0", func(c net.Conn) {
		if req, err := http.ReadRequest(bufio.NewReader(c)); err == nil && strings.HasPrefix(req.Host, "127.") {
			w.join(c, req.Host, "HTTP/1.0 200 OK\r\n\r\n", func(to io.Writer, from io.Reader, _ bool) { _, _ = io.Copy(faulty{to, w, c}, from) })
		}
	})
	return w
}

// A faulty is one direction of a connection through an uplink.
type faulty struct {
	io.Writer
	wire *wire
	conn net.Conn
}

func (f faulty) Write(p []byte) (int, error) {
	f.wire.stall.RLock()
	defer f.wire.stall.RUnlock()
	f.wire.mu.Lock()
	lost := f.wire.swallowed[f.conn]
	f.wire.mu.Unlock()
	if lost {
		return len(p), nil
	}
	return f.Writer.Write(p)
}

// swallow makes an uplink's present connections pass nothing ever again. New ones work.
func (w *wire) swallow() {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.swallowed = map[net.Conn]bool{}
	for c := range w.open {
		w.swallowed[c] = true
	}
}

// hangUp closes the present connections. New ones work.
func (w *wire) hangUp() {
	w.mu.Lock()
	defer w.mu.Unlock()
	for c := range w.open {
		c.Close()
	}
}

func (w *wire) join(c net.Conn, addr, greeting string, pump func(to io.Writer, from io.Reader, outward bool)) {
	w.mu.Lock()
	blocked := w.blocked != nil && w.blocked(addr)
	w.open[c] = addr
	w.mu.Unlock()
	if blocked {
		return
	}
	far, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	_, _ = io.WriteString(c, greeting) // the pumps notice a failure
	var wg sync.WaitGroup
	wg.Go(func() { pump(c, far, false); c.Close() })
	pump(far, c, true)
	far.Close()
	wg.Wait()
}

// block cuts and refuses the connections to some addresses; nil blocks none.
func (w *wire) block(blocked func(addr string) bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.blocked = blocked
	for c, addr := range w.open {
		if blocked != nil && blocked(addr) {
			c.Close()
		}
	}
}

func everything(string) bool { return true }

// rewrite edits lines from now on. Each function is called by one goroutine a
// connection, and may be nil.
func (w *wire) rewrite(toTor, fromTor func(line string) string) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.toTor, w.fromTor = toTor, fromTor
}

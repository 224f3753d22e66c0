package circuit

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/internal/control"
)

// The options of tor's that a Manager sets.
const (
	optLeaveStreams = "__LeaveStreamsUnattached"
	optNoPrediction = "__DisablePredictedCircuits"
	optEntryNodes   = "EntryNodes"
	// optNote holds a note. It is free text that only a bridge authority reads.
	optNote = "BridgePassword"

	notePrefix = "waterfill:"
)

var leasedOptions = []string{optLeaveStreams, optNoPrediction, optEntryNodes, optNote}

// A note records what the leased options were before a Manager set them. It is
// kept in tor and set in the same command as they are, so it lasts exactly as
// long: through our own death, but not through a reload. Without it, the next
// Manager would take our guards for the user's EntryNodes.
type note struct {
	Since  int64             `json:"since"` // when its Manager began; the later Manager wins
	Was    map[string]string `json:"was"`
	Pinned string            `json:"pinned"` // what we set EntryNodes to, if we did
}

// A lease is a Manager's hold on tor's settings. One goroutine uses it, but for
// the methods that say otherwise.
type lease struct {
	clock     clock
	log       logs
	options   []string // those to read, of the ones that this tor has
	foundFree bool     // no other Manager had left a note
	ownTor    bool     // we started tor, so there is nothing to give back
	ownPort   bool     // we opened the control port
	rejected  string   // guards that tor could not be pinned to

	mu    sync.Mutex
	since int64 // as in the note; zero until we have set anything
	// edits counts changes to tor's settings.
	edits int
	// userEdits holds what others have set our options to since we last read them.
	userEdits map[string]string
	// offered is the last list of guards that pin dealt with.
	offered string
}

// join takes the lease on a new connection. It refuses a tor that would not say
// when a stream waits for us, or how it is isolated.
func (l *lease) join(ctx context.Context, conn *control.Conn) error {
	version, err := conn.GetInfo(ctx, "version")
	if err != nil {
		return err
	}
	v := make([]int, 3)
	if _, err := fmt.Sscanf(version, "%d.%d.%d", &v[0], &v[1], &v[2]); err != nil || slices.Compare(v, []int{0, 4, 7}) < 0 {
		return fmt.Errorf("tor %q cannot be steered: it takes 0.4.7 or later", version)
	}
	// One unknown name fails a whole GETCONF.
	l.options = slices.DeleteFunc(slices.Concat(leasedOptions, configOptions), func(name string) bool {
		return name == optConflux && slices.Compare(v, []int{0, 4, 8}) < 0
	})
	_, err = l.hold(ctx, conn)
	return err
}

// readNote returns the note in tor's options, brought up to date with what the
// user has changed, or else a new one.
func (l *lease) readNote(opts control.Options) (n note, found bool) {
	text, found := strings.CutPrefix(opts.Get(optNote), notePrefix)
	if found = found && json.Unmarshal([]byte(text), &n) == nil && n.Was != nil; !found {
		n = note{Was: make(map[string]string)}
		for _, name := range leasedOptions {
			n.Was[name] = opts.Get(name)
		}
	}
	l.mu.Lock()
	edits := l.userEdits
	l.userEdits = nil
	l.mu.Unlock()
	if now := opts.Get(optEntryNodes); n.Pinned == "" || now != n.Pinned {
		n.Was[optEntryNodes], n.Pinned = now, ""
	}
	// An edit may have come between our reading and our writing, and been overwritten.
	if value, ok := edits[optEntryNodes]; ok && value != n.Was[optEntryNodes] {
		n.Pinned = ""
	}
	maps.Copy(n.Was, edits)
	return n, found
}

// settings are tor's options as a refresh finds them.
type settings struct {
	config  *config
	note    note
	current control.Options
	edits   int // the lease's count before they were read
}

// outdated reports whether tor's options have changed since s was read.
func (l *lease) outdated(s *settings) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.edits != s.edits
}

// hold reads tor's options, and sets those that make it wait for us.
func (l *lease) hold(ctx context.Context, conn *control.Conn) (*settings, error) {
	l.mu.Lock()
	edits := l.edits
	l.mu.Unlock()
	opts, err := conn.GetConf(ctx, l.options...)
	if err != nil {
		return nil, err
	}
	n, found := l.readNote(opts)
	first := l.since == 0
	if !first && n.Since > l.since {
		return nil, ErrReplaced
	}
	s := &settings{note: n, current: opts, edits: edits}
	s.config, err = parseConfig(opts, n.Was[optEntryNodes])
	if first {
		if err != nil {
			return nil, err // and tor is untouched
		}
		l.mu.Lock()
		l.since, l.foundFree = max(l.clock.wall().UnixNano(), n.Since+1), !found
		l.mu.Unlock()
	}
	s.note.Since = l.since
	// Even with an option that stops us, tor must go on holding streams.
	if err := s.write(ctx, conn); err != nil {
		return nil, err
	}
	return s, err
}

// write makes tor's options match the note, if they do not.
func (s *settings) write(ctx context.Context, conn *control.Conn) error {
	text, err := json.Marshal(s.note)
	if err != nil {
		return err
	}
	entryNodes := s.note.Pinned
	if entryNodes == "" {
		entryNodes = s.note.Was[optEntryNodes]
	}
	want := []control.Setting{
		{Name: optLeaveStreams, Value: "1"},
		{Name: optNoPrediction, Value: "1"},
		{Name: optEntryNodes, Value: entryNodes},
		{Name: optNote, Value: notePrefix + string(text)},
	}
	// The note speaks of EntryNodes, so it is never set without them.
	newNote := s.current.Get(optNote) != notePrefix+string(text)
	want = slices.DeleteFunc(want, func(w control.Setting) bool { return !newNote && s.current.Get(w.Name) == w.Value })
	if len(want) == 0 {
		return nil
	}
	for _, w := range want {
		s.current[w.Name] = []string{w.Value}
	}
	return conn.SetConf(ctx, want...)
}

// restore gives tor the user's settings back, unless another Manager has them.
func (l *lease) restore(ctx context.Context, conn *control.Conn) error {
	opts, err := conn.GetConf(ctx, leasedOptions...)
	if err != nil {
		return err
	}
	n, _ := l.readNote(opts)
	if n.Since > l.since {
		return nil
	}
	var was []control.Setting
	for _, name := range leasedOptions {
		was = append(was, control.Setting{Name: name, Value: n.Was[name]})
	}
	return conn.SetConf(ctx, was...)
}

// A confChange is what a change of tor's settings means for us.
type confChange struct {
	// leaveStreams is the new value of optLeaveStreams, if that has changed.
	leaveStreams *bool
	replaced     bool
}

// onConfChanged takes the event. Any goroutine may call it.
func (l *lease) onConfChanged(e control.Event) (change confChange) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.edits++
	changes := make(map[string]string)
	for _, line := range e.Lines[1:] {
		name, value, _ := strings.Cut(line.Text, "=")
		changes[name] = value
	}
	if value, ok := changes[optLeaveStreams]; ok {
		change.leaveStreams = new(value == "1")
	}
	// A Manager's own edits come with a new note.
	if text, ok := strings.CutPrefix(changes[optNote], notePrefix); ok {
		var n note
		change.replaced = json.Unmarshal([]byte(text), &n) == nil && n.Since > l.since
		return change
	}
	for name, value := range changes {
		if name == optEntryNodes || value == "0" && (name == optLeaveStreams || name == optNoPrediction) {
			if l.userEdits == nil {
				l.userEdits = make(map[string]string)
			}
			l.userEdits[name] = value
		}
	}
	return change
}

package circuit

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/internal/torversion"
)

// The options of tor's that a Manager sets.
const (
	optLeaveStreams = "__LeaveStreamsUnattached"
	optNoPrediction = "__DisablePredictedCircuits"
	// optNote holds a note. It is free text that only a bridge authority reads.
	optNote = "BridgePassword"

	notePrefix = "waterfill:"
)

var leasedOptions = []string{optLeaveStreams, optNoPrediction, optNote}

const optEntryNodes = "EntryNodes"

// A note records what the leased options were before a Manager set them. It is
// kept in tor and set in the same command as they are, so it lasts exactly as
// long: through our own death, but not through a reload. Without it, the next
// Manager would take our settings for the user's.
type note struct {
	Since int64             `json:"since"` // when its Manager began; the later Manager wins
	Was   map[string]string `json:"was"`
	// Pinned is what an earlier release set EntryNodes to. Its note outlives it if
	// it is killed, or in a torrc after SAVECONF.
	Pinned string `json:"pinned,omitempty"`
}

// A lease is a Manager's hold on tor's settings. One goroutine uses it, but for
// the methods that say otherwise.
type lease struct {
	clock     clock
	steering  steering // unless we choose paths, tor's options are only read
	version   torversion.Version
	options   []string // those to read, of the ones that this tor has
	foundFree bool     // no other Manager had left a note
	ownTor    bool     // we started tor, so there is nothing to give back
	ownPort   bool     // we opened the control port

	mu    sync.Mutex
	since int64 // as in the note; zero until we have set anything
	// edits counts changes to tor's settings.
	edits int
	// userEdits holds what others have set our options to since we last read them.
	userEdits map[string]string
}

// join takes the lease on a new connection. It refuses a tor that would not say
// when a stream waits for us, or how it is isolated.
func (l *lease) join(ctx context.Context, conn *control.Conn) error {
	text, err := conn.GetInfo(ctx, "version")
	if err != nil {
		return err
	}
	l.version, err = torversion.Parse(text)
	if err != nil || l.version.Before(torversion.Version{0, 4, 7}) {
		return fmt.Errorf("tor %q cannot be steered: it takes 0.4.7 or later", text)
	}
	// One unknown name fails a whole GETCONF.
	l.options = slices.DeleteFunc(slices.Concat(leasedOptions, configOptions), func(name string) bool {
		return name == optConflux && l.version.Before(torversion.Version{0, 4, 8})
	})
	if !l.ownTor && l.since == 0 {
		if err := findFilter(ctx, conn); err != nil {
			return err
		}
	}
	_, err = l.hold(ctx, conn)
	return err
}

// findFilter tries the commands that steer, on things that do not exist. It is
// better to fail now than once tor is holding every stream for us.
func findFilter(ctx context.Context, conn *control.Conn) error {
	var nobody consensusparse.Fingerprint
	for _, command := range []string{extendCommand(nobody, nobody, nobody), "ATTACHSTREAM 0 0", "CLOSESTREAM 0 1", "CLOSECIRCUIT 0"} {
		if _, err := conn.Do(ctx, command); err != nil && !isRefusal(err) {
			return err
		}
	}
	return nil
}

// readNote returns the note in tor's options, brought up to date with what the
// user has changed, or else a new one. asOf is the count of edits before opts were read.
func (l *lease) readNote(opts control.Options, asOf int) (n note, found bool) {
	text, found := strings.CutPrefix(opts.Get(optNote), notePrefix)
	if found = found && json.Unmarshal([]byte(text), &n) == nil && n.Was != nil; !found {
		n = note{Was: make(map[string]string)}
		for _, name := range leasedOptions {
			n.Was[name] = opts.Get(name)
		}
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	// An edit may have come between our reading and our writing, and been overwritten.
	maps.Copy(n.Was, l.userEdits)
	// One that came since opts were read may have taken the note, so the next reading needs it too.
	if l.edits == asOf {
		l.userEdits = nil
	}
	return n, found
}

// settings are tor's options as a refresh finds them.
type settings struct {
	config *config
	edits  int // the lease's count before they were read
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
	s := &settings{edits: edits}
	if l.steering.torBuilds() {
		s.config, err = parseConfig(opts, l.steering)
		return s, err
	}
	n, found := l.readNote(opts, edits)
	first := l.since == 0
	if !first && n.Since > l.since {
		return nil, ErrReplaced
	}
	want := []control.Setting{{Name: optLeaveStreams, Value: "1"}, {Name: optNoPrediction, Value: "1"}}
	users := maps.Clone(opts)
	if was := n.Was[optEntryNodes]; n.Pinned != "" && n.Pinned == opts.Get(optEntryNodes) {
		want, users[optEntryNodes] = append(want, control.Setting{Name: optEntryNodes, Value: was}), []string{was}
	}
	s.config, err = parseConfig(users, steerPaths)
	if first {
		if err != nil {
			return nil, err // and tor is untouched
		}
		l.mu.Lock()
		l.since, l.foundFree = max(l.clock.wall().UnixNano(), n.Since+1), !found
		l.mu.Unlock()
	}
	delete(n.Was, optEntryNodes)
	text, _ := json.Marshal(note{Since: l.since, Was: n.Was}) // strings and a number cannot fail
	want = append(want, control.Setting{Name: optNote, Value: notePrefix + string(text)})
	// Even with an option that stops us, tor must go on holding streams.
	if slices.ContainsFunc(want, func(w control.Setting) bool { return opts.Get(w.Name) != w.Value }) {
		if err := conn.SetConf(ctx, want...); err != nil {
			return nil, err
		}
	}
	return s, err
}

// restore gives tor the user's settings back, unless another Manager has them.
func (l *lease) restore(ctx context.Context, conn *control.Conn) error {
	opts, err := conn.GetConf(ctx, leasedOptions...)
	if err != nil {
		return err
	}
	n, _ := l.readNote(opts, 0) // there is no next reading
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
	if value, ok := changes[optLeaveStreams]; ok && l.steering == steerPaths {
		change.leaveStreams = new(value == "1")
	}
	// A Manager's own edits come with a new note.
	if text, ok := strings.CutPrefix(changes[optNote], notePrefix); ok {
		var n note
		change.replaced = json.Unmarshal([]byte(text), &n) == nil && n.Since > l.since
		return change
	}
	for name, value := range changes {
		if value == "0" && (name == optLeaveStreams || name == optNoPrediction) {
			if l.userEdits == nil {
				l.userEdits = make(map[string]string)
			}
			l.userEdits[name] = value
		}
	}
	return change
}

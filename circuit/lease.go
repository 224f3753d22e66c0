package circuit

import (
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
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

// A lease is a Manager's hold on tor's settings.
type lease struct {
	since     int64 // as in the note; zero until we have set anything
	foundFree bool  // no other Manager had left a note
	ownTor    bool  // we started tor, so there is nothing to give back
	ownPort   bool  // we opened the control port
	joined    atomic.Bool
}

// readNote returns the note in tor's options, brought up to date with what the
// user has changed, or else a new one. It sets the options to the user's values.
func (m *Manager) readNote(opts control.Options) (n note, found bool) {
	text, found := strings.CutPrefix(opts.Get(optNote), notePrefix)
	if found = found && json.Unmarshal([]byte(text), &n) == nil && n.Was != nil; !found {
		n = note{Was: make(map[string]string)}
		for _, name := range leasedOptions {
			n.Was[name] = opts.Get(name)
		}
	}
	m.mu.Lock()
	edits := m.userEdits
	m.userEdits = nil
	m.mu.Unlock()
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
}

// steer reads tor's options, and sets those that make it wait for us.
func (m *Manager) steer(ctx context.Context, conn *control.Conn) (*settings, error) {
	opts, err := conn.GetConf(ctx, slices.Concat(leasedOptions, configOptions)...)
	if err != nil {
		return nil, err
	}
	n, found := m.readNote(opts)
	first := m.lease.since == 0
	if !first && n.Since > m.lease.since {
		return nil, ErrReplaced
	}
	s := &settings{note: n, current: opts}
	s.config, err = parseConfig(opts, n.Was[optEntryNodes])
	if first {
		if err != nil {
			return nil, err // and tor is untouched
		}
		m.lease.since, m.lease.foundFree = max(time.Now().UnixNano(), n.Since+1), !found
	}
	s.note.Since = m.lease.since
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
func (m *Manager) restore(ctx context.Context, conn *control.Conn) error {
	opts, err := conn.GetConf(ctx, leasedOptions...)
	if err != nil {
		return err
	}
	n, _ := m.readNote(opts)
	if n.Since > m.lease.since {
		return nil
	}
	var was []control.Setting
	for _, name := range leasedOptions {
		was = append(was, control.Setting{Name: name, Value: n.Was[name]})
	}
	return conn.SetConf(ctx, was...)
}

// onConfChanged holds streams back until the new settings have been read.
func (m *Manager) onConfChanged(e control.Event) {
	changes := make(map[string]string)
	for _, line := range e.Lines[1:] {
		name, value, _ := strings.Cut(line.Text, "=")
		changes[name] = value
	}
	if value, ok := changes[optLeaveStreams]; ok {
		m.unsteered = value != "1"
	}
	if m.Err() != nil {
		return
	}
	// A Manager's own edits come with a new note.
	if text, ok := strings.CutPrefix(changes[optNote], notePrefix); ok {
		// Stop at once, or we would cut every stream that our successor attaches.
		var n note
		if json.Unmarshal([]byte(text), &n) == nil && n.Since > m.lease.since {
			m.stop(ErrReplaced)
		}
	} else {
		for name, value := range changes {
			if name == optEntryNodes || value == "0" && (name == optLeaveStreams || name == optNoPrediction) {
				if m.userEdits == nil {
					m.userEdits = make(map[string]string)
				}
				m.userEdits[name] = value
			}
		}
	}
	if m.unsteered {
		m.send("SETCONF "+optLeaveStreams+"=1", nil) // sooner than a refresh would
	}
	m.edits++
	m.setPaused(errReconfiguring)
	m.requestRefresh()
}

// guardsToPin returns a new value for tor's EntryNodes, so that its directory
// and onion circuits use our guards, or "" if pinned will do. Changes are kept
// few, because tor answers each by closing its idle and onion-service circuits.
func (m *Manager) guardsToPin(pinned string) string {
	guards, ok := m.main.guards.(*selector.Guards)
	table := m.main.selector.Table()
	// With bridges tor has no other first hops anyway.
	if !ok || table == nil || m.network == nil || m.main.err != nil || m.config.rules.UseBridges {
		return ""
	}
	var ids []string
	for _, r := range guards.Primary(table, time.Now()) {
		ids = append(ids, "$"+r.Identity.String())
	}
	if !slices.ContainsFunc(ids, func(id string) bool { return !strings.Contains(pinned, id) }) {
		return ""
	}
	if len(ids) == 1 {
		// Tor refuses a list of one beside an onion service.
		ids = append(ids, ids[0])
	}
	return strings.Join(ids, ",")
}

// pin keeps tor's EntryNodes on our guards.
func (m *Manager) pin(ctx context.Context, conn *control.Conn, s *settings) error {
	m.mu.Lock()
	pinned, network := m.guardsToPin(s.note.Pinned), m.network
	if pinned != "" {
		s.note.Pinned = pinned
	}
	m.pinned = s.note.Pinned
	m.unlock()
	if pinned == "" {
		return nil
	}
	if err := s.write(ctx, conn); err != nil {
		return fmt.Errorf("pointing tor at our guards: %w", err)
	}
	// Tor takes guards only from its own sample, and adds none to a full one.
	sample, err := conn.GetInfo(ctx, "entry-guards")
	if err != nil {
		return err
	}
	full := strings.Count(sample, "$") >= int(network.Consensus().Params.Get("guard-min-filtered-sample-size", 20, 1, 1<<30))
	if full && slices.ContainsFunc(strings.Split(pinned, ","), func(id string) bool { return !strings.Contains(sample, id) }) {
		_, err = conn.Do(ctx, "DROPGUARDS")
	}
	return err
}

package proxy

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A voice is a proxy's standard error. It says in one form what the command, the
// library and tor have to say. It is safe for concurrent use.
type voice struct {
	verbose bool
	// json, if set, writes each line as an object.
	json *slog.Logger

	mu      sync.Mutex
	out     io.Writer
	started bool     // from then on, lines bear the time
	torSaid []string // its last warnings

	// The start's progress.
	phase    string
	since    time.Time     // when that phase began
	patience time.Duration // how long after that the next reminder is due
}

func newVoice(out io.Writer, format LogFormat, verbose bool) *voice {
	v := &voice{out: out, verbose: verbose}
	if format == JSON {
		v.json = slog.New(slog.NewJSONHandler(out, &slog.HandlerOptions{Level: slog.LevelDebug}))
	}
	return v
}

// Write takes the command's warnings, one whole warning at a time.
func (v *voice) Write(p []byte) (int, error) {
	if v.json != nil {
		v.say(slog.LevelWarn, strings.TrimSpace(strings.TrimPrefix(string(p), cli.WarningPrefix)))
		return len(p), nil
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	return v.out.Write(p)
}

// say writes one line. The fields are for JSON alone, so the text must do without them.
func (v *voice) say(level slog.Level, text string, fields ...slog.Attr) {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.sayLocked(level, text, fields...)
}

func (v *voice) sayLocked(level slog.Level, text string, fields ...slog.Attr) {
	if v.json != nil {
		v.json.LogAttrs(context.Background(), level, text, fields...)
		return
	}
	if level >= slog.LevelWarn {
		text = "warning: " + text
	}
	if v.started {
		text = time.Now().Format(time.DateTime) + " " + text
	}
	fmt.Fprintln(v.out, "waterfill:", render.Escaped(text))
}

// An event marks the lines of JSON that a program may wait for.
type event string

const (
	eventReady      event = "ready"
	eventOutage     event = "outage"
	eventOutageOver event = "outage_over"
	eventFailed     event = "failed"
)

func (e event) field() slog.Attr { return slog.String("event", string(e)) }

const firstReminder, rarestReminder = 5 * time.Second, 10 * time.Minute

// progress tells of each step of the start, and while there is none, of what holds it up.
func (v *voice) progress(s circuit.Status) {
	v.mu.Lock()
	defer v.mu.Unlock()
	if v.since.IsZero() || s.Tor.Phase != "" && s.Tor.Phase != v.phase {
		if v.phase, v.since, v.patience = s.Tor.Phase, time.Now(), firstReminder; v.phase != "" {
			v.sayLocked(slog.LevelInfo, fmt.Sprintf("tor is at %d%%: %s", s.Tor.Bootstrap, v.phase))
		}
	}
	if waited := time.Since(v.since); !s.Ready && waited >= v.patience {
		v.patience += min(2*v.patience, rarestReminder)
		v.sayLocked(slog.LevelWarn, fmt.Sprintf("still waiting after %v: %s", waited.Round(time.Second), s.Waiting))
	}
}

func (v *voice) endStart() {
	v.mu.Lock()
	defer v.mu.Unlock()
	v.started = true
}

// torLog returns a writer for whole lines of tor's log.
func (v *voice) torLog() io.Writer { return torLog{v} }

type torLog struct{ *voice }

// bootstrapTalk is what progress says better, and without naming relays.
var bootstrapTalk = []string{"Bootstrapped ", "Problem bootstrapping", " connections have failed:", " connections died in state"}

func (t torLog) Write(line []byte) (int, error) {
	text, serious := torproc.ParseLog(strings.TrimSuffix(string(line), "\n"))
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case !t.verbose && (!serious || slices.ContainsFunc(bootstrapTalk, func(s string) bool { return strings.Contains(text, s) })):
	case !serious:
		t.sayLocked(slog.LevelInfo, "tor: "+text)
	case t.started || !slices.Contains(t.torSaid, text): // a first start runs tor twice
		t.torSaid = append(t.torSaid[max(0, len(t.torSaid)-63):], text)
		t.sayLocked(slog.LevelWarn, "tor: "+text)
	}
	return len(line), nil
}

// unsaid returns err without the lines of tor's log that it quotes and that have been shown.
func (v *voice) unsaid(err error) error {
	head, quoted, ok := strings.Cut(err.Error(), torproc.LogSays)
	if !ok {
		return err
	}
	v.mu.Lock()
	defer v.mu.Unlock()
	if lines := slices.DeleteFunc(strings.Split(quoted, "\n\t"), func(line string) bool { return slices.Contains(v.torSaid, line) }); len(lines) > 0 {
		return errors.New(head + torproc.LogSays + strings.Join(lines, "\n\t"))
	}
	return errors.New(head + "; its warnings are above")
}

func (v *voice) logger() *slog.Logger { return slog.New(voiceHandler{voice: v}) }

// A voiceHandler writes a record as "message: error (key=value, …)".
type voiceHandler struct {
	*voice
	attrs []slog.Attr
}

func (h voiceHandler) Enabled(_ context.Context, level slog.Level) bool {
	return h.verbose || level >= slog.LevelInfo
}

func (h voiceHandler) Handle(_ context.Context, r slog.Record) error {
	text, final := r.Message, false
	var details []string
	r.AddAttrs(h.attrs...)
	r.Attrs(func(a slog.Attr) bool {
		switch a.Key {
		case "final":
			final = true // the command ends with this error
		case "error", "reason":
			text += ": " + a.Value.String()
		default:
			details = append(details, a.String())
		}
		return true
	})
	if len(details) > 0 {
		text += " (" + strings.Join(details, ", ") + ")"
	}
	if !final {
		h.say(r.Level, text)
	}
	return nil
}

func (h voiceHandler) WithAttrs(attrs []slog.Attr) slog.Handler {
	return voiceHandler{h.voice, slices.Concat(h.attrs, attrs)}
}

// WithGroup keeps the keys as they are: the library has no groups.
func (h voiceHandler) WithGroup(string) slog.Handler { return h }

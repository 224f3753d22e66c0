package torproc

import (
	"bytes"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/internal/backlog"
)

const (
	keptLines   = 200
	quotedLines = 8
)

// routineWarnings are printed at every start of some tors, and explain no failure.
var routineWarnings = []string{"You have used DirAuthority", "TestingTorNetwork is set", "you disabled SafeLogging", "running Tor as root"}

// A logTail keeps the end of tor's log.
type logTail struct {
	copy   io.Writer
	copies backlog.Queue // a copy that is slow or stuck must not stall tor

	mu      sync.Mutex
	partial []byte
	lines   []string
}

func (l *logTail) Write(b []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.partial = append(l.partial, b...)
	for {
		line, rest, whole := bytes.Cut(l.partial, []byte("\n"))
		if !whole {
			return len(b), nil
		}
		l.partial = rest
		l.add(strings.TrimSuffix(string(line), "\r"))
	}
}

func (l *logTail) add(line string) {
	if l.copy != nil {
		l.copies.Put(func(dropped int) {
			if dropped > 0 {
				fmt.Fprintf(l.copy, "[warn] %d lines of tor's log were dropped, as they were not read in time\n", dropped)
			}
			_, _ = io.WriteString(l.copy, line+"\n") // there is nobody to tell
		})
	}
	if len(l.lines) == keptLines {
		l.lines = slices.Delete(l.lines, 0, 1)
	}
	l.lines = append(l.lines, line)
}

func (l *logTail) String() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return strings.Join(l.lines, "\n")
}

// explanation returns a suffix for an error: the last warnings and errors,
// or the last lines if there are none.
func (l *logTail) explanation() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	var lines, warnings []string
	for _, line := range l.lines {
		text, serious := ParseLog(line)
		lines = append(lines, text)
		if serious && !slices.ContainsFunc(routineWarnings, func(w string) bool { return strings.Contains(text, w) }) {
			warnings = append(warnings, text)
		}
	}
	if len(warnings) > 0 {
		lines = warnings
	}
	if len(lines) == 0 {
		return ""
	}
	quoted := strings.Join(lines[max(0, len(lines)-quotedLines):], "\n\t")
	// Tor takes the mark for the start of an option's name, and prints it unseen.
	for _, mark := range []string{"\uFEFF", "\xFF\xFE", "\xFE\xFF"} {
		if strings.Contains(quoted, "Unknown option '"+mark) {
			return ": the torrc, or a file that it includes, has a byte-order mark; save it as plain UTF-8, without one"
		}
	}
	return LogSays + quoted
}

// LogSays comes in an error before the lines that it quotes, each after a newline and a tab.
const LogSays = "; its log says:\n\t"

// ParseLog returns a line of tor's log without its time and level, and whether that
// is a warning or an error.
func ParseLog(line string) (text string, serious bool) {
	head, text, ok := strings.Cut(line, "] ")
	if !ok {
		return line, false
	}
	return text, strings.HasSuffix(head, "[warn") || strings.HasSuffix(head, "[err")
}

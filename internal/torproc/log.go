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

// A logTail keeps the end of tor's log, and what the log says about start-up.
type logTail struct {
	copy   io.Writer
	copies backlog.Queue // a copy that is slow or stuck must not stall tor

	mu      sync.Mutex
	partial []byte
	lines   []string
	socks   string
	started bool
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
	if _, addr, ok := strings.Cut(line, "Opened Socks listener connection (ready) on "); ok && l.socks == "" {
		l.socks = addr
	}
	if strings.Contains(line, "Opened Control listener") {
		l.started = true
	}
	if len(l.lines) == keptLines {
		l.lines = slices.Delete(l.lines, 0, 1)
	}
	l.lines = append(l.lines, line)
}

// running reports whether the log has been read as far as the control
// listener, which tor opens after its SOCKS listeners.
func (l *logTail) running() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.started
}

func (l *logTail) socksAddr() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.socks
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
	lines := slices.DeleteFunc(slices.Clone(l.lines), func(line string) bool {
		has := func(text string) bool { return strings.Contains(line, text) }
		return !has("[warn]") && !has("[err]") || slices.ContainsFunc(routineWarnings, has)
	})
	if len(lines) == 0 {
		lines = l.lines
	}
	if len(lines) == 0 {
		return ""
	}
	return "; its log says:\n\t" + strings.Join(lines[max(0, len(lines)-quotedLines):], "\n\t")
}

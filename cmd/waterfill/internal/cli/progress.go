package cli

import (
	"io"
	"os"
	"sync"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

// quietTime is how long work may take before it deserves a progress bar.
const quietTime = 700 * time.Millisecond

// A Progress draws a bar on standard error, if that is a terminal and the
// work is slow. It is safe for concurrent use.
type Progress struct {
	label    string
	total    int64
	showFrom time.Time

	mu   sync.Mutex
	out  io.Writer // nil if nothing is to be drawn
	done int64
	bar  *progressbar.ProgressBar // nil until it is first drawn
}

// NewProgress starts to count up to total. If that is not positive, the bar
// shows only that work goes on.
func NewProgress(cmd *cobra.Command, label string, total int64) *Progress {
	p := &Progress{label: label, total: total, showFrom: time.Now().Add(quietTime)}
	if total <= 0 {
		p.total = -1
	}
	if IsTerminal(cmd.ErrOrStderr()) {
		p.out = cmd.ErrOrStderr()
	}
	return p
}

// IsTerminal reports whether a reader or a writer is one.
func IsTerminal(stream any) bool {
	f, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Add counts n more units as done.
func (p *Progress) Add(n int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done += n
	p.draw()
}

// Set counts n units in all as done.
func (p *Progress) Set(n int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.done = n
	p.draw()
}

func (p *Progress) draw() {
	if p.out == nil || time.Now().Before(p.showFrom) {
		return
	}
	if p.bar == nil {
		p.bar = progressbar.NewOptions64(p.total,
			progressbar.OptionSetWriter(p.out),
			progressbar.OptionSetDescription(p.label),
			progressbar.OptionThrottle(100*time.Millisecond),
			progressbar.OptionSetSpinnerChangeInterval(0), // or it starts a goroutine
			progressbar.OptionClearOnFinish())
	}
	done := p.done
	if p.total > 0 {
		done = min(done, p.total)
	}
	_ = p.bar.Set64(done) // a broken terminal is no reason to stop the work
}

// Close erases the bar. Later calls do nothing.
func (p *Progress) Close() {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.bar != nil {
		_ = p.bar.Clear()
	}
	p.out, p.bar = nil, nil
}

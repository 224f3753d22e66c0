package simulate

import (
	"bufio"
	"fmt"
	"io"
	"strconv"

	"github.com/waterfill/waterfill/sim"
)

// A ClientLog writes a row of CSV for each client. No cell needs quoting, since
// the only text is the name of a built-in scheme.
type ClientLog struct {
	w       *bufio.Writer
	schemes []sim.Scheme
	begun   bool
}

// NewClientLog returns a log that writes nothing before its first row. Call
// [ClientLog.Flush] at the end.
func NewClientLog(w io.Writer, schemes []sim.Scheme) *ClientLog {
	return &ClientLog{w: bufio.NewWriter(w), schemes: schemes}
}

// Write adds a client's row.
func (l *ClientLog) Write(c sim.Client) error {
	if !l.begun {
		l.begun = true
		fmt.Fprintln(l.w, "scheme,client,compromised,first_compromise_days,days,streams,compromised_streams,failed_streams,hostile_guard,guards_used")
	}
	first := ""
	if c.CompromisedStreams > 0 {
		first = strconv.FormatFloat(days(c.FirstCompromise), 'g', 9, 64)
	}
	_, err := fmt.Fprintf(l.w, "%s,%d,%t,%s,%.9g,%d,%d,%d,%t,%d\n", l.schemes[c.Scheme].Name, c.Number, c.CompromisedStreams > 0, first,
		days(c.Followed), c.Streams, c.CompromisedStreams, c.FailedStreams, c.HostileGuard, c.GuardsUsed)
	return err
}

// Flush writes the rows that are still buffered.
func (l *ClientLog) Flush() error { return l.w.Flush() }

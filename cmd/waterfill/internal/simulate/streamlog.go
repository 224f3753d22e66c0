package simulate

import (
	"bufio"
	"io"
	"strconv"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/sim"
)

// A Format is one of TorPS's tab-separated forms of output.
type Format string

// The formats, by TorPS's names.
const (
	Normal     Format = "normal"
	NetworkAdv Format = "network-adv"
	RelayAdv   Format = "relay-adv"
)

var headers = map[Format]string{
	Normal:     "Sample\tTimestamp\tGuard IP\tMiddle IP\tExit IP\tDestination IP\n",
	NetworkAdv: "Sample\tTimestamp\tGuard ip\tExit IP\tDestination IP\n", // "ip" as in TorPS
	RelayAdv:   "Sample\tTimestamp\tCompromise Code\n",
}

// Valid reports whether f is one of the formats.
func (f Format) Valid() bool { return headers[f] != "" }

// A Log writes a row for each stream.
type Log struct {
	w      *bufio.Writer
	format Format
}

// NewLog starts a log with the format's header. Call [Log.Flush] at the end.
func NewLog(w io.Writer, format Format) *Log {
	l := &Log{bufio.NewWriterSize(w, 1<<16), format}
	_, _ = l.w.WriteString(headers[format]) // the buffer is empty and far larger
	return l
}

// Write adds a stream's row.
func (l *Log) Write(s sim.Stream) error {
	row := strconv.AppendInt(l.w.AvailableBuffer(), int64(s.Client), 10)
	row = append(strconv.AppendInt(append(row, '\t'), s.Time.Unix(), 10), '\t')
	if l.format == RelayAdv {
		code := byte('0')
		if s.HostileGuard {
			code++
		}
		if s.HostileExit {
			code += 2
		}
		row = append(row, code)
	} else {
		row = appendHop(row, s.Guard)
		if l.format == Normal {
			row = appendHop(row, s.Middle)
		}
		if row = appendHop(row, s.Exit); s.Visit.Port == 0 {
			row = append(row, '0')
		} else {
			row = s.Visit.Addr.AppendTo(row)
		}
	}
	_, err := l.w.Write(append(row, '\n'))
	return err
}

func appendHop(row []byte, r *selector.Relay) []byte {
	return append(r.Addr.Addr().AppendTo(row), '\t')
}

// Flush writes the rows that are still buffered.
func (l *Log) Flush() error { return l.w.Flush() }

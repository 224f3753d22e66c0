package control

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
)

// Size caps. The largest honest reply, every microdescriptor of the public
// network, is tens of megabytes.
const (
	maxLine  = 4 << 20
	maxReply = 256 << 20
	// lineCost is charged for each line, so that empty ones fill the cap too.
	lineCost = 64
)

// A Code is the status of a reply.
type Code int

// The codes that callers tell apart.
const (
	CodeOK           Code = 250
	CodeFiltered     Code = 510
	CodeBadAuth      Code = 515
	CodeInternal     Code = 551
	CodeUnknown      Code = 552 // no such key, relay, circuit or stream
	CodeInvalidState Code = 555
	CodeEvent        Code = 650
)

// A Line is one line of a reply, without its code.
type Line struct {
	Text string
	// Data is the block that follows the line, with LF line ends; nil if none does.
	Data []byte
}

// A Reply is the answer to a command, or an event. It has at least one line.
type Reply struct {
	Code  Code
	Lines []Line
}

// An Error is tor's refusal of a command.
type Error struct {
	Code Code
	Text string
}

func (e *Error) Error() string { return fmt.Sprintf("tor answered %d %s", e.Code, e.Text) }

// Refused reports whether err is tor's refusal with the given code.
func Refused(err error, code Code) bool {
	e, ok := errors.AsType[*Error](err)
	return ok && e.Code == code
}

// Err returns an *Error unless the reply reports success.
func (r Reply) Err() error {
	if r.Code/100 == 2 {
		return nil
	}
	return &Error{r.Code, r.Lines[len(r.Lines)-1].Text}
}

// ErrProtocol marks input that is not the control protocol. Such errors never
// quote the input, which may name a destination.
var ErrProtocol = errors.New("control protocol violation")

// A Reader splits a byte stream into replies.
type Reader struct {
	in   *bufio.Reader
	line []byte
}

// NewReader returns a Reader that reads from r.
func NewReader(r io.Reader) *Reader { return &Reader{in: bufio.NewReaderSize(r, 32<<10)} }

// Read returns the next reply or event. It returns io.EOF between replies, and
// io.ErrUnexpectedEOF within one.
func (r *Reader) Read() (Reply, error) {
	if _, err := r.in.Peek(1); err != nil {
		return Reply{}, err
	}
	var reply Reply
	for room := maxReply; ; {
		text, err := r.readLine(&room)
		if err != nil {
			return Reply{}, err
		}
		code, ok := parseCode(text)
		if !ok {
			return Reply{}, fmt.Errorf("%w: a line has no status code", ErrProtocol)
		}
		// An error may follow good lines, but events and answers never mix.
		if reply.Lines != nil && (code == CodeEvent) != (reply.Code == CodeEvent) {
			return Reply{}, fmt.Errorf("%w: status %d inside a reply of status %d", ErrProtocol, code, reply.Code)
		}
		kind, line := text[3], Line{Text: string(text[4:])}
		if kind == '+' {
			if line.Data, err = r.readBlock(&room); err != nil {
				return Reply{}, err
			}
		}
		reply.Code, reply.Lines = code, append(reply.Lines, line)
		if kind == ' ' {
			return reply, nil
		}
	}
}

func parseCode(line []byte) (Code, bool) {
	if len(line) < 4 || line[3] != ' ' && line[3] != '-' && line[3] != '+' {
		return 0, false
	}
	var code Code
	for _, c := range line[:3] {
		if c < '0' || c > '9' {
			return 0, false
		}
		code = code*10 + Code(c-'0')
	}
	return code, true
}

func (r *Reader) readBlock(room *int) ([]byte, error) {
	data := []byte{}
	for {
		line, err := r.readLine(room)
		if err != nil {
			return nil, err
		}
		if string(line) == "." {
			return data, nil
		}
		*room += lineCost - 1 // a block keeps only the bytes
		if len(data)+len(line) >= cap(data) {
			data = slices.Grow(data, len(data)+len(line)+1) // append's small steps would leave five consensuses of garbage
		}
		data = append(append(data, bytes.TrimPrefix(line, []byte("."))...), '\n')
	}
}

// readLine returns a line that is valid until the next call. Only CRLF ends
// it: tor copies host names into events unescaped, and a bare LF in one must
// not start a line of the application's choosing.
func (r *Reader) readLine(room *int) ([]byte, error) {
	r.line = r.line[:0]
	for {
		part, err := r.in.ReadSlice('\n')
		r.line = append(r.line, part...)
		switch {
		case len(r.line) > maxLine:
			return nil, fmt.Errorf("%w: a line is longer than %d bytes", ErrProtocol, maxLine)
		case errors.Is(err, io.EOF):
			return nil, io.ErrUnexpectedEOF
		case err != nil && !errors.Is(err, bufio.ErrBufferFull):
			return nil, err
		}
		if line, ok := bytes.CutSuffix(r.line, []byte("\r\n")); ok && !endsInHostName(line) {
			if *room -= len(line) + lineCost; *room < 0 {
				return nil, fmt.Errorf("%w: a reply is longer than %d bytes", ErrProtocol, maxReply)
			}
			return line, nil
		}
	}
}

// endsInHostName reports whether a line is the start of a STREAM event whose
// host name holds CRLF. Tor reports even the names that it rejects, so any SOCKS
// client can cause one. A whole event ends with ISO_FIELDS, and a name is short.
func endsInHostName(line []byte) bool {
	const longestStart = 80 + 256
	return bytes.HasPrefix(line, []byte("650 STREAM ")) && len(line) < longestStart && !bytes.Contains(line, []byte(" ISO_FIELDS="))
}

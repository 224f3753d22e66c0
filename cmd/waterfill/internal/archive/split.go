package archive

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"time"
)

// A kind is a type of document.
type kind uint8

const (
	unknown kind = iota
	status       // a consensus or a vote
	microdescriptor
	serverDescriptor
	certificate
)

// keywords gives the one with which each kind begins, and with which its last part does.
var keywords = [...]struct{ name, first, last string }{
	status:           {"consensus", "network-status-version", "directory-signature"},
	microdescriptor:  {"microdescriptor", "onion-key", ""},
	serverDescriptor: {"server descriptor", "router", "router-signature"},
	certificate:      {"certificate", "dir-key-certificate-version", "dir-key-certification"},
}

// maxPreamble is how far into a file its first document must begin.
const maxPreamble = 64 << 10

// A piece is one document of a file that may hold many.
type piece struct {
	kind   kind
	line   int    // of the file, on which text begins
	text   []byte // valid until the next piece
	last   bool   // nothing follows it in the file
	mended bool   // text is not as in the file
}

// split cuts text into documents, holding one at a time. It only finds where
// they begin, and leaves every judgement to the parser. So a consensus comes
// with whatever surrounds it, and text without any document as one unknown piece.
func (s *splitter) split(r *bufio.Reader, limit int64, emit func(piece) error) error {
	*s = splitter{current: piece{line: 1, text: s.current.text[:0]}, emit: emit}
	for n, midLine := 1, false; ; {
		if !midLine && s.current.kind == status && !s.closing {
			n += s.takeEntries(r)
		}
		fragment, err := r.ReadSlice('\n')
		if !midLine && len(fragment) > 0 {
			fragment = s.unglue(fragment)
			if err := s.beginLine(fragment, n); err != nil {
				return err
			}
		}
		s.current.text = append(s.current.text, fragment...)
		if midLine = errors.Is(err, bufio.ErrBufferFull); !midLine {
			n++
		}
		switch length := int64(len(s.current.text)); {
		case length > limit:
			return fmt.Errorf("the document at line %d is larger than the limit of %s", s.current.line, size(limit))
		case !s.found && (err == io.EOF || length > maxPreamble):
			return emit(s.current)
		case err == io.EOF:
			s.current.last = true
			return s.flush(n)
		case err != nil && !midLine:
			return err
		}
	}
}

// A splitter keeps its buffer from one file to the next.
type splitter struct {
	emit    func(piece) error
	current piece
	closing bool // current has reached its last part
	replied bool // a control reply's data ended within current
	found   bool // a document has begun
}

// takeEntries is a short cut past the lines at hand that cannot begin or end
// anything inside a consensus. It returns their number.
func (s *splitter) takeEntries(r *bufio.Reader) (lines int) {
	buffered, _ := r.Peek(r.Buffered())
	rest := buffered
	for len(rest) > 0 && rest[0] >= 'a' && rest[0] <= 'z' && rest[0] != 'd' && rest[0] != 'n' {
		end := bytes.IndexByte(rest, '\n')
		if end < 0 {
			break
		}
		rest = rest[end+1:]
		lines++
	}
	taken := buffered[:len(buffered)-len(rest)]
	s.current.text = append(s.current.text, taken...)
	_, _ = r.Discard(len(taken)) // they are in its buffer
	return lines
}

// unglue deals with a line at which cat has joined two files: the first may lack
// its final newline, and the second may begin with a byte-order mark. It gives
// the current piece its part, and returns the rest.
func (s *splitter) unglue(line []byte) []byte {
	at := 0
	switch {
	case s.current.kind == unknown:
	case bytes.HasPrefix(line, []byte("-----END ")):
		const dashes = "-----"
		if i := bytes.Index(line[len(dashes):], []byte(dashes)); i >= 0 {
			at = i + 2*len(dashes)
		}
	case s.current.kind == microdescriptor:
		// That ends in a plain line, and the next file is likely to hold more of them.
		at = max(0, bytes.Index(line, []byte("@last-listed ")), bytes.Index(line, []byte("@type ")))
		if whole := bytes.TrimRight(line, "\r\n"); at == 0 && bytes.HasSuffix(whole, []byte("onion-key")) && !bytes.HasPrefix(line, []byte("ntor-")) {
			at = len(whole) - len("onion-key")
		}
	}
	rest := bytes.TrimPrefix(line[at:], []byte(byteOrderMark))
	if len(rest) == 0 || rest[0] != '@' && kindOf(keyword(rest)) == unknown {
		return line
	}
	if at > 0 {
		s.current.text = append(append(s.current.text, bytes.TrimSuffix(line[:at], []byte(byteOrderMark))...), '\n')
	}
	return rest
}

// beginLine decides whether line n belongs to the current piece.
func (s *splitter) beginLine(line []byte, n int) error {
	word := keyword(line)
	now := s.current.kind
	if now != unknown && string(word) == keywords[now].last {
		s.closing = true
	}
	if s.ends(line) {
		return s.flush(n)
	}
	s.replied = s.replied || string(word) == "."
	next := kindOf(word)
	// Votes hold certificates, and server descriptors an onion-key.
	inside := !s.closing && (now == status && next != status || now == serverDescriptor && next == microdescriptor)
	if next == unknown || inside {
		return nil
	}
	if now != unknown || next != status {
		if err := s.flush(n); err != nil {
			return err
		}
	}
	s.current.kind, s.found = next, true
	return nil
}

// ends reports whether line is an annotation or the framing of a control
// reply, and so past the current document. A consensus keeps the end of its
// reply, by which the parser knows that it is whole.
func (s *splitter) ends(line []byte) bool {
	switch s.current.kind {
	case unknown:
		return false
	case status:
		// A line of a signature can begin like a reply too, but not after a ".".
		return s.closing && (line[0] == '@' || s.replied && bytes.HasPrefix(line, []byte("250+")))
	}
	return line[0] == '@' || string(keyword(line)) == "."
}

// flush ends the current piece before line n.
func (s *splitter) flush(n int) error {
	done := s.current
	s.current, s.closing, s.replied = piece{line: n, text: done.text[:0]}, false, false
	if done.kind == unknown {
		return nil
	}
	done.text, done.mended = trimLines(done.text)
	return s.emit(done)
}

func keyword(line []byte) []byte {
	for i, b := range line {
		if b <= ' ' {
			return line[:i]
		}
	}
	return line
}

func kindOf(word []byte) kind {
	for k := status; k <= certificate; k++ {
		if string(word) == keywords[k].first {
			return k
		}
	}
	return unknown
}

// A header is what sorting needs to know of a status document.
type header struct {
	validAfter time.Time // zero if it could not be found
	microdesc  bool
	foreign    bool // a vote, or the status of an old protocol
}

// readHeader spares a full parse of the consensuses that may never be used.
func readHeader(text []byte) header {
	var h header
	for line := range bytes.Lines(text[:min(len(text), 2*maxPreamble)]) {
		args := bytes.Fields(line)
		if len(args) < 2 {
			continue
		}
		switch string(args[0]) {
		case "network-status-version":
			h.microdesc = len(args) > 2 && string(args[2]) == "microdesc"
			h.foreign = string(args[1]) != "3"
		case "vote-status":
			h.foreign = h.foreign || string(args[1]) == "vote"
		case "valid-after":
			h.validAfter, _ = time.Parse(time.DateTime, string(bytes.Join(args[1:min(len(args), 3)], []byte(" "))))
			return h
		}
	}
	return h
}

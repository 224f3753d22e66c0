// Package doctext undoes what shells, editors and the control port do to a
// directory document, so that its digests and signatures match again.
package doctext

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"unicode/utf16"
	"unicode/utf8"
)

// ErrTruncated says that a document ends before it is complete.
var ErrTruncated = errors.New("the document is cut off")

// Normalize returns b as tor wrote it: without a byte-order mark, UTF-16, CRLF
// or the framing of a GETINFO reply, and with a final newline. Every line keeps
// its number, since framing lines become the annotation "@". It never changes
// b, and returns b itself if there is nothing to undo. With an error comes the
// text before the fault.
func Normalize(b []byte) ([]byte, error) {
	if order := utf16Order(b); order != nil {
		odd := len(b)%2 != 0
		if b = fromUTF16(b, order); odd {
			return b, fmt.Errorf("%w in the middle of a UTF-16 character", ErrTruncated)
		}
	}
	b = bytes.TrimPrefix(b, []byte("\uFEFF"))
	if bytes.IndexByte(b, '\r') >= 0 {
		if b = fromCRLF(b); endsLinesInCR(b) {
			return nil, errors.New("the lines end in a bare carriage return (CR); convert them to LF")
		}
	}
	if len(b) > 0 && b[len(b)-1] != '\n' {
		b = append(b[:len(b):len(b)], '\n')
	}
	if isReplyLine(bytes.TrimLeft(b, "\n")) {
		return fromReply(b)
	}
	return b, nil
}

// utf16Order returns nil unless b is UTF-16. Documents begin in ASCII, so the
// zero bytes give it away even without a byte-order mark.
func utf16Order(b []byte) binary.ByteOrder {
	switch {
	case len(b) < 2:
		return nil
	case b[0] == 0xFF && b[1] == 0xFE:
		return binary.LittleEndian
	case b[0] == 0xFE && b[1] == 0xFF:
		return binary.BigEndian
	case len(b) < 4:
		return nil
	case b[0] != 0 && b[1] == 0 && b[2] != 0 && b[3] == 0:
		return binary.LittleEndian
	case b[0] == 0 && b[1] != 0 && b[2] == 0 && b[3] != 0:
		return binary.BigEndian
	}
	return nil
}

func fromUTF16(b []byte, order binary.ByteOrder) []byte {
	out := make([]byte, 0, len(b)/2+1)
	for ; len(b) >= 2; b = b[2:] {
		r := rune(order.Uint16(b))
		if utf16.IsSurrogate(r) && len(b) >= 4 {
			if pair := utf16.DecodeRune(r, rune(order.Uint16(b[2:]))); pair != utf8.RuneError {
				r, b = pair, b[2:]
			}
		}
		out = utf8.AppendRune(out, r)
	}
	return out
}

// fromCRLF drops the carriage returns that end lines. An operator's free text
// may itself end in one, which is then signed; so such a line loses only as
// many as the line before it did.
func fromCRLF(b []byte) []byte {
	out := make([]byte, 0, len(b)+1)
	dropped := 0
	for line := range bytes.Lines(b) {
		line = bytes.TrimSuffix(line, []byte("\n"))
		n := len(line) - len(bytes.TrimRight(line, "\r"))
		if bytes.HasPrefix(line, []byte("contact ")) || bytes.HasPrefix(line, []byte("platform ")) {
			n = min(n, dropped)
		}
		out = append(append(out, line[:len(line)-n]...), '\n')
		dropped = n
	}
	return out
}

// endsLinesInCR reports whether b is several lines of text that no LF separates.
func endsLinesInCR(b []byte) bool {
	first, _, found := bytes.Cut(b, []byte("\r"))
	return found && bytes.IndexByte(b, '\n') == len(b)-1 &&
		!bytes.ContainsFunc(first, func(r rune) bool { return r < ' ' || r > '~' })
}

// isReplyLine reports whether b begins with a control-port status code.
func isReplyLine(b []byte) bool {
	digit := func(c byte) bool { return '0' <= c && c <= '9' }
	return len(b) > 3 && (b[0] == '2' || b[0] == '5' || b[0] == '6') && digit(b[1]) && digit(b[2]) &&
		(b[3] == ' ' || b[3] == '-' || b[3] == '+')
}

// fromReply extracts the data blocks of a saved control session.
func fromReply(b []byte) ([]byte, error) {
	out := make([]byte, 0, len(b))
	inBlock := false
	for line := range bytes.Lines(b) {
		switch {
		case inBlock && string(line) == ".\n":
			inBlock = false
		case inBlock:
			out = append(out, bytes.TrimPrefix(line, []byte("."))...)
			continue
		case !isReplyLine(line):
			out = append(out, line...)
			continue
		case line[0] == '5':
			return append(out, "@\n"...), fmt.Errorf("not a document but a refusal from tor: %.80q", line[:len(line)-1])
		default:
			inBlock = line[3] == '+'
		}
		out = append(out, "@\n"...)
	}
	if inBlock {
		return out, fmt.Errorf(`%w: the GETINFO reply lacks its closing "."`, ErrTruncated)
	}
	return out, nil
}

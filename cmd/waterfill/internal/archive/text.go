package archive

import (
	"bufio"
	"bytes"

	"golang.org/x/text/encoding/unicode"
)

const byteOrderMark = "\ufeff"

// decodeText returns r in UTF-8, without a byte-order mark, and with no line that
// ends in a bare carriage return if its first lines all do. That is r itself
// unless more than the mark had to change.
func decodeText(r *bufio.Reader) (*bufio.Reader, error) {
	head, err := peek(r)
	if err != nil {
		return nil, err
	}
	ascii := func(b byte) bool { return b >= ' ' && b <= '~' }
	wide := func(low, high int) bool {
		return len(head) >= 4 && ascii(head[low]) && head[high] == 0 && ascii(head[low+2]) && head[high+2] == 0
	}
	narrow := func(order unicode.Endianness) *bufio.Reader {
		return bufio.NewReaderSize(unicode.UTF16(order, unicode.UseBOM).NewDecoder().Reader(r), r.Size())
	}
	text := r
	switch {
	case magic("\xff\xfe")(head) || wide(0, 1):
		text = narrow(unicode.LittleEndian)
	case magic("\xfe\xff")(head) || wide(1, 0):
		text = narrow(unicode.BigEndian)
	case magic(byteOrderMark)(head):
		_, _ = r.Discard(len(byteOrderMark)) // it has been peeked at
	}
	head, err = peekAt(text, 4096)
	if err != nil || !endsLinesInCR(head) {
		return text, err
	}
	return bufio.NewReaderSize(readerFunc(func(p []byte) (int, error) {
		n, err := text.Read(p)
		for i, b := range p[:n] {
			if b == '\r' {
				p[i] = '\n'
			}
		}
		return n, err
	}), r.Size()), nil
}

func endsLinesInCR(head []byte) bool {
	head = bytes.TrimRight(head, "\r\n")
	return bytes.IndexByte(head, '\r') >= 0 && !bytes.ContainsFunc(head, func(c rune) bool { return c < ' ' && c != '\r' && c != '\t' })
}

// trimLines undoes, in place, the blanks that a terminal or a mailer puts at the
// ends of lines. Tor writes none on a document's first line, but on some others,
// so where all lines have the first one's, only those go.
func trimLines(text []byte) (_ []byte, changed bool) {
	cut := func(line []byte) (words, blanks, end []byte) {
		body := bytes.TrimRight(line, "\r\n")
		words = bytes.TrimRight(body, " \t")
		return words, body[len(words):], line[len(body):]
	}
	var added []byte
	for line := range bytes.Lines(text) {
		if words, blanks, _ := cut(line); len(words) > 0 {
			added = bytes.Clone(blanks)
			break
		}
	}
	if len(added) == 0 {
		return text, false
	}
	everywhere := true
	for line := range bytes.Lines(text) {
		words, blanks, _ := cut(line)
		everywhere = everywhere && (len(words) == 0 || bytes.HasSuffix(blanks, added))
	}
	out := text[:0]
	for line := range bytes.Lines(text) {
		words, blanks, end := cut(line)
		if out = append(out, words...); everywhere {
			out = append(out, bytes.TrimSuffix(blanks, added)...)
		}
		out = append(out, end...)
	}
	return out, true
}

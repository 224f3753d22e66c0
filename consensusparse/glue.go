package consensusparse

import (
	"bytes"
	"errors"
)

// When a newline is lost, an r line hides among the surplus arguments of the
// line before. Skipping those, as the format demands, would drop a relay and
// could give its flags to its neighbour.

var errGlued = errors.New(`two entries are glued together: an "r" line begins in the middle of this one`)

const shortestRLine = len("r n AAAAAAAAAAAAAAAAAAAAAAAAAAA 2038-01-01 00:00:00")

// checkGlue fails if an r line begins anywhere in b.
func checkGlue(b []byte) error {
	if len(b) >= shortestRLine && holdsRLine(b) {
		return errGlued
	}
	return nil
}

func holdsRLine(b []byte) bool {
	var digest Fingerprint
	for len(b) >= shortestRLine {
		var word []byte
		if word, b = cutWord(b); !bytes.HasSuffix(word, []byte("r")) {
			continue
		}
		nickname, rest := cutWord(b)
		if word, rest = cutWord(rest); !isNickname(nickname) || !decodeBase64(digest[:], word) {
			continue
		}
		if word, afterDigest := cutWord(rest); decodeBase64(digest[:], word) {
			rest = afterDigest
		}
		if _, _, ok := cutTime(rest); ok {
			return true
		}
	}
	return false
}

// gluedLine returns the number of a line of the current entry that has run
// into the next entry, or 0.
func (p *consensusParser) gluedLine() int {
	n := p.entryLine
	for line := range bytes.Lines(p.text[p.entryStart:p.pos]) {
		if line = skipSpace(line); holdsRLine(bytes.TrimPrefix(bytes.TrimPrefix(line, []byte("opt ")), []byte("r"))) {
			return n
		}
		n++
	}
	return 0
}

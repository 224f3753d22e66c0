package consensusparse

import (
	"bytes"
	"errors"
	"fmt"

	"github.com/waterfill/waterfill/internal/doctext"
)

// The limits. Beyond them a parser fails with [ErrTooLarge]; below them its
// time and memory grow in proportion to the input.
const (
	// MaxConsensusSize bounds a consensus or a file of certificates, in bytes.
	MaxConsensusSize = 256 << 20
	// MaxDescriptorsSize bounds a file of descriptors, in bytes.
	MaxDescriptorsSize = 1 << 30
	// MaxLineLength bounds a line or an object, in bytes. It is above tor's
	// 128 KiB, which a family of 3,200 would exceed.
	MaxLineLength = 1 << 20
	// MaxRelays bounds the entries of a consensus.
	MaxRelays = 500_000
	// MaxDescriptors bounds the descriptors or certificates in one file.
	MaxDescriptors = 2_000_000
)

// Causes of a [ParseError] that a program may want to tell apart, with [errors.Is].
var (
	// ErrTruncated says that a document ends before it is complete.
	ErrTruncated = doctext.ErrTruncated
	// ErrTooLarge says that the input exceeds one of the limits.
	ErrTooLarge = errors.New("too large")
	// ErrWrongDocument says that the input is something other than what was
	// asked for: a vote, say, or a web server's error page.
	ErrWrongDocument = errors.New("wrong kind of document")
)

// A ParseError says where a document is at fault, and why.
type ParseError struct {
	File string // empty if the document came from memory; the caller may set it
	Line int    // from 1; 0 if the fault is not in any one line
	Err  error
}

func (e *ParseError) Error() string {
	switch {
	case e.File != "" && e.Line > 0:
		return fmt.Sprintf("%s: line %d: %v", e.File, e.Line, e.Err)
	case e.File != "":
		return fmt.Sprintf("%s: %v", e.File, e.Err)
	case e.Line > 0:
		return fmt.Sprintf("line %d: %v", e.Line, e.Err)
	}
	return e.Err.Error()
}

func (e *ParseError) Unwrap() error { return e.Err }

// quote renders text from a document so that it can neither flood a log nor
// drive a terminal.
func quote(b []byte) string {
	const most = 60
	if len(b) > most {
		return fmt.Sprintf("%q...", string(b[:most]))
	}
	return fmt.Sprintf("%q", string(b))
}

func malformed(what string, text []byte) error {
	if len(text) == 0 {
		return fmt.Errorf("missing %s", what)
	}
	return fmt.Errorf("malformed %s %s", what, quote(text))
}

func tooManyBytes(limit int) error {
	return fmt.Errorf("%w: the limit is %d MiB", ErrTooLarge, limit>>20)
}

// lookalikes are the things that people hand to the wrong parser, by how they begin.
var lookalikes = []struct{ prefix, name string }{
	{"<", "an HTML page, probably a web server's error message"},
	{"HTTP/", "an HTTP response with its headers"},
	{"network-status-version", "a network-status document"},
	{"network-status-diff-version", "a consensus diff"},
	{"onion-key", "microdescriptors"},
	{"router ", "server descriptors"},
	{"extra-info ", "extra-info documents"},
	{"dir-key-certificate-version", "key certificates"},
	{"r ", `bare entries, as from "GETINFO ns/all"; ask for dir/status-vote/current/consensus-microdesc`},
	{"\x1f\x8b", "gzip data; decompress it first"},
	{"\xfd7zXZ", "xz data; decompress it first"},
	{"\x28\xb5\x2f\xfd", "zstd data; decompress it first"},
	{"BZh", "bzip2 data; decompress it first"},
}

// wrongDocument explains what text, which begins at its first line, is instead of want.
func wrongDocument(want string, text []byte) error {
	line, _, _ := bytes.Cut(bytes.TrimLeft(text, " \t"), []byte("\n"))
	found := quote(line)
	if len(text) == 0 {
		found = "an empty file"
	}
	for _, l := range lookalikes {
		if hasPrefix(line, l.prefix) {
			found = l.name
			break
		}
	}
	return fmt.Errorf("%w: want %s, found %s", ErrWrongDocument, want, found)
}

func isOtherDocument(text []byte) bool {
	for _, l := range lookalikes {
		if hasPrefix(text, l.prefix) {
			return true
		}
	}
	return false
}

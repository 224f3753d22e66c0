package consensusparse

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
)

// A Descriptor is what microdescriptors and server descriptors have in common.
type Descriptor struct {
	Digest             Digest
	NtorKey            [32]byte
	Ed25519            [32]byte // the relay's Ed25519 identity; zero if it has none
	HasNtorKey         bool
	Policy, PolicyIPv6 Policy
	Family             []FamilyMember // descriptors with the same line share one slice
	FamilyIDs          []FamilyID
	Router             *Router // the rest of a server descriptor; nil for a microdescriptor
}

// A FamilyMember is one entry of a family line: an identity, a nickname, or
// (in a server descriptor) both, which must then both match.
type FamilyMember struct {
	Identity Fingerprint // zero if the entry is a nickname
	Nickname string      // as written; tor compares nicknames without regard to case
}

// A FamilyID names a family by its key.
type FamilyID string

// A format describes a file of many small documents.
type format struct {
	name    string // for errors
	keyword string // the first of each document
	limit   int
}

// pieces are the parts of a file, each of whole documents and valid until the next.
type pieces = iter.Seq2[[]byte, error]

func whole(data []byte) pieces { return func(yield func([]byte, error) bool) { yield(data, nil) } }

// parseEach cuts a file into documents, each of which runs from a line that
// begins with f.keyword to the next such line or annotation, and hands them to
// parse, positioned on their first item. Cutting first confines each fault to
// its own document.
func parseEach(file pieces, f format, parse func(*scanner) error) (skipped []*ParseError, err error) {
	c := cutter{format: f, parse: parse}
	for piece, err := range file {
		if err == nil {
			err = c.cut(piece)
		}
		if err != nil {
			return nil, err
		}
	}
	if !c.found && c.stray != nil {
		return nil, c.stray
	}
	return c.skipped, nil
}

// A cutter is the state of [parseEach].
type cutter struct {
	format
	parse func(*scanner) error

	lines, count int
	found        bool        // some document of the format
	stray        *ParseError // about other text before that
	skipped      []*ParseError
}

func (c *cutter) cut(piece []byte) error {
	text, err := normalize(piece, c.limit)
	if err != nil {
		return err
	}
	file := scanner{text: text, lines: c.lines}
	var doc scanner
	for !file.atEnd() {
		start, lines := file.pos, file.lines
		if line := file.readLine(); len(skipSpace(line)) == 0 || line[0] == '@' {
			continue
		}
		if c.count++; c.count > MaxDescriptors {
			return &ParseError{Line: lines + 1, Err: fmt.Errorf("%w: the limit is %d %s", ErrTooLarge, MaxDescriptors, c.name)}
		}
		if !c.found && c.stray == nil && !c.begins(text[start:]) {
			c.stray = &ParseError{Line: lines + 1, Err: wrongDocument(c.name, text[start:])}
			if isOtherDocument(text[start:]) {
				return c.stray
			}
		}
		// No authority writes blank lines at the end; a shell or an editor did.
		end := file.pos
		for !file.atEnd() && text[file.pos] != '@' && !c.begins(text[file.pos:]) {
			if len(skipSpace(file.readLine())) > 0 {
				end = file.pos
			}
		}
		doc = scanner{text: text[start:end], lines: lines, line: lines + 1}
		switch {
		case !c.begins(doc.text):
			err = malformed("text between "+c.name+":", doc.readLine())
		case doc.next():
			c.found, err = true, c.parse(&doc)
		default:
			c.found, err = true, doc.err
		}
		if err != nil {
			c.skipped = append(c.skipped, doc.fail(err))
		}
	}
	c.lines = file.lines
	return nil
}

func (f *format) begins(text []byte) bool {
	return text[0] == f.keyword[0] && hasPrefix(text, f.keyword) && text[len(f.keyword)] <= ' '
}

// items calls read for each remaining item of a document.
func (s *scanner) items(once *seen, read func() error) error {
	for s.next() {
		if err := once.add(s.keyword); err != nil {
			return err
		}
		if err := read(); err != nil {
			return err
		}
	}
	return s.err
}

// A descriptorParser holds what the descriptors of one file share.
type descriptorParser struct {
	strings  arena
	policies memo[Policy]
	policy   policyParser
	families memo[[]FamilyMember]
	members  []FamilyMember // a buffer
}

// summary reads a p, p6 or ipv6-policy line. As in tor, one that makes no
// sense rejects everything.
func (p *descriptorParser) summary(args []byte) Policy {
	policy, _ := p.policies.get(args, p.policy.parse)
	return policy
}

func (d *Descriptor) readNtorKey(args []byte) error {
	if !decodeBase64(d.NtorKey[:], firstWord(args)) {
		return malformed("ntor key", args)
	}
	d.HasNtorKey = d.NtorKey != [32]byte{} // tor takes a key of zeros for none
	return nil
}

func (d *Descriptor) readEd25519(args []byte) error {
	if d.Ed25519 != [32]byte{} {
		return errors.New("a second Ed25519 identity")
	}
	if !decodeBase64(d.Ed25519[:], firstWord(args)) {
		return malformed("Ed25519 identity", args)
	}
	return nil
}

// family reads a family line, without the entries that can match no relay.
// A nickname after an identity counts only in a server descriptor.
func (p *descriptorParser) family(args []byte, server bool) []FamilyMember {
	members, _ := p.families.get(args, func(args []byte) ([]FamilyMember, error) {
		p.members = p.members[:0]
		for word := range words(args) {
			if id, nickname, ok := parseFamilyMember(word, server); ok {
				p.members = append(p.members, FamilyMember{id, p.strings.string(nickname)})
			}
		}
		return append([]FamilyMember(nil), p.members...), nil
	})
	return members
}

func parseFamilyMember(word []byte, server bool) (id Fingerprint, nickname []byte, ok bool) {
	if isNickname(word) {
		return id, word, true
	}
	word = bytes.TrimPrefix(word, []byte("$"))
	n := min(len(word), 2*len(id))
	if !decodeHex(&id, word[:n]) || id == (Fingerprint{}) {
		return id, nil, false
	}
	switch suffix := word[n:]; {
	case len(suffix) == 0:
		return id, nil, true
	case !isNickname(suffix[1:]):
		return id, nil, false
	case server:
		// "=" asks for the Named flag, which tor no longer honours.
		return id, suffix[1:], suffix[0] == '~'
	default:
		return id, nil, suffix[0] == '~' || suffix[0] == '='
	}
}

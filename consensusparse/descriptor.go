package consensusparse

import (
	"bytes"
	"errors"
	"fmt"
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

// parseEach cuts data into documents, each of which runs from a line that
// begins with f.keyword to the next such line or annotation, and hands them to
// parse, positioned on their first item. Cutting first confines each fault to
// its own document.
func parseEach(data []byte, f format, parse func(*scanner) error) (skipped []*ParseError, err error) {
	text, err := normalize(data, f.limit)
	if err != nil {
		return nil, err
	}
	file := scanner{text: text}
	var doc scanner
	var stray *ParseError
	found, count := false, 0
	for !file.atEnd() {
		start, lines := file.pos, file.lines
		if line := file.readLine(); len(skipSpace(line)) == 0 || line[0] == '@' {
			continue
		}
		if count++; count > MaxDescriptors {
			return nil, &ParseError{Line: lines + 1, Err: fmt.Errorf("%w: the limit is %d %s", ErrTooLarge, MaxDescriptors, f.name)}
		}
		if !found && stray == nil && !f.begins(text[start:]) {
			stray = &ParseError{Line: lines + 1, Err: wrongDocument(f.name, text[start:])}
			if isOtherDocument(text[start:]) {
				return nil, stray
			}
		}
		// No authority writes blank lines at the end; a shell or an editor did.
		end := file.pos
		for !file.atEnd() && text[file.pos] != '@' && !f.begins(text[file.pos:]) {
			if len(skipSpace(file.readLine())) > 0 {
				end = file.pos
			}
		}
		doc = scanner{text: text[start:end], lines: lines, line: lines + 1}
		switch {
		case !f.begins(doc.text):
			err = malformed("text between "+f.name+":", doc.readLine())
		case doc.next():
			found, err = true, parse(&doc)
		default:
			found, err = true, doc.err
		}
		if err != nil {
			skipped = append(skipped, doc.fail(err))
		}
	}
	if !found && stray != nil {
		return nil, stray
	}
	return skipped, nil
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

package consensusparse

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"errors"
	"fmt"
)

// ParseConsensus reads a consensus of either flavour and any method. It returns
// the whole network or a [*ParseError], never a part. The document must end in
// a signature, which is how a cut-off file shows, but only [Consensus.Verify]
// checks it.
func ParseConsensus(data []byte) (*Consensus, error) {
	p, err := beginConsensus(data)
	if err != nil {
		return nil, err
	}
	return p.finish()
}

type consensusParser struct {
	scanner
	c          *Consensus
	signedFrom int
	strings    arena // for what the result keeps
	entries
}

// beginConsensus reads up to the first entry, which is enough to choose among
// several documents.
func beginConsensus(data []byte) (*consensusParser, error) {
	text, err := normalize(data, MaxConsensusSize)
	if err != nil {
		return nil, err
	}
	p := &consensusParser{scanner: scanner{text: text}, c: &Consensus{Method: 1}}
	if err := p.readVersion(); err != nil {
		return nil, p.fail(err)
	}
	if err := p.readHeader(); err != nil {
		return nil, p.explain(err)
	}
	return p, nil
}

func (p *consensusParser) finish() (*Consensus, error) {
	if err := p.readEntries(); err != nil {
		return nil, p.explain(err)
	}
	if err := p.readFooter(); err != nil {
		return nil, p.explain(err)
	}
	if err := p.readSignatures(); err != nil {
		return nil, p.fail(err)
	}
	return p.c, nil
}

var errUnsigned = fmt.Errorf("%w: it ends before the signatures", ErrTruncated)

// stopped says why next failed in a place where the document may not end.
func (p *consensusParser) stopped() error {
	if p.err != nil {
		return p.err
	}
	return errUnsigned
}

// explain names the real cause of an error before the signatures. Half a line
// is malformed in any number of ways, and so is one that has run into the next.
func (p *consensusParser) explain(err error) *ParseError {
	if errors.Is(err, ErrTooLarge) || errors.Is(err, ErrWrongDocument) {
		return p.fail(err)
	}
	if p.atEnd() && string(p.label) != "SIGNATURE" && !errors.Is(err, ErrTruncated) {
		return p.fail(errUnsigned)
	}
	if line := p.gluedLine(); line > 0 {
		return &ParseError{Line: line, Err: errGlued}
	}
	return p.fail(err)
}

// atFooter reports whether the current item is past the entries. Before
// method 9 the signatures follow them directly.
func (p *consensusParser) atFooter() bool {
	switch string(p.keyword) {
	case "directory-footer", "bandwidth-weights", "directory-signature":
		return true
	}
	return false
}

func (p *consensusParser) readFooter() error {
	once := seen{keywords: []string{"directory-footer", "bandwidth-weights"}}
	for string(p.keyword) != "directory-signature" {
		err := once.add(p.keyword)
		if err != nil {
			return err
		}
		switch string(p.keyword) {
		case "bandwidth-weights":
			if p.c.Weights, err = parseFooterWeights(p.args); err != nil {
				return err
			}
		case "r":
			return errors.New("an entry after the footer")
		}
		if !p.next() {
			return p.stopped()
		}
	}
	return nil
}

func (p *consensusParser) readSignatures() error {
	const keyword = "directory-signature "
	if !hasPrefix(p.text[p.start:], keyword) {
		if p.atEnd() {
			return errUnsigned
		}
		return fmt.Errorf("the first signature must begin with exactly %q", keyword)
	}
	signed := p.text[p.signedFrom : p.start+len(keyword)]
	for ok := true; ok; ok = p.next() {
		switch string(p.keyword) {
		case "directory-signature":
			if err := p.readSignature(); err != nil {
				return err
			}
		case "network-status-version":
			return errors.New("a second document begins here; give one consensus at a time")
		case "r", "directory-footer", "bandwidth-weights":
			return fmt.Errorf("%q follows a signature, so nothing vouches for it", p.keyword)
		default:
			if p.atEnd() && bytes.HasPrefix([]byte(keyword), p.keyword) {
				return fmt.Errorf("%w inside a signature", ErrTruncated)
			}
		}
	}
	if p.err != nil {
		return p.err
	}
	// Hashing now spares the result a copy of the document.
	for _, sig := range p.c.Signatures {
		if p.c.digests[sig.Algorithm] == nil {
			p.c.digests[sig.Algorithm] = sig.Algorithm.sum(signed)
		}
	}
	return nil
}

func (a Algorithm) sum(b []byte) []byte {
	if a == SHA256 {
		sum := sha256.Sum256(b)
		return sum[:]
	}
	sum := sha1.Sum(b)
	return sum[:]
}

func (p *consensusParser) readSignature() (err error) {
	var sig Signature
	if sig.Bytes, err = p.decodeObject("SIGNATURE"); err != nil {
		return err
	}
	word, rest := cutWord(p.args)
	if !decodeHex(&sig.Identity, word) {
		algorithm := word
		if word, rest = cutWord(rest); len(rest) == 0 {
			return malformed("signature line", p.args)
		}
		switch string(algorithm) {
		case "sha1":
		case "sha256":
			sig.Algorithm = SHA256
		default:
			return nil
		}
		if !decodeHex(&sig.Identity, word) {
			return malformed("authority identity", word)
		}
	}
	if word = firstWord(rest); !decodeHex(&sig.SigningKey, word) {
		return malformed("signing key digest", word)
	}
	p.c.Signatures = append(p.c.Signatures, sig)
	return nil
}

package consensusparse

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strings"
	"time"
)

// readVersion reads the annotations and the first line of a consensus.
func (p *consensusParser) readVersion() error {
	const keyword = "network-status-version"
	ok := p.next()
	for ok && p.keyword[0] == '@' {
		ok = p.next()
	}
	switch {
	case !ok && p.err == nil:
		return wrongDocument("a consensus", nil)
	case string(p.keyword) == keyword && p.err != nil:
		return p.err
	case string(p.keyword) == keyword && p.atEnd():
		return errUnsigned
	case string(p.keyword) != keyword:
		if errors.Is(p.err, ErrTooLarge) {
			return p.err
		}
		return wrongDocument("a consensus", p.text[p.start:])
	}
	p.signedFrom = p.start + bytes.Index(p.text[p.start:], p.keyword)
	p.entryStart, p.entryLine = p.start, p.line
	version, rest := cutWord(p.args)
	if string(version) != "3" {
		return fmt.Errorf("%w: want network-status version 3, found %s", ErrWrongDocument, quote(version))
	}
	switch flavor := firstWord(rest); string(flavor) {
	case "", "ns":
	case "microdesc":
		p.c.Flavor = Microdesc
	default:
		return fmt.Errorf("%w: unknown consensus flavour %s", ErrWrongDocument, quote(flavor))
	}
	return nil
}

// headerKeywords may not repeat, and the first four must occur.
var headerKeywords = []string{
	"vote-status", "valid-after", "fresh-until", "valid-until",
	"consensus-method", "voting-delay", "client-versions", "server-versions", "known-flags", "params",
	"recommended-client-protocols", "recommended-relay-protocols", "required-client-protocols", "required-relay-protocols",
	"shared-rand-previous-value", "shared-rand-current-value",
}

func (p *consensusParser) readHeader() error {
	once := seen{keywords: headerKeywords}
	for p.next() {
		if string(p.keyword) == "r" || p.atFooter() {
			return once.require(4)
		}
		if err := cmp.Or(once.add(p.keyword), p.readHeaderItem(), checkGlue(p.args)); err != nil {
			return err
		}
	}
	return p.stopped()
}

func (p *consensusParser) readHeaderItem() (err error) {
	c := p.c
	switch string(p.keyword) {
	case "vote-status":
		switch status := firstWord(p.args); string(status) {
		case "consensus":
		case "vote", "opinion":
			err = fmt.Errorf("%w: want a consensus, found one authority's %s", ErrWrongDocument, status)
		default:
			err = malformed("vote-status", status)
		}
	case "consensus-method":
		n, ok := parseUint(firstWord(p.args), math.MaxInt32)
		if c.Method = int(n); !ok || n == 0 {
			err = malformed("consensus method", p.args)
		}
	case "valid-after":
		err = p.readTime(&c.ValidAfter)
	case "fresh-until":
		err = p.readTime(&c.FreshUntil)
	case "valid-until":
		err = p.readTime(&c.ValidUntil)
	case "voting-delay":
		first, rest := cutWord(p.args)
		vote, ok := parseUint(first, math.MaxInt32)
		dist, ok2 := parseUint(firstWord(rest), math.MaxInt32)
		if !ok || !ok2 {
			return malformed("voting delay", p.args)
		}
		c.VoteDelay, c.DistDelay = time.Duration(vote)*time.Second, time.Duration(dist)*time.Second
	case "client-versions":
		c.ClientVersions = splitList(p.args)
	case "server-versions":
		c.ServerVersions = splitList(p.args)
	case "known-flags":
		c.KnownFlags = splitList(p.args)
	case "recommended-client-protocols":
		c.RecommendedClientProtocols, err = parseProtocols(p.args, &p.strings)
	case "recommended-relay-protocols":
		c.RecommendedRelayProtocols, err = parseProtocols(p.args, &p.strings)
	case "required-client-protocols":
		c.RequiredClientProtocols, err = parseProtocols(p.args, &p.strings)
	case "required-relay-protocols":
		c.RequiredRelayProtocols, err = parseProtocols(p.args, &p.strings)
	case "params":
		c.Params, err = parseParams(p.args, &p.strings)
	case "shared-rand-previous-value":
		c.PreviousSharedRand = parseSharedRand(p.args)
	case "shared-rand-current-value":
		c.CurrentSharedRand = parseSharedRand(p.args)
	case "dir-source":
		err = p.readSource()
	case "contact", "vote-digest":
		err = p.readSourceDetail()
	case "network-status-version":
		err = errors.New("a second document begins inside the first")
	case "s":
		err = errors.New(`an "s" line before the first "r" line`)
	}
	return err
}

// readTime reads one of the three times, and checks it against those read so far.
func (p *consensusParser) readTime(t *time.Time) (err error) {
	if *t, err = parseTime(p.args); err != nil {
		return err
	}
	times := slices.DeleteFunc([]time.Time{p.c.ValidAfter, p.c.FreshUntil, p.c.ValidUntil}, time.Time.IsZero)
	if !slices.IsSortedFunc(times, time.Time.Compare) {
		return errors.New("valid-after, fresh-until and valid-until do not follow one another in time")
	}
	return nil
}

func splitList(args []byte) []string {
	return strings.FieldsFunc(string(args), func(r rune) bool { return r == ',' || r == ' ' || r == '\t' })
}

func parseParams(args []byte, strs *arena) (Params, error) {
	var params Params
	var last []byte
	for item := range words(args) {
		name, value, _ := cutByte(item, '=')
		v, ok := parseInt32(value)
		switch {
		case !ok || len(name) == 0:
			return nil, malformed("parameter", item)
		case bytes.HasPrefix(last, item[:len(name)+1]):
			return nil, fmt.Errorf("parameter %s is given twice", quote(name))
		case bytes.Compare(last, item) > 0:
			return nil, fmt.Errorf("parameters out of order: %s belongs before %s, as tor sorts them", quote(item), quote(last))
		}
		params, last = append(params, Param{strs.string(name), v}), item
	}
	// Tor orders whole items, which puts "a1=0" before "a=0".
	slices.SortFunc(params, func(a, b Param) int { return cmp.Compare(a.Name, b.Name) })
	return params, nil
}

// parseSharedRand returns nil for a malformed value, which tor too does without.
func parseSharedRand(args []byte) *SharedRand {
	count, rest := cutWord(args)
	n, ok := parseUint(count, math.MaxInt32)
	r := &SharedRand{Reveals: int(n)}
	if !ok || !decodeBase64(r.Value[:], firstWord(rest)) {
		return nil
	}
	return r
}

func (p *consensusParser) readSource() error {
	var f [6][]byte // nickname, identity, host, address, DirPort, ORPort
	rest := p.args
	for i := range f {
		f[i], rest = cutWord(rest)
	}
	var src Source
	addr, okAddr := parseIPv4(f[3])
	dirPort, okDir := parsePort(f[4])
	orPort, okOR := parsePort(f[5])
	if !decodeHex(&src.Identity, f[1]) || !okAddr || !okDir || !okOR {
		return malformed("dir-source", p.args)
	}
	src.Nickname, src.Host = p.strings.string(f[0]), p.strings.string(f[2])
	src.Addr, src.DirPort = netip.AddrPortFrom(addr, orPort), dirPort
	p.c.Sources = append(p.c.Sources, src)
	return nil
}

func (p *consensusParser) readSourceDetail() error {
	if len(p.c.Sources) == 0 {
		return fmt.Errorf(`%q before the first "dir-source" line`, p.keyword)
	}
	src := &p.c.Sources[len(p.c.Sources)-1]
	if string(p.keyword) == "contact" {
		src.Contact = p.strings.string(p.args)
	} else if digest := firstWord(p.args); !decodeHex((*Fingerprint)(&src.VoteDigest), digest) {
		return malformed("vote digest", digest)
	}
	return nil
}

package consensusparse

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
)

// entries is the state for reading the entries of a consensus.
type entries struct {
	firstEntry            int // an offset
	entryStart, entryLine int // of the current entry, or else of the header
	has                   entryLines

	common   commonLines
	policy   policyParser
	weights  slab[RelayWeights]
	scratch  arena
	calendar calendar
}

// entryLines is a set of the lines of which an entry has one that counts.
type entryLines uint8

const (
	lineS entryLines = 1 << iota
	lineM
	lineV
	linePr
	lineW
	lineP
)

// methodAlwaysMicrodesc is the first method that lists no relay without a microdescriptor.
const methodAlwaysMicrodesc = 13

const maxBandwidth = math.MaxUint32

func (p *consensusParser) readEntries() error {
	p.firstEntry = p.start
	for !p.atFooter() {
		if err := p.readEntry(); err != nil {
			return err
		}
	}
	p.c.Relays = slices.Clip(p.c.Relays)
	return nil
}

// readEntry reads from an r line to the item that follows its entry.
func (p *consensusParser) readEntry() error {
	p.entryStart, p.entryLine, p.has = p.start, p.line, 0
	n := len(p.c.Relays)
	if n == MaxRelays {
		return fmt.Errorf("%w: the limit is %d relays", ErrTooLarge, MaxRelays)
	}
	if n == cap(p.c.Relays) {
		p.growRelays()
	}
	p.c.Relays = p.c.Relays[:n+1]
	r := &p.c.Relays[n]
	if err := p.readR(r); err != nil {
		return err
	}
	if n > 0 {
		switch order := bytes.Compare(p.c.Relays[n-1].Identity[:], r.Identity[:]); {
		case order == 0:
			return fmt.Errorf("relay %v is listed twice", r.Identity)
		case order > 0:
			return fmt.Errorf("relay %v is out of order: entries must rise by identity", r.Identity)
		}
	}
	for p.skimEntry(r); p.next(); p.skimEntry(r) {
		if string(p.keyword) == "r" || p.atFooter() {
			return p.checkEntry(r)
		}
		if err := p.readEntryItem(r); err != nil {
			return err
		}
	}
	return p.stopped()
}

// growRelays makes room for as many entries as the rest of the text is likely
// to hold, judging by those so far. That is cheaper than counting them first,
// and wastes far less than doubling.
func (p *consensusParser) growRelays() {
	n, rest := len(p.c.Relays), len(p.text)-p.start
	more := min(256, rest/64)
	if n > 0 {
		likely := rest / ((p.start - p.firstEntry) / n)
		more = max(likely+likely/32, n/8)
	}
	p.c.Relays = append(make([]Relay, 0, min(n+more+1, MaxRelays)), p.c.Relays...)
}

func (p *consensusParser) checkEntry(r *Relay) error {
	var missing string
	switch {
	case p.has&lineS == 0:
		missing = "s"
	case p.has&lineM == 0 && p.c.Flavor == Microdesc && p.c.Method >= methodAlwaysMicrodesc:
		missing = "m"
	default:
		return nil
	}
	p.line = p.entryLine
	return fmt.Errorf("the entry of %s has no %q line", r.Nickname, missing)
}

func (p *consensusParser) readR(r *Relay) error {
	word, rest, ok := cutNickname(p.args)
	if !ok {
		return malformed("nickname", firstWord(p.args))
	}
	r.Nickname = p.strings.string(word)
	if word, rest = cutSized(rest, 27); !decodeBase64(r.Identity[:], word) {
		return malformed("identity", word)
	}
	if p.c.Flavor == NS {
		if word, rest = cutSized(rest, 27); !decodeBase64(r.Digest[:20], word) {
			return malformed("descriptor digest", word)
		}
	}
	published, addrs, ok := p.calendar.cutTime(rest)
	if !ok {
		return malformed("publication time", rest)
	}
	addr, ports, ok := cutIPv4(addrs)
	if !ok {
		return malformed("IPv4 address", firstWord(addrs))
	}
	port, last, ok := cutPort(ports)
	if !ok {
		return malformed("ORPort", firstWord(ports))
	}
	if r.DirPort, rest, ok = cutPort(last); !ok {
		return malformed("DirPort", firstWord(last))
	}
	r.Published, r.Addr = published, netip.AddrPortFrom(addr, port)
	return checkGlue(rest)
}

func (p *consensusParser) readEntryItem(r *Relay) (err error) {
	var line entryLines
	switch string(p.keyword) {
	case "a":
		if !r.IPv6.IsValid() {
			r.IPv6 = parseIPv6Port(firstWord(p.args), &p.scratch)
		}
		err = checkGlue(p.args)
	case "m":
		// Votes have several, so tor allows that everywhere, and reads the first.
		rest := p.args
		if p.c.Flavor == Microdesc && p.has&lineM == 0 {
			var word []byte
			if word, rest = cutSized(p.args, 43); !decodeBase64(r.Digest[:], word) {
				return malformed("microdescriptor digest", word)
			}
		}
		p.has |= lineM
		err = checkGlue(rest)
	case "s":
		line, err = lineS, p.readCommon(lineS, r)
	case "v":
		line, err = lineV, p.readCommon(lineV, r)
	case "pr":
		line, err = linePr, p.readCommon(linePr, r)
	case "p":
		line, err = lineP, p.readCommon(lineP, r)
	case "w":
		line = lineW
		err = cmp.Or(p.readW(r), checkGlue(p.args))
	case "wfbw":
		for item := range words(p.args) {
			name, value, _ := cutByte(item, '=')
			p.readWeight(r, name, value)
		}
		err = checkGlue(p.args)
	case "network-status-version":
		err = errors.New("a second document begins inside the first")
	default:
		err = checkGlue(p.text[p.start : p.lineEnd()-1])
	}
	if p.has&line != 0 {
		return fmt.Errorf("a second %q line in the entry of %s", p.keyword, r.Nickname)
	}
	p.has |= line
	return err
}

func (p *consensusParser) readW(r *Relay) error {
	for item := range words(p.args) {
		switch name, value, _ := cutByte(item, '='); string(name) {
		case "Bandwidth":
			n, ok := parseUint(value, maxBandwidth)
			if !ok {
				return malformed("bandwidth", item)
			}
			r.Bandwidth, r.HasBandwidth = uint32(n), true
		case "Unmeasured":
			r.Unmeasured = string(value) == "1"
		case "GuardFraction":
			n, ok := parseUint(value, 100)
			if !ok {
				return malformed("guard fraction", item)
			}
			r.GuardFraction, r.HasGuardFraction = uint8(n), true
		default:
			p.readWeight(r, name, value)
		}
	}
	return nil
}

// readWeight keeps an item of a w or wfbw line if it is a Waterfilling weight.
func (p *consensusParser) readWeight(r *Relay, name, value []byte) {
	if k, ok := weightKey(name); ok {
		if r.Weights == nil {
			r.Weights = p.weights.new()
		}
		r.Weights.add(k, value)
	}
}

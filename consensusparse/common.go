package consensusparse

import (
	"cmp"
	"encoding/binary"
)

// A commonLine is an s, v, pr or p line of an entry, and what it says. Thousands
// of relays share a few hundred of these.
type commonLine struct {
	kind   entryLines
	flags  Flags
	text   string // a version or a list of protocols
	policy Policy
	line   string
}

func (c *commonLine) apply(r *Relay) {
	switch c.kind {
	case lineS:
		r.Flags = c.flags
	case lineV:
		r.Version = c.text
	case linePr:
		r.Protocols = Protocols(c.text)
	default:
		r.Policy, r.HasPolicy = c.policy, true
	}
}

// commonLines remembers each distinct line, which saves most of the time and
// makes equal values share their memory.
type commonLines struct {
	all    map[string]*commonLine
	recent [1 << recentBits]*commonLine // by slot; a collision costs a look in all
	slab   slab[commonLine]
	keys   arena
}

const recentBits = 9

// slot hashes only the length, the middle and the end of a line, where most differ.
func (c *commonLines) slot(line []byte) **commonLine {
	h := uint64(len(line))
	if n := len(line); n >= 8 {
		h += binary.LittleEndian.Uint64(line[n-8:]) + 3*binary.LittleEndian.Uint64(line[(n-8)/2:])
	}
	return &c.recent[h*0x9e3779b97f4a7c15>>(64-recentBits)]
}

// find returns nil for a line that is new.
func (c *commonLines) find(line []byte) *commonLine {
	slot := c.slot(line)
	if *slot == nil || (*slot).line != string(line) {
		known := c.all[string(line)]
		if known == nil {
			return nil
		}
		*slot = known
	}
	return *slot
}

// readCommon reads the current item, which is a line of the given kind.
func (p *consensusParser) readCommon(kind entryLines, r *Relay) (err error) {
	line := p.text[p.start : p.lineEnd()-1]
	c := p.common.find(line)
	if c == nil {
		c = p.common.slab.new()
		switch c.kind = kind; kind {
		case lineS:
			c.flags = parseFlags(p.args)
		case lineV:
			c.text = p.strings.string(trimSpace(p.args))
		case linePr:
			var protocols Protocols
			protocols, err = parseProtocols(p.args, &p.strings)
			c.text = string(protocols)
		default:
			c.policy, err = p.policy.parse(p.args)
		}
		if p.common.all == nil {
			p.common.all = map[string]*commonLine{}
		}
		c.line = p.common.keys.string(line)
		p.common.all[c.line] = c
		err = cmp.Or(err, checkGlue(p.args))
	}
	c.apply(r)
	return err
}

// skimEntry is a short cut past the lines that need no thought: common ones that
// have been read before, and a plain bandwidth. It stops at any other.
func (p *consensusParser) skimEntry(r *Relay) {
	const bandwidth = "w Bandwidth="
	for {
		line, ok := p.peekPlain()
		switch {
		case !ok || line[0] == 'r' || line[0] == 'a' || line[0] == 'm':
			return
		case hasPrefix(line, bandwidth):
			n, ok := parseUint(line[len(bandwidth):], maxBandwidth)
			if !ok || p.has&lineW != 0 {
				return
			}
			r.Bandwidth, r.HasBandwidth = uint32(n), true
			p.has |= lineW
		default:
			c := p.common.find(line)
			if c == nil || p.has&c.kind != 0 {
				return
			}
			c.apply(r)
			p.has |= c.kind
		}
		p.skip(line)
	}
}

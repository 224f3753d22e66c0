package consensusparse

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"
)

// A Router holds the parts of a server descriptor that a microdescriptor lacks.
type Router struct {
	Nickname          string
	Identity          Fingerprint
	Addr              netip.AddrPort // IPv4 address and ORPort
	IPv6              netip.AddrPort // the first IPv6 ORPort, if any
	DirPort           uint16
	Published         time.Time
	Uptime            time.Duration
	Platform, Contact string // free text, not always UTF-8
	Protocols         Protocols

	// The relay's own claims, in bytes a second.
	BandwidthRate, BandwidthBurst, BandwidthObserved int64

	Hibernating        bool
	TunnelledDirServer bool
	ExitRules          []ExitRule // the full policy, of which Descriptor.Policy is the summary
}

// ParseServerDescriptors reads any number of server descriptors, as in tor's
// cached-descriptors or an archive. A bad one costs only itself, and is
// reported in skipped. The error is for input that is too large or is
// something else altogether.
//
// It checks family certificates, but not the relay's signature on its own
// descriptor: a digest in a verified consensus is what vouches for that.
func ParseServerDescriptors(data []byte) (descriptors []*Descriptor, skipped []*ParseError, err error) {
	return parseServerDescriptors(whole(data))
}

func parseServerDescriptors(file pieces) (descriptors []*Descriptor, skipped []*ParseError, err error) {
	var p serverParser
	skipped, err = parseEach(file, format{"server descriptors", "router", MaxDescriptorsSize}, func(s *scanner) error {
		d, err := p.parse(s)
		if err == nil {
			descriptors = append(descriptors, d)
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return descriptors, skipped, nil
}

type serverParser struct {
	descriptorParser
	protocols memo[Protocols]
	scratch   arena

	// Of the current descriptor.
	d           *Descriptor
	familyCerts [][]byte
	signed      bool
	sanitised   bool // as CollecTor does to a bridge's
}

// serverKeywords may not repeat, and the first two must occur.
var serverKeywords = []string{
	"published", "bandwidth", "signing-key", "fingerprint", "platform", "contact", "proto", "uptime",
	"hibernating", "family", "ipv6-policy", "ntor-onion-key", "master-key-ed25519", "router-signature",
}

func (p *serverParser) parse(s *scanner) (*Descriptor, error) {
	d := &Descriptor{Router: new(Router)}
	p.d, p.familyCerts, p.signed, p.sanitised = d, nil, false, false
	first := s.line
	if err := p.readRouterLine(s.args); err != nil {
		return nil, err
	}
	once := seen{keywords: serverKeywords}
	if err := s.items(&once, func() error { return p.readItem(s) }); err != nil {
		return nil, err
	}
	if !p.signed && p.sanitised {
		return nil, fmt.Errorf("%w: the sanitised descriptors of bridges are not read", ErrWrongDocument)
	} else if !p.signed {
		return nil, fmt.Errorf("%w: the descriptor of %s ends before its signature", ErrTruncated, d.Router.Nickname)
	}
	s.line = first // what follows is the fault of no one line
	if err := once.require(2); err != nil {
		return nil, err
	}
	if d.Router.Identity == (Fingerprint{}) {
		return nil, errors.New(`missing "signing-key" line`)
	}
	if len(d.Router.ExitRules) == 0 {
		return nil, errors.New("missing exit policy")
	}
	d.Policy = p.policy.pack(summarize(d.Router.ExitRules))
	for _, cert := range p.familyCerts {
		id, err := checkFamilyCert(cert, d.Ed25519)
		if err != nil {
			return nil, fmt.Errorf("family-cert: %w", err)
		}
		d.FamilyIDs = append(d.FamilyIDs, id)
	}
	slices.Sort(d.FamilyIDs)
	d.FamilyIDs = slices.Compact(d.FamilyIDs)
	return d, nil
}

func (p *serverParser) readRouterLine(args []byte) error {
	var f [5][]byte // nickname, address, ORPort, SocksPort, DirPort
	rest := args
	for i := range f {
		f[i], rest = cutWord(rest)
	}
	addr, okAddr := parseIPv4(f[1])
	orPort, okOR := parsePort(f[2])
	dirPort, okDir := parsePort(f[4])
	if !isNickname(f[0]) || !okAddr || !okOR || !okDir {
		return malformed("router line", args)
	}
	r := p.d.Router
	r.Nickname, r.Addr, r.DirPort = p.strings.string(f[0]), netip.AddrPortFrom(addr, orPort), dirPort
	return nil
}

func (p *serverParser) readItem(s *scanner) (err error) {
	if p.signed {
		// Outside the digest, so it must not change what the descriptor says.
		return fmt.Errorf("%s follows the signature", quote(s.keyword))
	}
	d, r := p.d, p.d.Router
	switch string(s.keyword) {
	case "published":
		r.Published, err = parseTime(s.args)
	case "uptime":
		// Relays with a wrong clock have published negative ones.
		n, _ := parseInt32(firstWord(s.args))
		r.Uptime = time.Duration(n) * time.Second
	case "platform":
		r.Platform = p.strings.string(s.args)
	case "contact":
		r.Contact = p.strings.string(s.args)
	case "proto":
		r.Protocols, err = p.protocols.get(s.args, func(b []byte) (Protocols, error) { return parseProtocols(b, &p.strings) })
	case "bandwidth":
		err = r.readBandwidth(s.args)
	case "hibernating":
		r.Hibernating = string(firstWord(s.args)) == "1"
	case "tunnelled-dir-server":
		r.TunnelledDirServer = true
	case "or-address":
		if !r.IPv6.IsValid() {
			r.IPv6 = parseIPv6Port(firstWord(s.args), &p.scratch)
		}
	case "fingerprint", "signing-key":
		err = r.readIdentity(s)
	case "ntor-onion-key":
		err = d.readNtorKey(s.args)
	case "master-key-ed25519":
		err = d.readEd25519(s.args)
	case "family":
		d.Family = p.family(s.args, true)
	case "family-cert":
		var cert []byte
		cert, err = s.decodeObject("FAMILY CERT", "ED25519 CERT")
		p.familyCerts = append(p.familyCerts, cert)
	case "ipv6-policy":
		d.PolicyIPv6 = p.summary(s.args)
	case "accept", "reject":
		var rule ExitRule
		rule, err = parseExitRule(s.keyword[0] == 'a', firstWord(s.args))
		r.ExitRules = append(r.ExitRules, rule)
	case "router-digest":
		p.sanitised = true
	case "router-signature":
		sum := sha1.Sum(s.text[:s.lineEnd()])
		copy(d.Digest[:], sum[:])
		p.signed = true
		_, err = s.decodeObject("SIGNATURE")
	}
	return err
}

func (r *Router) readBandwidth(args []byte) error {
	rest := args
	for _, field := range []*int64{&r.BandwidthRate, &r.BandwidthBurst, &r.BandwidthObserved} {
		var word []byte
		word, rest = cutWord(rest)
		n, ok := parseUint(word, math.MaxInt64>>4)
		if !ok {
			return malformed("bandwidth", args)
		}
		*field = int64(n)
	}
	return nil
}

// readIdentity reads either of the two items that give the identity, which must agree.
func (r *Router) readIdentity(s *scanner) error {
	var id Fingerprint
	if string(s.keyword) == "signing-key" {
		key, err := s.decodeObject("RSA PUBLIC KEY")
		if err != nil {
			return err
		}
		id = sha1.Sum(key)
	} else if digits := bytes.Join(bytes.Fields(s.args), nil); !decodeHex(&id, digits[:min(len(digits), 2*len(id))]) {
		return malformed("fingerprint", s.args)
	}
	if r.Identity != (Fingerprint{}) && r.Identity != id {
		return errors.New("the fingerprint is not that of the signing key")
	}
	r.Identity = id
	return nil
}

package testnet

import (
	"bytes"
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"maps"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// PublicSize is about the number of relays on the public network. Padded to it, a
// consensus has 3 MB, and its microdescriptors 25 MB.
const PublicSize = 9620

const (
	// largestFamily is that of a network of PublicSize. Family lines are most of a directory.
	largestFamily = 560
	// keyRounds is for how many rounds an added relay keeps its microdescriptor.
	keyRounds = 100
)

// A padding is the relays that are added to the microdesc consensus, and exist
// nowhere else. It is safe for concurrent use.
type padding struct {
	relays   []phantom // by identity
	onionKey []byte    // which tor reads, and no longer uses

	mu     sync.Mutex
	served map[string]edition // by digest, as a consensus writes it
}

type phantom struct {
	identity consensusparse.Fingerprint
	addr     netip.AddrPort
	family   string // the lines that its family shares
	exit     bool
}

// An edition names one microdescriptor of a phantom.
type edition struct{ relay, serial int }

var unpadded = base64.RawStdEncoding.EncodeToString

func newPadding(count int, addresses *addressBook) (*padding, error) {
	key, err := newKey()
	if err != nil {
		return nil, err
	}
	p := &padding{relays: make([]phantom, count), onionKey: key.publicObject(), served: make(map[string]edition)}
	for i := range p.relays {
		r := &p.relays[i]
		for b := range r.identity {
			r.identity[b] = byte(rand.Uint32())
		}
		r.addr, r.exit = netip.AddrPortFrom(addresses.host(byte(1+i%clientSubnet)), 1), i%10 < 3
	}
	// A few great families, then small ones, until half of the relays have one.
	for rest, size := p.relays[:count/2], largestFamily*count/(PublicSize-10); len(rest) > 1; size = size * 3 / 5 {
		family := rest[:min(len(rest), max(size, 2+len(rest)%7))]
		declareFamily(family)
		rest = rest[len(family):]
	}
	slices.SortFunc(p.relays, func(a, b phantom) int { return bytes.Compare(a.identity[:], b.identity[:]) })
	return p, nil
}

func declareFamily(members []phantom) {
	names := make([]string, len(members))
	for i, r := range members {
		names[i] = "$" + r.identity.String()
	}
	slices.Sort(names)
	id := sha256.Sum256([]byte(names[0]))
	lines := fmt.Sprintf("family %s\nfamily-ids ed25519:%s\n", strings.Join(names, " "), unpadded(id[:]))
	for i := range members {
		members[i].family = lines
	}
}

// editionAt gives a hundredth of the relays a new key in each round, which is
// about what an hour does on the public network.
func editionAt(relay int, validAfter time.Time) edition {
	return edition{relay, (int(validAfter.Unix()/votingInterval) + relay) / keyRounds}
}

func (p *padding) appendMicrodesc(text []byte, e edition) []byte {
	r := &p.relays[e.relay]
	ntor, ed25519 := sha256.Sum256(fmt.Append(nil, r.identity, e.serial)), sha256.Sum256(r.identity[:])
	text = fmt.Appendf(text, "onion-key\n%sntor-onion-key %s\n%s", p.onionKey, unpadded(ntor[:]), r.family)
	if r.exit {
		text = fmt.Appendf(text, "p reject 25,119,135-139,445,563,1214,4661-4666,%d\n", 6346+e.relay%200)
	}
	return fmt.Appendf(text, "id ed25519 %s\n", unpadded(ed25519[:]))
}

// microdescs returns all that the consensus of a time lists.
func (p *padding) microdescs(validAfter time.Time) (text []byte) {
	for i := range p.relays {
		text = p.appendMicrodesc(text, editionAt(i, validAfter))
	}
	return text
}

// lookUp returns the microdescriptors that are ours, and the digests that are not.
func (p *padding) lookUp(digests []string) (text []byte, others []string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, digest := range digests {
		if e, ok := p.served[digest]; ok {
			text = p.appendMicrodesc(text, e)
		} else {
			others = append(others, digest)
		}
	}
	return text, others
}

// pad returns a microdesc consensus with the added relays in their places.
func (p *padding) pad(consensus []byte) []byte {
	at := validAfter(consensus)
	software := fmt.Sprintf("v %s\npr %s\n", field(consensus, "v"), field(consensus, "pr"))
	served := make(map[string]edition, len(p.relays))
	var out, microdesc []byte
	next := 0
	addBelow := func(identity []byte) {
		for ; next < len(p.relays) && (identity == nil || bytes.Compare(p.relays[next].identity[:], identity) < 0); next++ {
			r, e := &p.relays[next], editionAt(next, at)
			microdesc = p.appendMicrodesc(microdesc[:0], e)
			sum := sha256.Sum256(microdesc)
			digest, exit := unpadded(sum[:]), map[bool]string{true: "Exit "}[r.exit]
			served[digest] = e
			// With Guard, V2Dir or HSDir, clients would try it whatever its weight.
			out = fmt.Appendf(out, "r padding%d %s 2038-01-01 00:00:00 %v %d 0\nm %s\ns %sFast Running Stable Valid\n%sw Bandwidth=0\n",
				next, unpadded(r.identity[:]), r.addr.Addr(), r.addr.Port(), digest, exit, software)
		}
	}
	for line := range strings.Lines(string(consensus)) {
		if words := strings.Fields(line); len(words) > 2 && words[0] == "r" {
			identity, _ := base64.RawStdEncoding.DecodeString(words[2]) // the authorities wrote it
			addBelow(identity)
		} else if line == "directory-footer\n" {
			addBelow(nil)
		}
		out = append(out, line...)
	}

	p.mu.Lock()
	defer p.mu.Unlock()
	maps.DeleteFunc(p.served, func(_ string, e edition) bool { return e.serial < editionAt(e.relay, at).serial-1 })
	maps.Copy(p.served, served)
	return out
}

package docgen

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"slices"
	"strings"
	"time"
)

// A document is text under construction.
type document struct{ bytes.Buffer }

// line writes a keyword and its arguments, unless they are empty or Omit.
func (d *document) line(keyword, args string) {
	if args != "" && args != Omit {
		d.WriteString(keyword + " " + args + "\n")
	}
}

func (d *document) time(keyword string, t time.Time) { d.line(keyword, t.UTC().Format(time.DateTime)) }

func (d *document) object(kind string, data []byte) {
	d.Write(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: data}))
}

func b64(b []byte) string { return base64.RawStdEncoding.EncodeToString(b) }

// filler returns n random-looking bytes that depend only on label.
func filler(label string, n int) []byte {
	var out []byte
	for block := sha256.Sum256([]byte(label)); len(out) < n; block = sha256.Sum256(block[:]) {
		out = append(out, block[:]...)
	}
	return out[:n]
}

// fillerKey returns a 1024-bit RSA public key in PKCS #1 form, for which
// nobody has the private half.
func fillerKey(label string) []byte {
	modulus := filler(label, 128)
	modulus[0] |= 0x80
	modulus[127] |= 1
	return slices.Concat([]byte{0x30, 0x81, 0x89, 0x02, 0x81, 0x81, 0}, modulus, []byte{0x02, 3, 1, 0, 1})
}

// Consensus returns the text of the consensus.
func (n Network) Consensus() []byte {
	n = n.filled()
	var d document
	n.header(&d)
	slices.SortStableFunc(n.Relays, func(a, b Relay) int { return bytes.Compare(a.Identity[:], b.Identity[:]) })
	for i := range n.Relays {
		n.entry(&d, &n.Relays[i])
	}
	d.WriteString("directory-footer\n")
	if n.Weights == "" {
		n.Weights = n.footer()
	}
	d.line("bandwidth-weights", n.Weights)
	n.sign(&d)
	return d.Bytes()
}

func (n *Network) header(d *document) {
	if n.NS {
		d.line("network-status-version", "3")
	} else {
		d.line("network-status-version", "3 microdesc")
	}
	d.line("vote-status", "consensus")
	d.line("consensus-method", fmt.Sprint(n.Method))
	d.time("valid-after", n.ValidAfter)
	d.time("fresh-until", n.ValidAfter.Add(n.Interval))
	d.time("valid-until", n.ValidAfter.Add(3*n.Interval))
	d.line("voting-delay", "300 300")
	d.line("known-flags", "Authority BadExit Exit Fast Guard HSDir MiddleOnly NoEdConsensus Running Stable StaleDesc Sybil V2Dir Valid")
	params := strings.Fields(n.Params)
	slices.SortStableFunc(params, func(a, b string) int {
		a, _, _ = strings.Cut(a, "=")
		b, _, _ = strings.Cut(b, "=")
		return strings.Compare(a, b)
	})
	d.line("params", strings.Join(params, " "))
	for i, a := range n.signers() {
		fmt.Fprintf(d, "dir-source %s %s 192.0.2.%d 192.0.2.%[3]d 80 443\n", a.Nickname, a.Fingerprint(), i+1)
		d.line("contact", "nobody")
		fmt.Fprintf(d, "vote-digest %X\n", filler("vote "+a.Nickname, 20))
	}
}

func (n *Network) entry(d *document, r *Relay) {
	if n.NS {
		_, digest := r.serverDescriptor()
		fmt.Fprintf(d, "r %s %s %s %s %s 9001 0\n", r.Nickname, b64(r.Identity[:]), b64(digest[:]), Epoch.Format(time.DateTime), r.Addr)
	} else {
		fmt.Fprintf(d, "r %s %s 2038-01-01 00:00:00 %s 9001 0\n", r.Nickname, b64(r.Identity[:]), r.Addr)
	}
	if r.IPv6 != "" {
		d.line("a", "["+r.IPv6+"]:9001")
	}
	if !n.NS {
		digest := sha256.Sum256(r.microdescriptor())
		d.line("m", b64(digest[:]))
	}
	d.line("s", strings.Join(slices.Sorted(strings.FieldsSeq(r.Flags)), " "))
	d.line("v", r.Version)
	d.line("pr", r.Protocols)
	if r.Bandwidth >= 0 {
		d.line("w", strings.TrimSpace(fmt.Sprintf("Bandwidth=%d %s", r.Bandwidth, r.W)))
	}
	for _, line := range r.Lines {
		d.WriteString(line + "\n")
	}
	if n.NS {
		d.line("p", r.Policy)
	}
}

// Microdescriptors returns the relays' microdescriptors, one after another.
func (n Network) Microdescriptors() []byte {
	var d document
	for _, r := range n.filled().Relays {
		if !r.NoDescriptor {
			d.Write(r.microdescriptor())
		}
	}
	return d.Bytes()
}

func (r *Relay) microdescriptor() []byte {
	var d document
	id := fingerprint(r.Identity)
	d.WriteString("onion-key\n")
	d.object("RSA PUBLIC KEY", fillerKey("onion "+id))
	if !r.NoNtorKey {
		d.line("ntor-onion-key", b64(filler("ntor "+id, 32)))
	}
	d.line("family", strings.Join(r.Family, " "))
	d.line("family-ids", strings.Join(r.FamilyIDs, " "))
	if r.Policy != "reject 1-65535" {
		d.line("p", r.Policy)
	}
	d.line("p6", r.PolicyIPv6)
	d.line("id", "ed25519 "+b64(filler("ed25519 "+id, 32)))
	return d.Bytes()
}

// ServerDescriptors returns the relays' server descriptors, one after another.
// Their digests match the ns consensus. Their signatures are filler, and they
// have no signing key, since none would hash to a chosen identity.
func (n Network) ServerDescriptors() []byte {
	var d document
	for _, r := range n.filled().Relays {
		if !r.NoDescriptor {
			text, _ := r.serverDescriptor()
			d.Write(text)
		}
	}
	return d.Bytes()
}

func (r *Relay) serverDescriptor() (text []byte, digest [20]byte) {
	var d document
	id := fingerprint(r.Identity)
	fmt.Fprintf(&d, "router %s %s 9001 0 0\n", r.Nickname, r.Addr)
	if r.IPv6 != "" {
		d.line("or-address", "["+r.IPv6+"]:9001")
	}
	d.line("platform", r.Version)
	d.line("proto", r.Protocols)
	d.time("published", Epoch)
	d.WriteString("fingerprint")
	for group := range slices.Chunk([]byte(id), 4) {
		fmt.Fprintf(&d, " %s", group)
	}
	fmt.Fprintf(&d, "\nbandwidth %d %[1]d %[1]d\n", min(max(int64(r.Bandwidth), 0)*1000, 1<<31-1))
	d.WriteString("onion-key\n")
	d.object("RSA PUBLIC KEY", fillerKey("onion "+id))
	if !r.NoNtorKey {
		d.line("ntor-onion-key", b64(filler("ntor "+id, 32)))
	}
	d.line("family", strings.Join(r.Family, " "))
	verb, ports, _ := strings.Cut(r.Policy, " ")
	for span := range strings.SplitSeq(ports, ",") {
		if span != "" {
			d.line(verb, "*:"+span)
		}
	}
	if verb == "reject" {
		d.line("accept", "*:*")
	} else {
		d.line("reject", "*:*")
	}
	d.line("ipv6-policy", r.PolicyIPv6)
	d.WriteString("router-signature\n")
	digest = sha1.Sum(d.Bytes())
	d.object("SIGNATURE", filler("signature "+id, 128))
	return d.Bytes(), digest
}

package fuzz

import (
	"bytes"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/hex"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// describedPair is two relays whose descriptors use every line.
func describedPair() docgen.Network {
	n := docgen.Small()
	n.Relays = n.Relays[3:5]
	n.Relays[0].FamilyIDs = []string{docgen.FamilyID("a"), "other:form"}
	n.Relays[1].Family = append([]string{docgen.Member(7) + "=named", docgen.Member(8)[1:]}, n.Relays[1].Family...)
	return n
}

// FuzzMicrodescriptor checks digests and fields against a slow twin, and that
// a bad descriptor costs only itself.
func FuzzMicrodescriptor(f *testing.F) {
	addText(f, describedPair().Microdescriptors())
	f.Add([]byte("@last-listed 2026-01-01 00:00:00\nonion-key\nfamily a b\np accept 0\nonion-key\nntor-onion-key ?\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		parseMany(t, data, "onion-key", cp.ParseMicrodescriptors, func(doc string, got *cp.Descriptor) {
			want := cp.Descriptor{Digest: sha256.Sum256([]byte(doc))}
			for _, words := range items([]byte(doc)) {
				switch args := words[1:]; words[0] {
				case "ntor-onion-key":
					want.HasNtorKey, want.NtorKey = true, [32]byte(unbase64(args[0]))
				case "family":
					want.Family = slowFamily(args, false)
				case "family-ids":
					for _, id := range args {
						want.FamilyIDs = append(want.FamilyIDs, cp.FamilyID(id))
					}
				case "p":
					want.Policy = summary(args)
				case "p6":
					want.PolicyIPv6 = summary(args)
				}
			}
			if got.Digest != want.Digest || got.NtorKey != want.NtorKey || got.HasNtorKey && !want.HasNtorKey ||
				got.Policy != want.Policy || got.PolicyIPv6 != want.PolicyIPv6 ||
				!slices.Equal(got.Family, want.Family) || !slices.Equal(got.FamilyIDs, want.FamilyIDs) {
				t.Fatalf("parser: %+v\ntwin:   %+v", *got, want)
			}
		})
	})
}

var (
	nickname     = regexp.MustCompile(`^[A-Za-z0-9]{1,19}$`)
	familyMember = regexp.MustCompile(`^\$?([0-9A-Fa-f]{40})(?:([~=])([A-Za-z0-9]{1,19}))?$`)
)

func slowFamily(args []string, server bool) []cp.FamilyMember {
	var family []cp.FamilyMember
	for _, arg := range args {
		match := familyMember.FindStringSubmatch(arg)
		switch {
		case nickname.MatchString(arg):
			family = append(family, cp.FamilyMember{Nickname: arg})
		case match == nil || strings.Trim(match[1], "0") == "" || server && match[2] == "=":
		default:
			id, _ := hex.DecodeString(match[1])
			member := cp.FamilyMember{Identity: cp.Fingerprint(id)}
			if server {
				member.Nickname = match[3]
			}
			family = append(family, member)
		}
	}
	return family
}

// FuzzServerDescriptor is FuzzMicrodescriptor for server descriptors. It also
// checks the summary of the exit policy against a walk over the rules.
func FuzzServerDescriptor(f *testing.F) {
	text := describedPair().ServerDescriptors()
	addText(f, text)
	f.Add(bytes.Replace(text, []byte("accept *:22\n"), []byte("reject 10.0.0.0/8:*\nreject 1.0.0.0/7:20-90\nreject 4.0.0.0/255.0.0.0:80\n"+
		"accept 5.6.7.8:25\nreject [2001:db8::]/32:*\nhibernating 1\nuptime 5\ncontact a\n"+
		"family-cert\n-----BEGIN FAMILY CERT-----\nAQwAAAAA\n-----END FAMILY CERT-----\n"), 1))
	f.Add(bytes.Replace(text, []byte("accept *:22\n"), []byte("reject 10.0.0.0/8:*\nreject 2.0.0.0/7:20-90\nreject 4.0.0.0/8:80\naccept *:22\n"), 1))
	// With a key in the way, every change to the fingerprint is refused.
	f.Add([]byte("router a 1.2.3.4 1 0 0\npublished 2026-01-01 00:00:00\nbandwidth 1 2 3\nfingerprint " + strings.Repeat("AB12 ", 10) +
		"\nreject 8.0.0.0/6:1-9\naccept *:5-20\nreject *:*\nrouter-signature\n-----BEGIN SIGNATURE-----\nAAAA\n-----END SIGNATURE-----\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		parseMany(t, data, "router", cp.ParseServerDescriptors, func(doc string, got *cp.Descriptor) {
			if !digestsAPrefix(doc, got.Digest) {
				t.Fatal("the digest does not run through the router-signature line")
			}
			lines := items([]byte(doc))
			if r := got.Router; r.Nickname != lines[0][1] || r.Addr != slowAddr(lines[0][2], lines[0][3]) {
				t.Fatalf("%v was read as %s at %v", lines[0], r.Nickname, r.Addr)
			}
			var family []cp.FamilyMember
			var spans []span
			for _, words := range lines {
				switch words[0] {
				case "family":
					family = slowFamily(words[1:], true)
				case "accept", "reject":
					rule := got.Router.ExitRules[len(spans)]
					s, ok := slowSpan(words[1][strings.LastIndexByte(words[1], ':')+1:])
					if !ok {
						s = span{1, 65535}
					}
					if spans = append(spans, s); rule.Accept != (words[0] == "accept") || s != (span{int(rule.MinPort), int(rule.MaxPort)}) {
						t.Fatalf("%v was read as %+v", words, rule)
					}
				}
			}
			if !slices.Equal(got.Family, family) || len(spans) != len(got.Router.ExitRules) {
				t.Fatalf("got the family %v and %d rules, want %v and %d", got.Family, len(got.Router.ExitRules), family, len(spans))
			}
			for _, port := range edges(spans, 443) {
				if want := slowSummary(got.Router.ExitRules, port); got.Policy.Allows(uint16(port)) != want {
					t.Fatalf("the summary %q is wrong about port %d", got.Policy, port)
				}
			}
		})
	})
}

func digestsAPrefix(doc string, digest cp.Digest) bool {
	hash := sha1.New()
	for line := range strings.Lines(doc) {
		hash.Write([]byte(line))
		if strings.Contains(line, "router-signature") && bytes.Equal(hash.Sum(nil), digest[:sha1.Size]) {
			return true
		}
	}
	return false
}

var privateNetworks = strings.Fields("0.0.0.0/8 10.0.0.0/8 127.0.0.0/8 169.254.0.0/16 172.16.0.0/12 192.168.0.0/16")

// slowSummary counts a port as open if a rule accepts all addresses on it
// before others have rejected more than two public /8 networks.
func slowSummary(rules []cp.ExitRule, port int) bool {
	var rejected int64
	for _, r := range rules {
		if !r.Prefix.Addr().Is4() || !(span{int(r.MinPort), int(r.MaxPort)}).holds(port) {
			continue
		}
		if r.Accept && r.Prefix.Bits() == 0 {
			break
		}
		if !r.Accept && !slices.Contains(privateNetworks, r.Prefix.String()) {
			rejected += addresses(r.Prefix)
		}
	}
	return port != 0 && rejected <= 1<<25
}

func addresses(p netip.Prefix) int64 { return 1 << (32 - p.Bits()) }

// FuzzCertificate checks that a bad certificate costs only itself, and that
// none verifies unless its authority really made it.
func FuzzCertificate(f *testing.F) {
	authorities := docgen.Authorities(2)
	text := docgen.Network{Authorities: authorities}.Certificates()
	genuine, _, _ := cp.ParseCertificates(text)
	if len(genuine) != 2 || genuine[0].Verify(docgen.Epoch) != nil {
		f.Fatal("the seeds do not verify")
	}
	f.Add(text)
	addText(f, authorities[0].Certificate())
	f.Fuzz(func(t *testing.T, data []byte) {
		parseMany(t, data, "dir-key-certificate-version", cp.ParseCertificates, func(doc string, got *cp.Certificate) {
			for _, words := range items([]byte(doc)) {
				if words[0] == "fingerprint" && !strings.EqualFold(words[1], got.Identity.String()) ||
					words[0] == "dir-key-expires" && !slowTime(words[1:]).Equal(got.Expires) {
					t.Fatalf("%v was read as %v, expiring %v", words, got.Identity, got.Expires)
				}
			}
			if got.Verify(got.Expires.Add(1)) == nil {
				t.Fatal("an expired certificate verifies")
			}
			if got.Verify(got.Expires) == nil && !slices.ContainsFunc(genuine, func(c *cp.Certificate) bool {
				return c.Identity == got.Identity && c.SigningKey == got.SigningKey && c.Published.Equal(got.Published) && c.Expires.Equal(got.Expires)
			}) {
				t.Fatal("a changed certificate verifies")
			}
		})
	})
}

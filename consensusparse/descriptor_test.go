package consensusparse_test

import (
	"crypto/ed25519"
	"crypto/sha1"
	"crypto/sha256"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"net/netip"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
)

const family = "family $AA00000000000000000000000000000000000000 bb00000000000000000000000000000000000000~bee " +
	"$CC00000000000000000000000000000000000000=cee Dee $EE not_valid $0000000000000000000000000000000000000000\n"

const microdesc = `onion-key
-----BEGIN RSA PUBLIC KEY-----
AQID
-----END RSA PUBLIC KEY-----
ntor-onion-key AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA=
` + family + `family-ids ed25519:abc novel:Def
p accept 80
p6 reject 25
id rsa1024 AAAAAAAAAAAAAAAAAAAAAAAAAAA
id ed25519 AgAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
`

// The fingerprint is the SHA-1 digest of the bytes 1, 2, 3.
const server = `router alpha 192.0.2.1 9001 0 9030
or-address [2001:db8::1]:9002
master-key-ed25519 AgAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
platform Tor 0.4.9.2 on Linux
proto Link=1-5
published 2026-01-02 03:04:05
opt fingerprint 7037 8071 98C2 2A7D 2B08 0737 1D76 3779 A84F DFCF
uptime 60
bandwidth 1 2 3
signing-key
-----BEGIN RSA PUBLIC KEY-----
AQID
-----END RSA PUBLIC KEY-----
` + family + `hibernating 1
contact some one
ntor-onion-key AQAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA
accept 198.51.100.0/24:1-99
accept *:443
reject *:*
ipv6-policy accept 80
tunnelled-dir-server
router-signature
-----BEGIN SIGNATURE-----
AQID
-----END SIGNATURE-----
`

func TestMicrodescriptor(t *testing.T) {
	const bare = "onion-key\nntor-onion-key AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA\np nonsense\n"
	got := parseAll(t, cp.ParseMicrodescriptors, []byte("@last-listed x\n"+microdesc+bare+"@last-listed y\n"+microdesc))
	full := &cp.Descriptor{
		Digest: sha256.Sum256([]byte(microdesc)), NtorKey: [32]byte{1}, HasNtorKey: true, Ed25519: [32]byte{2},
		Policy: policy(t, "accept 80"), PolicyIPv6: policy(t, "reject 25"),
		Family: []cp.FamilyMember{
			{Identity: cp.Fingerprint{0xAA}}, {Identity: cp.Fingerprint{0xBB}}, {Identity: cp.Fingerprint{0xCC}}, {Nickname: "Dee"},
		},
		FamilyIDs: []cp.FamilyID{"ed25519:abc", "novel:Def"},
	}
	if want := []*cp.Descriptor{full, {Digest: sha256.Sum256([]byte(bare))}, full}; !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, want %+v", got[0], full)
	}
	if &got[0].Family[0] != &got[2].Family[0] {
		t.Error("equal families are stored twice")
	}
}

func TestServerDescriptor(t *testing.T) {
	got := parseAll(t, cp.ParseServerDescriptors, []byte("@purpose bridge\n"+server))[0]
	all := netip.MustParsePrefix("0.0.0.0/0")
	want := &cp.Descriptor{
		NtorKey: [32]byte{1}, HasNtorKey: true, Ed25519: [32]byte{2},
		Policy: policy(t, "accept 443"), PolicyIPv6: policy(t, "accept 80"),
		Family: []cp.FamilyMember{{Identity: cp.Fingerprint{0xAA}}, {Identity: cp.Fingerprint{0xBB}, Nickname: "bee"}, {Nickname: "Dee"}},
		Router: &cp.Router{
			Nickname: "alpha", Identity: sha1.Sum([]byte{1, 2, 3}), DirPort: 9030,
			Addr: netip.MustParseAddrPort("192.0.2.1:9001"), IPv6: netip.MustParseAddrPort("[2001:db8::1]:9002"),
			Published: time.Date(2026, 1, 2, 3, 4, 5, 0, time.UTC), Uptime: time.Minute,
			Platform: "Tor 0.4.9.2 on Linux", Contact: "some one", Protocols: "Link=1-5",
			BandwidthRate: 1, BandwidthBurst: 2, BandwidthObserved: 3, Hibernating: true, TunnelledDirServer: true,
			ExitRules: []cp.ExitRule{{true, netip.MustParsePrefix("198.51.100.0/24"), 1, 99}, {true, all, 443, 443}, {false, all, 1, 65535}},
		},
	}
	sum := sha1.Sum([]byte(upTo(server, "-----BEGIN SIGNATURE")))
	copy(want.Digest[:], sum[:])
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got  %+v %+v\nwant %+v %+v", got, got.Router, want, want.Router)
	}
}

func TestABadDescriptorCostsOnlyItself(t *testing.T) {
	for _, tc := range []struct{ good, old, replacement, at, cause string }{
		{microdesc, "ntor-onion-key AQ", "ntor-onion-key !", "!", "ntor key"},
		{microdesc, "-----END RSA PUBLIC KEY-----\n", "", "ntor-onion-key", "object"},
		{microdesc, "p6 reject", "p reject", "p reject", `a second "p"`},
		{microdesc, "ed25519 Ag", "ed25519 !", "!", "Ed25519"},
		{microdesc, "p6 ", "p6 " + strings.Repeat("x", cp.MaxLineLength), "xxx", "too large"},
		{microdesc, "onion-key\n", "@x\n\x00\x00\n", "\x00", "text between"},
		{server, "alpha 192", "al_pha 192", "al_pha", "router line"},
		{server, "published 2026-01-02 03:04:05\n", "", "router alpha", `missing "published"`},
		{server, "bandwidth 1 2 3", "bandwidth 7", "bandwidth 7", "bandwidth"},
		{server, "7037", "7038", "signing-key", "fingerprint is not"},
		{server, "/24:1-99", "/33:1-99", "/33", "exit pattern"},
		{server, "/24:1-99", "/255.0.255.0:*", "/255", "exit pattern"},
		{server, "accept 198.51.100.0/24:1-99\naccept *:443\nreject *:*\n", "", "router alpha", "exit policy"},
		{server, "AQID\n-----END SIGNATURE-----\n", "AQ\n", "AQ", "cut off"},
		{server, "router-signature\n", "novel\n", "novel", "cut off"},
		{server, "END SIGNATURE-----\n", "END SIGNATURE-----\naccept *:7\n", "*:7", "follows the signature"},
	} {
		t.Run(tc.cause, func(t *testing.T) {
			parse := cp.ParseMicrodescriptors
			if tc.good == server {
				parse = cp.ParseServerDescriptors
			}
			text := tc.good + edit(t, tc.good, tc.old, tc.replacement) + tc.good
			got, skipped, err := parse([]byte(text))
			if want := parseAll(t, parse, []byte(tc.good+tc.good)); err != nil || len(skipped) != 1 || !reflect.DeepEqual(got, want) {
				t.Fatalf("got %d descriptors, skipped %v, error %v", len(got), skipped, err)
			}
			wantFault(t, skipped[0], text, tc.at, tc.cause)
			if n := strings.Count(tc.good, "\n"); skipped[0].Line <= n || skipped[0].Line > 2*n+1 {
				t.Errorf("line %d is outside the bad descriptor", skipped[0].Line)
			}
		})
	}
}

func TestWhiteSpaceDoesNotHideAnObject(t *testing.T) {
	const head = "onion-key\n\n -----BEGIN X-----\nAAAA\n"
	if good, _, err := cp.ParseMicrodescriptors([]byte(head + "-----END X-----\np accept 80\n")); err != nil || len(good) != 1 {
		t.Errorf("a whole object gave %v, %v", good, err)
	}
	good, skipped, _ := cp.ParseMicrodescriptors([]byte(head + "p accept 80\n-----END X-----\n"))
	if len(good) != 0 || len(skipped) != 1 || skipped[0].Line != 5 {
		t.Errorf("an item inside an object gave %v, and skipped %v", good, skipped)
	}
}

func TestDescriptorFilesOfTheWrongKind(t *testing.T) {
	for _, text := range []string{"<html>\n", sample, server + "onion-key\n", "hello\n"} {
		if _, _, err := cp.ParseMicrodescriptors([]byte(text)); !errors.Is(err, cp.ErrWrongDocument) {
			t.Errorf("%.20q: got %v", text, err)
		}
	}
	for _, text := range []string{"", "\n", "250-md/all=\r\n250 OK\r\n"} {
		if got := parseAll(t, cp.ParseMicrodescriptors, []byte(text)); len(got) != 0 {
			t.Errorf("%q: got %v", text, got)
		}
	}
	if got, skipped, err := cp.ParseMicrodescriptors([]byte(microdesc[5:] + microdesc)); len(got) != 1 || len(skipped) != 1 || err != nil {
		t.Errorf("with the first damaged: got %v, %v, %v", got, skipped, err)
	}
}

func TestFamilyCert(t *testing.T) {
	key := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	public := key[ed25519.SeedSize:]
	relay := [32]byte{2}
	body := slices.Concat([]byte{1, 0x0C, 0, 9, 0, 0, 1}, relay[:], []byte{1, 0, 32, 4, 0}, public)
	sign := func(at int, value byte) []byte {
		b := slices.Clone(body)
		b[at] = value
		return append(b, ed25519.Sign(key, b)...)
	}
	parse := func(cert []byte) ([]*cp.Descriptor, []*cp.ParseError, error) {
		item := "family-cert\n" + string(pem.EncodeToMemory(&pem.Block{Type: "FAMILY CERT", Bytes: cert}))
		return cp.ParseServerDescriptors([]byte(edit(t, server, "uptime", item+item+"uptime")))
	}
	good := sign(0, 1)
	want := []cp.FamilyID{cp.FamilyID("ed25519:" + base64.RawStdEncoding.EncodeToString(public))}
	if got := parseAll(t, parse, good)[0].FamilyIDs; !slices.Equal(got, want) {
		t.Errorf("got %v, want %v", got, want)
	}
	for cause, cert := range map[string][]byte{
		"not a family certificate": sign(1, 4),
		"another relay":            sign(7, 3),
		"too short":                sign(39, 2),
		"family key":               sign(42, 9),
		"bad signature":            sign(len(body)-1, ^body[len(body)-1]),
	} {
		if got, skipped, _ := parse(cert); len(got) != 0 || len(skipped) != 1 || !strings.Contains(skipped[0].Error(), cause) {
			t.Errorf("%s: got %v, skipped %v", cause, got, skipped)
		}
	}
	for n := range good {
		if got, _, _ := parse(good[:n]); len(got) != 0 {
			t.Errorf("accepted the first %d bytes of a certificate", n)
		}
	}
}

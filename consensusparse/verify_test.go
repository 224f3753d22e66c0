package consensusparse_test

import (
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

// spoil changes one byte of the object after the first occurrence of keyword.
func spoil(text, keyword string) string {
	at := strings.Index(text, keyword)
	at += strings.Index(text[at:], "-----\n") + 20
	b := []byte(text)
	if b[at] = 'A'; text[at] == 'A' {
		b[at] = 'B'
	}
	return string(b)
}

func TestVerify(t *testing.T) {
	signers := docgen.Authorities(3)
	slices.SortFunc(signers, func(a, b *docgen.Authority) int { return strings.Compare(a.Fingerprint(), b.Fingerprint()) })
	var trusted []cp.DirAuthority
	for _, a := range signers {
		trusted = append(trusted, cp.DirAuthority{Identity: a.Identity()})
	}
	const absent = 0xFF
	for _, ns := range []bool{false, true} {
		n := docgen.Random(5, 8)
		n.NS, n.Authorities = ns, signers
		text, certs, firstCert := string(n.Consensus()), string(n.Certificates()), string(signers[0].Certificate())
		signatures := strings.SplitAfter(from(text, "directory-signature"), "END SIGNATURE-----\n")
		unsigned := upTo(text, "directory-signature")

		for name, tc := range map[string]struct {
			text, certs string
			trusted     []cp.DirAuthority
			at          time.Time
			want        string
			quorum      bool
		}{
			"good":            {text, certs, trusted, docgen.Epoch, "good,good,good", true},
			"CRLF":            {crlf(text), crlf(certs), trusted, docgen.Epoch, "good,good,good", true},
			"edited":          {edit(t, text, "Bandwidth=", "Bandwidth=1"), certs, trusted, docgen.Epoch, "bad,bad,bad", false},
			"one bad":         {spoil(text, "directory-signature"), certs, trusted, docgen.Epoch, "bad,good,good", true},
			"one, thrice":     {unsigned + strings.Repeat(signatures[0], 3), certs, trusted, docgen.Epoch, "good,repeated,repeated", false},
			"one certificate": {text, firstCert, trusted, docgen.Epoch, "good,no certificate,no certificate", false},
			"public network":  {text, certs, nil, docgen.Epoch, "untrusted,untrusted,untrusted", false},
			"trust nobody":    {text, certs, []cp.DirAuthority{}, docgen.Epoch, "untrusted,untrusted,untrusted", false},
			"trust one":       {text, certs, trusted[:1], docgen.Epoch, "good,untrusted,untrusted", true},
			"exactly half": {
				text, certs, []cp.DirAuthority{trusted[0], trusted[0], {Identity: cp.Fingerprint{absent}}}, docgen.Epoch,
				"good,untrusted,untrusted", false,
			},
			"too late": {
				text, certs, trusted, docgen.Epoch.AddDate(2, 0, 0),
				"expired certificate,expired certificate,expired certificate", false,
			},
			"forged":          {text, spoil(certs, "dir-key-certification"), trusted, docgen.Epoch, "bad certificate,good,good", true},
			"expiry edited":   {text, edit(t, certs, "expires 2", "expires 3"), trusted, docgen.Epoch, "bad certificate,good,good", true},
			"forged and real": {text, spoil(firstCert, "dir-key-crosscert") + certs, trusted, docgen.Epoch, "good,good,good", true},
		} {
			v, err := parse(t, tc.text).Verify(parseAll(t, cp.ParseCertificates, []byte(tc.certs)), cp.VerifyOptions{Authorities: tc.trusted, At: tc.at})
			var got []string
			for _, s := range v.Signatures {
				got = append(got, s.Status.String())
			}
			if strings.Join(got, ",") != tc.want || v.Good != strings.Count(tc.want, "good") ||
				tc.quorum && err != nil || !tc.quorum && !errors.Is(err, cp.ErrNoQuorum) {
				t.Errorf("%s, ns %v: got %v, %d good, error %v; want %s", name, ns, got, v.Good, err, tc.want)
			}
		}

		stranger := text + edit(t, signatures[0], signers[0].Fingerprint(), cp.Fingerprint{absent}.String())
		_, err := parse(t, stranger).Verify(parseAll(t, cp.ParseCertificates, []byte(certs)), cp.VerifyOptions{Authorities: trusted, At: docgen.Epoch})
		if err == nil || !strings.Contains(err.Error(), "dir-source") {
			t.Errorf("a signer without a dir-source line: got %v", err)
		}
	}
}

func TestCertificateFaults(t *testing.T) {
	good := string(docgen.Authorities(1)[0].Certificate())
	for cause, bad := range map[string]string{
		"version 3":                 edit(t, good, "version 3", "version 4"),
		"fingerprint is not":        edit(t, good, docgen.Authorities(1)[0].Fingerprint(), cp.Fingerprint{}.String()),
		`missing "dir-key-expires"`: edit(t, good, "dir-key-expires", "novel"),
		"not an RSA public key":     edit(t, good, "KEY-----\nMI", "KEY-----\nAA"),
		"cut off":                   upTo(good, "dir-key-certification"),
		"follows the certification": good + "dir-address 192.0.2.1:80\n",
	} {
		certs, skipped, err := cp.ParseCertificates([]byte(bad + good))
		if len(certs) != 1 || err != nil || len(skipped) != 1 || !strings.Contains(skipped[0].Error(), cause) {
			t.Errorf("%s: got %d certificates, skipped %v, error %v", cause, len(certs), skipped, err)
		}
	}
	if new(cp.Certificate).Verify(time.Time{}) == nil {
		t.Error("an empty certificate verifies")
	}
}

// Without the cross-certification an authority could claim another's signing
// key, and so its signatures.
func TestCrossCertification(t *testing.T) {
	var keys [2]*rsa.PrivateKey
	for i := range keys {
		var err error
		if keys[i], err = rsa.GenerateKey(rand.Reader, 1024); err != nil {
			t.Fatal(err)
		}
	}
	identity, signing := keys[0], keys[1]
	object := func(label string, b []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: label, Bytes: b}))
	}
	der := func(key *rsa.PrivateKey) []byte { return x509.MarshalPKCS1PublicKey(&key.PublicKey) }
	sign := func(key *rsa.PrivateKey, text []byte) string {
		digest := sha1.Sum(text)
		sig, err := rsa.SignPKCS1v15(nil, key, 0, digest[:])
		if err != nil {
			t.Fatal(err)
		}
		return object("SIGNATURE", sig)
	}
	for _, tc := range []struct {
		crosscert string
		valid     bool
	}{
		{"dir-key-crosscert\n" + sign(signing, der(identity)), true},
		{"dir-key-crosscert\n" + sign(signing, der(signing)), false},
		{"dir-key-crosscert\n" + sign(identity, der(identity)), false},
		{"", false},
	} {
		text := fmt.Appendf(nil, "dir-key-certificate-version 3\nfingerprint %X\n"+
			"dir-key-published 2025-01-01 00:00:00\ndir-key-expires 2027-01-01 00:00:00\n"+
			"dir-identity-key\n%sdir-signing-key\n%s%sdir-key-certification\n",
			sha1.Sum(der(identity)), object("RSA PUBLIC KEY", der(identity)), object("RSA PUBLIC KEY", der(signing)), tc.crosscert)
		err := parseAll(t, cp.ParseCertificates, append(text, sign(identity, text)...))[0].Verify(docgen.Epoch)
		if tc.valid != (err == nil) || err != nil && !strings.Contains(err.Error(), "cross-certify") {
			t.Errorf("with %q: got %v", tc.crosscert, err)
		}
	}
}

package testnet

import (
	"bytes"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha512"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// keyBits is the one size that tor allows for a relay's identity. Authorities
// get the same: their keys protect nothing, and larger ones take seconds to make.
const keyBits = 1024

// A key is an RSA key. Making keys here spares a run of tor for each relay, and
// of tor-gencert for each authority.
type key struct{ *rsa.PrivateKey }

func newKey() (key, error) {
	k, err := rsa.GenerateKey(rand.Reader, keyBits)
	return key{k}, err
}

func (k key) fingerprint() consensusparse.Fingerprint {
	return sha1.Sum(x509.MarshalPKCS1PublicKey(&k.PublicKey))
}

func (k key) publicObject() []byte {
	return object("RSA PUBLIC KEY", x509.MarshalPKCS1PublicKey(&k.PublicKey))
}

// sign returns a signature object as tor makes them, with no DigestInfo.
func (k key) sign(label string, digest []byte) ([]byte, error) {
	sig, err := rsa.SignPKCS1v15(nil, k.PrivateKey, 0, digest)
	return object(label, sig), err
}

// save puts the key where a tor with the given data directory looks for it.
func (k key) save(dataDir, name string) error {
	return saveKeyFile(dataDir, name, object("RSA PRIVATE KEY", x509.MarshalPKCS1PrivateKey(k.PrivateKey)))
}

func saveKeyFile(dataDir, name string, content []byte) error {
	dir := filepath.Join(dataDir, "keys")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	return os.WriteFile(filepath.Join(dir, name), content, 0o600)
}

func object(label string, content []byte) []byte {
	return pem.EncodeToMemory(&pem.Block{Type: label, Bytes: content})
}

// A familyKey is the Ed25519 key by which relays show that they are one family.
type familyKey struct{ ed25519.PrivateKey }

func newFamilyKey() (familyKey, error) {
	_, k, err := ed25519.GenerateKey(nil)
	return familyKey{k}, err
}

// id returns the value of tor's option FamilyId.
func (k familyKey) id() string { return unpadded(k.Public().(ed25519.PublicKey)) }

// save writes what "tor --keygen-family" would: a header of 32 bytes, and the key as
// RFC 8032 (5.1.5) expands it.
func (k familyKey) save(dataDir string) error {
	var header [32]byte
	copy(header[:], "== ed25519v1-secret: fmly-id ==")
	expanded := sha512.Sum512(k.Seed())
	expanded[0] &= 248
	expanded[31] &= 127
	expanded[31] |= 64
	return saveKeyFile(dataDir, "family.secret_family_key", append(header[:], expanded[:]...))
}

// A signer is an authority's power to sign a consensus.
type signer struct {
	identity consensusparse.Fingerprint
	signing  key
}

// newSigner makes an authority's keys and certificate, in its data directory.
func newSigner(dataDir string, now time.Time) (signer, error) {
	identity, err1 := newKey()
	signing, err2 := newKey()
	if err := errors.Join(err1, err2); err != nil {
		return signer{}, err
	}
	id := identity.fingerprint()
	crosscert, err1 := signing.sign("ID SIGNATURE", id[:])
	cert := fmt.Appendf(nil, "dir-key-certificate-version 3\nfingerprint %s\ndir-key-published %s\ndir-key-expires %s\n"+
		"dir-identity-key\n%sdir-signing-key\n%sdir-key-crosscert\n%sdir-key-certification\n",
		id, now.UTC().Format(time.DateTime), now.UTC().AddDate(1, 0, 0).Format(time.DateTime),
		identity.publicObject(), signing.publicObject(), crosscert)
	digest := sha1.Sum(cert)
	certification, err2 := identity.sign("SIGNATURE", digest[:])
	return signer{id, signing}, errors.Join(err1, err2,
		signing.save(dataDir, "authority_signing_key"),
		saveKeyFile(dataDir, "authority_certificate", append(cert, certification...)))
}

const signatureKeyword = "directory-signature "

// resign replaces the signatures of a consensus.
func resign(consensus []byte, flavor consensusparse.Flavor, signers []signer) ([]byte, error) {
	body, _, _ := bytes.Cut(consensus, []byte("\n"+signatureKeyword))
	out := fmt.Appendf(nil, "%s\n", bytes.TrimSuffix(body, []byte("\n")))
	hash, algorithm := sha1.New(), ""
	if flavor == consensusparse.Microdesc {
		hash, algorithm = sha256.New(), "sha256 "
	}
	hash.Write(out)
	hash.Write([]byte(signatureKeyword))
	for _, s := range signers {
		sig, err := s.signing.sign("SIGNATURE", hash.Sum(nil))
		if err != nil {
			return nil, err
		}
		out = fmt.Appendf(out, "%s%s%s %s\n%s", signatureKeyword, algorithm, s.identity, s.signing.fingerprint(), sig)
	}
	return out, nil
}

package docgen

import (
	"crypto/rsa"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/x509"
	"fmt"
	"math/big"
	"time"
)

// An Authority is a directory authority whose signatures verify.
type Authority struct {
	Nickname           string
	Published, Expires time.Time // of its certificate; by default a year either side of Epoch

	identity, signing *rsa.PrivateKey // nil for the stand-in of an unsigned network
}

// Authorities returns n authorities, the same ones on every call. Each takes
// some tens of milliseconds to make.
func Authorities(n int) []*Authority {
	all := make([]*Authority, n)
	for i := range all {
		name := fmt.Sprint("authority", i)
		all[i] = &Authority{
			Nickname:  name,
			Published: Epoch.AddDate(-1, 0, 0),
			Expires:   Epoch.AddDate(1, 0, 0),
			identity:  derivedKey("identity " + name),
			signing:   derivedKey("signing " + name),
		}
	}
	return all
}

// derivedKey returns a 1024-bit key that depends only on label, which
// rsa.GenerateKey refuses to do.
func derivedKey(label string) *rsa.PrivateKey {
	one, e := big.NewInt(1), big.NewInt(65537)
	prime := func(label string) *big.Int {
		b := filler(label, 64)
		b[0] |= 0xc0
		b[63] |= 1
		p := new(big.Int).SetBytes(b)
		for !p.ProbablyPrime(0) || new(big.Int).Mod(p, e).Cmp(one) == 0 {
			p.Add(p, big.NewInt(2))
		}
		return p
	}
	p, q := prime("p "+label), prime("q "+label)
	totient := new(big.Int).Mul(new(big.Int).Sub(p, one), new(big.Int).Sub(q, one))
	key := &rsa.PrivateKey{
		PublicKey: rsa.PublicKey{N: new(big.Int).Mul(p, q), E: int(e.Int64())},
		D:         new(big.Int).ModInverse(e, totient),
		Primes:    []*big.Int{p, q},
	}
	key.Precompute()
	return key
}

func publicKey(key *rsa.PrivateKey) []byte {
	if key == nil {
		return fillerKey("stand-in")
	}
	return x509.MarshalPKCS1PublicKey(&key.PublicKey)
}

// signature signs as tor does: PKCS #1 v1.5 padding around the bare digest.
func signature(key *rsa.PrivateKey, digest []byte) []byte {
	if key == nil {
		return filler("stand-in", 128)
	}
	sig, err := rsa.SignPKCS1v15(nil, key, 0, digest)
	if err != nil {
		panic(err) // the key and the digest are both of our making
	}
	return sig
}

// Identity returns the authority's v3 identity.
func (a *Authority) Identity() [20]byte { return sha1.Sum(publicKey(a.identity)) }

// Fingerprint returns the v3 identity as 40 hex digits.
func (a *Authority) Fingerprint() string { return fingerprint(a.Identity()) }

// Certificate returns the text of the authority's key certificate.
func (a *Authority) Certificate() []byte {
	var d document
	d.line("dir-key-certificate-version", "3")
	d.line("fingerprint", a.Fingerprint())
	d.time("dir-key-published", a.Published)
	d.time("dir-key-expires", a.Expires)
	d.WriteString("dir-identity-key\n")
	d.object("RSA PUBLIC KEY", publicKey(a.identity))
	d.WriteString("dir-signing-key\n")
	d.object("RSA PUBLIC KEY", publicKey(a.signing))
	d.WriteString("dir-key-crosscert\n")
	id := a.Identity()
	d.object("ID SIGNATURE", signature(a.signing, id[:]))
	d.WriteString("dir-key-certification\n")
	digest := sha1.Sum(d.Bytes())
	d.object("SIGNATURE", signature(a.identity, digest[:]))
	return d.Bytes()
}

// Certificates returns the authorities' certificates, one after another.
func (n Network) Certificates() []byte {
	var d document
	for _, a := range n.Authorities {
		d.Write(a.Certificate())
	}
	return d.Bytes()
}

func (n *Network) signers() []*Authority {
	if len(n.Authorities) == 0 {
		return []*Authority{{Nickname: "unsigned"}}
	}
	return n.Authorities
}

// sign appends the signatures to a consensus that is otherwise complete.
func (n *Network) sign(d *document) {
	const keyword = "directory-signature "
	hash, algorithm := sha256.New(), "sha256 "
	if n.NS {
		hash, algorithm = sha1.New(), ""
	}
	hash.Write(d.Bytes())
	hash.Write([]byte(keyword))
	for _, a := range n.signers() {
		fmt.Fprintf(d, "%s%s%s %X\n", keyword, algorithm, a.Fingerprint(), sha1.Sum(publicKey(a.signing)))
		d.object("SIGNATURE", signature(a.signing, hash.Sum(nil)))
	}
}

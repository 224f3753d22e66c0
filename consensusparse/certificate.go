package consensusparse

import (
	"crypto/rsa"
	"crypto/sha1"
	"crypto/x509"
	"errors"
	"fmt"
	"time"
)

// A Certificate is an authority's statement that a key signs on its behalf.
type Certificate struct {
	Identity           Fingerprint // the digest of the authority's identity key
	SigningKey         Fingerprint // the digest of the signing key
	Published, Expires time.Time

	identityKey, signingKey  *rsa.PublicKey
	crosscert, certification []byte
	digest                   [sha1.Size]byte
}

// ParseCertificates reads any number of key certificates, as in tor's
// cached-certs. A malformed one costs only itself, and is reported in skipped.
// The error is for input that is too large or is something else altogether.
// Signatures and expiry are left to [Certificate.Verify].
func ParseCertificates(data []byte) (certs []*Certificate, skipped []*ParseError, err error) {
	return parseCertificates(whole(data))
}

func parseCertificates(file pieces) (certs []*Certificate, skipped []*ParseError, err error) {
	skipped, err = parseEach(file, format{"key certificates", "dir-key-certificate-version", MaxConsensusSize}, func(s *scanner) error {
		c, err := parseCertificate(s)
		if err == nil {
			certs = append(certs, c)
		}
		return err
	})
	if err != nil {
		return nil, nil, err
	}
	return certs, skipped, nil
}

// certificateKeywords may not repeat, and all but the last must occur. The
// oldest certificates lack that one: they parse, but do not verify.
var certificateKeywords = []string{
	"fingerprint", "dir-key-published", "dir-key-expires", "dir-identity-key", "dir-signing-key",
	"dir-key-certification", "dir-key-crosscert",
}

func parseCertificate(s *scanner) (*Certificate, error) {
	if version := firstWord(s.args); string(version) != "3" {
		return nil, fmt.Errorf("want certificate version 3, found %s", quote(version))
	}
	c, first, signed := new(Certificate), s.line, false
	var claimed Fingerprint
	once := seen{keywords: certificateKeywords}
	err := s.items(&once, func() (err error) {
		if signed {
			return fmt.Errorf("%s follows the certification", quote(s.keyword))
		}
		switch string(s.keyword) {
		case "fingerprint":
			if !decodeHex(&claimed, firstWord(s.args)) {
				err = malformed("fingerprint", s.args)
			}
		case "dir-key-published":
			c.Published, err = parseTime(s.args)
		case "dir-key-expires":
			c.Expires, err = parseTime(s.args)
		case "dir-identity-key":
			c.identityKey, c.Identity, err = readRSAKey(s)
		case "dir-signing-key":
			c.signingKey, c.SigningKey, err = readRSAKey(s)
		case "dir-key-crosscert":
			c.crosscert, err = s.decodeObject("ID SIGNATURE", "SIGNATURE")
		case "dir-key-certification":
			c.digest, signed = sha1.Sum(s.text[:s.lineEnd()]), true
			c.certification, err = s.decodeObject("SIGNATURE")
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	if !signed {
		return nil, fmt.Errorf("%w: the certificate ends before its certification", ErrTruncated)
	}
	s.line = first // what follows is the fault of no one line
	if err := once.require(len(certificateKeywords) - 1); err != nil {
		return nil, err
	}
	if claimed != c.Identity {
		return nil, errors.New("the fingerprint is not that of the identity key")
	}
	return c, nil
}

func readRSAKey(s *scanner) (*rsa.PublicKey, Fingerprint, error) {
	// Authorities use 3072 at most, and the cost of a check is quadratic.
	const mostBits = 8192
	der, err := s.decodeObject("RSA PUBLIC KEY")
	if err != nil {
		return nil, Fingerprint{}, err
	}
	key, err := x509.ParsePKCS1PublicKey(der)
	if err != nil {
		return nil, Fingerprint{}, fmt.Errorf("%s is not an RSA public key", s.keyword)
	}
	if key.N.BitLen() > mostBits {
		return nil, Fingerprint{}, fmt.Errorf("%w: the limit for an RSA key is %d bits", ErrTooLarge, mostBits)
	}
	return key, sha1.Sum(der), nil
}

var errExpired = errors.New("the certificate expired")

// Verify checks that the two keys have signed for each other, and that the
// certificate has not expired at the given time. It does not say whether the
// authority deserves trust.
func (c *Certificate) Verify(at time.Time) error {
	switch {
	case !checkRSA(c.identityKey, c.digest[:], c.certification):
		return errors.New("the identity key did not sign the certificate")
	case !checkRSA(c.signingKey, c.Identity[:], c.crosscert):
		return errors.New("the signing key did not cross-certify the identity key")
	case at.After(c.Expires):
		return fmt.Errorf("%w at %s", errExpired, c.Expires.Format(time.DateTime))
	}
	return nil
}

// checkRSA checks a signature in tor's form: PKCS #1 v1.5 without a DigestInfo.
func checkRSA(key *rsa.PublicKey, digest, signature []byte) bool {
	return key != nil && len(digest) > 0 && rsa.VerifyPKCS1v15(key, 0, digest, signature) == nil
}

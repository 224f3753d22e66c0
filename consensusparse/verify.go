package consensusparse

import (
	"errors"
	"fmt"
	"strings"
	"time"
)

// DefaultAuthorities returns the authorities of the public network, as tor
// 0.4.9.11 lists them. Older consensuses were signed by other sets.
func DefaultAuthorities() []DirAuthority {
	authority := func(nickname, identity string) DirAuthority {
		a := DirAuthority{Nickname: nickname}
		decodeHex(&a.Identity, []byte(identity))
		return a
	}
	return []DirAuthority{
		authority("moria1", "F533C81CEF0BC0267857C99B2F471ADF249FA232"),
		authority("tor26", "2F3DF9CA0E5D36F2685A2DA67184EB8DCB8CBA8C"),
		authority("dizum", "E8A9C45EDE6D711294FADF8E7951F4DE6CA56B58"),
		authority("gabelmoo", "ED03BB616EB2F60BEC80151114BB25CEF515B226"),
		authority("dannenberg", "0232AF901C31A04EE9848595AF9BB7620D4C5B2E"),
		authority("maatuska", "49015F787433103580E3B66A1707A00E60F2D15B"),
		authority("longclaw", "23D15D965BC35114467363C165C4F724B64B4F66"),
		authority("bastet", "27102BC123E7AF1D4741AE047E160C91ADC76B21"),
		authority("faravahar", "70849B868D606BAECFB6128C5E3D782029AA394F"),
	}
}

// VerifyOptions says whom to trust, and when. The zero value is what a client
// of the public network wants.
type VerifyOptions struct {
	// Authorities are the trusted authorities; nil means [DefaultAuthorities].
	// Only their identities matter.
	Authorities []DirAuthority
	// At is the time at which certificates must not have expired; zero means
	// now. For an archived consensus, give its ValidAfter.
	At time.Time
}

// A SignatureStatus is the outcome of checking one signature.
type SignatureStatus uint8

// The outcomes. Only a good signature counts toward the quorum.
const (
	SignatureBad                SignatureStatus = iota // it does not match the document
	SignatureGood                                      // by a trusted authority, under a valid certificate
	SignatureUntrusted                                 // by an authority outside the trusted set; not checked
	SignatureNoCertificate                             // no certificate names its signing key
	SignatureBadCertificate                            // its certificate is forged or damaged
	SignatureExpiredCertificate                        // it matches, but its certificate has expired
	SignatureRepeated                                  // the authority has signed already
)

var statusNames = [...]string{"bad", "good", "untrusted", "no certificate", "bad certificate", "expired certificate", "repeated"}

// String returns a word or two, such as "no certificate".
func (s SignatureStatus) String() string {
	if int(s) >= len(statusNames) {
		return fmt.Sprintf("SignatureStatus(%d)", uint8(s))
	}
	return statusNames[s]
}

// A SignatureCheck is a signature and what became of it.
type SignatureCheck struct {
	Signature
	Nickname string // of the signer, as the consensus gives it
	Status   SignatureStatus
}

// A Verification says who signed a consensus.
type Verification struct {
	Signatures []SignatureCheck // parallel to Consensus.Signatures
	Good       int              // trusted authorities with a good signature
	Needed     int              // more than half of the trusted authorities
}

// ErrNoQuorum says that too few trusted authorities signed a consensus.
var ErrNoQuorum = errors.New("no quorum")

// Verify checks that more than half of the trusted authorities signed the
// consensus, under valid certificates from certs. Bad signatures do not count,
// but neither do they veto. The Verification is filled in also on failure.
//
// It vouches for the text that was parsed, not for later changes to c, and it
// does not say whether the consensus is still current.
func (c *Consensus) Verify(certs []*Certificate, opts VerifyOptions) (Verification, error) {
	if opts.Authorities == nil {
		opts.Authorities = DefaultAuthorities()
	}
	if opts.At.IsZero() {
		opts.At = time.Now()
	}
	trusted := make(map[Fingerprint]bool)
	for _, a := range opts.Authorities {
		trusted[a.Identity] = true
	}
	sources := make(map[Fingerprint]string)
	for _, s := range c.Sources {
		sources[s.Identity] = s.Nickname
	}

	v := Verification{Needed: len(trusted)/2 + 1}
	type attempt struct {
		Fingerprint
		Algorithm
	}
	tried, counted := make(map[attempt]bool), make(map[Fingerprint]bool)
	var stranger error
	for _, sig := range c.Signatures {
		nickname, isSource := sources[sig.Identity]
		check := SignatureCheck{Signature: sig, Nickname: nickname}
		if !isSource {
			stranger = fmt.Errorf("signer %v has no dir-source line", sig.Identity)
		}
		switch a := (attempt{sig.Identity, sig.Algorithm}); {
		case !trusted[sig.Identity]:
			check.Status = SignatureUntrusted
		case tried[a] || counted[sig.Identity]:
			check.Status = SignatureRepeated
		default:
			tried[a] = true
			if check.Status = c.checkSignature(sig, certs, opts.At); check.Status == SignatureGood {
				counted[sig.Identity] = true
				v.Good++
			}
		}
		v.Signatures = append(v.Signatures, check)
	}
	if v.Good < v.Needed {
		return v, fmt.Errorf("%w: %d of the %d trusted authorities gave a good signature, and %d must%s",
			ErrNoQuorum, v.Good, len(trusted), v.Needed, v.failures())
	}
	return v, stranger // tor refuses such a document
}

// checkSignature tries every certificate for the signing key, since an
// authority may have renewed one, and anyone can put a forged one beside it.
func (c *Consensus) checkSignature(sig Signature, certs []*Certificate, at time.Time) SignatureStatus {
	status := SignatureNoCertificate
	for _, cert := range certs {
		if cert.Identity != sig.Identity || cert.SigningKey != sig.SigningKey {
			continue
		}
		switch err := cert.Verify(at); {
		case err != nil && !errors.Is(err, errExpired):
			if status == SignatureNoCertificate {
				status = SignatureBadCertificate
			}
		case !checkRSA(cert.signingKey, c.digests[sig.Algorithm], sig.Bytes):
			return SignatureBad
		case err == nil:
			return SignatureGood
		default:
			status = SignatureExpiredCertificate
		}
	}
	return status
}

// failures counts the signatures that are not good, by cause.
func (v Verification) failures() string {
	var counts [len(statusNames)]int
	for _, s := range v.Signatures {
		counts[s.Status]++
	}
	var parts []string
	for status, n := range counts {
		if n > 0 && SignatureStatus(status) != SignatureGood {
			parts = append(parts, fmt.Sprintf("%s: %d", statusNames[status], n))
		}
	}
	if parts == nil {
		return ""
	}
	return " (" + strings.Join(parts, ", ") + ")"
}

package consensusparse

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
)

// checkFamilyCert returns the family to which an Ed25519 certificate admits the
// relay with the given identity. The expiry is not checked: a descriptor is
// current for as long as a consensus lists it. Tor drops one whose certificate has
// expired (from 0.4.9.14 on), so none comes to us from a running tor.
func checkFamilyCert(cert []byte, identity [32]byte) (FamilyID, error) {
	// Version (1 byte), type (1), expiry (4), key type (1), certified key (32),
	// number of extensions (1), extensions, signature.
	const (
		version, typeFamily = 1, 0x0C
		keyAt, countAt      = 7, 39

		extSigningKey     = 4
		affectsValidation = 1
	)
	errShort := errors.New("the certificate is too short")
	if len(cert) < countAt+1+ed25519.SignatureSize {
		return "", errShort
	}
	body, signature := cert[:len(cert)-ed25519.SignatureSize], cert[len(cert)-ed25519.SignatureSize:]
	if body[0] != version || body[1] != typeFamily {
		return "", fmt.Errorf("version %d, type %d is not a family certificate", body[0], body[1])
	}
	if [32]byte(body[keyAt:]) != identity {
		return "", errors.New("it certifies another relay")
	}
	var key ed25519.PublicKey
	rest := body[countAt+1:]
	for range body[countAt] {
		// Length (2 bytes), type (1), flags (1), data.
		if len(rest) < 4 || len(rest) < 4+int(binary.BigEndian.Uint16(rest)) {
			return "", errShort
		}
		end := 4 + int(binary.BigEndian.Uint16(rest))
		if rest[2] == extSigningKey {
			key = rest[4:end]
		} else if rest[3]&affectsValidation != 0 {
			return "", fmt.Errorf("unknown critical extension %d", rest[2])
		}
		rest = rest[end:]
	}
	if len(key) != ed25519.PublicKeySize {
		return "", errors.New("it does not hold the family key")
	}
	if !ed25519.Verify(key, body, signature) {
		return "", errors.New("bad signature")
	}
	return FamilyID("ed25519:" + base64.RawStdEncoding.EncodeToString(key)), nil
}

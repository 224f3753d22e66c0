package circuit

import (
	"bytes"
	"crypto/sha3"
	"encoding/base32"
	"fmt"
	"slices"
	"strings"
)

func isOnion(host string) bool { return strings.HasSuffix(strings.ToLower(host), ".onion") }

// checkOnion says what is wrong with an onion name, without quoting it. It serves
// to explain a failure, not to refuse: tor may have a mapping for any name.
func checkOnion(host string) error {
	name, ok := strings.CutSuffix(strings.ToUpper(host), ".ONION")
	if !ok {
		return nil
	}
	name = name[strings.LastIndexByte(name, '.')+1:]
	const keySize, version = 32, 3
	raw, err := base32.StdEncoding.DecodeString(name)
	var fault string
	switch {
	case len(name) == 16:
		fault = "is of version 2, which tor no longer supports"
	case len(name) != 56:
		fault = "does not have 56 characters"
	case err != nil || len(raw) != keySize+3:
		fault = "has characters other than a to z and 2 to 7"
	default:
		sum := sha3.Sum256(slices.Concat([]byte(".onion checksum"), raw[:keySize], []byte{version}))
		if bytes.Equal(raw[keySize:], []byte{sum[0], sum[1], version}) {
			return nil
		}
		fault = "is mistyped: its checksum is wrong"
	}
	return fmt.Errorf("%w: the onion name %s", ErrForbidden, fault)
}

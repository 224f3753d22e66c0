package circuit

import (
	"slices"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/internal/control"
)

// A field is a property by which streams can be kept apart.
type field uint8

const (
	fieldUsername field = iota
	fieldPassword
	fieldClientAddr
	fieldSessionGroup
	fieldNymEpoch
	fieldDestAddr
	fieldDestPort
	fieldProtocol
	fieldIdentity // ours: the count of Dialer.NewIdentity calls
	fieldStream   // ours: the stream itself, when it must share with no other
	numFields
)

// isoFields are tor's names for the fields, in order.
var isoFields = []string{
	"SOCKS_USERNAME", "SOCKS_PASSWORD", "CLIENTADDR", "SESSION_GROUP", "NYM_EPOCH", "DESTADDR", "DESTPORT", "CLIENT_PROTOCOL",
}

// An isolation describes a stream, or all the streams that a circuit has had.
// The zero value is that of a circuit that has had none.
type isolation struct {
	values [numFields]string
	wanted uint16 // a bit for each field that some stream isolates by
	mixed  uint16 // a bit for each field on which the streams differ
}

// newIsolation describes the stream of a NEW event. Without ISO_FIELDS, or with
// one that we do not know, the stream gets a circuit to itself.
func newIsolation(e control.Stream, identity int) isolation {
	iso := isolation{wanted: 1 << fieldIdentity, values: [numFields]string{
		fieldUsername:     e.Username,
		fieldPassword:     e.Password,
		fieldClientAddr:   e.SourceAddr[:max(strings.LastIndexByte(e.SourceAddr, ':'), 0)],
		fieldSessionGroup: e.SessionGroup,
		fieldNymEpoch:     e.NymEpoch,
		fieldDestAddr:     strings.ToLower(e.Host),
		fieldDestPort:     strconv.Itoa(int(e.Port)),
		fieldProtocol:     e.ClientProtocol,
		fieldIdentity:     strconv.Itoa(identity),
		fieldStream:       strconv.FormatUint(uint64(e.ID), 10),
	}}
	if len(e.IsoFields) == 0 {
		iso.wanted |= 1 << fieldStream
	}
	for _, name := range e.IsoFields {
		if f := slices.Index(isoFields, name); f >= 0 {
			iso.wanted |= 1 << f
		} else {
			iso.wanted |= 1 << fieldStream
		}
	}
	return iso
}

func (c *isolation) unused() bool { return c.wanted == 0 }

// admits reports whether a stream agrees with all of a circuit's streams on
// every field that it or any of them isolates by.
func (c *isolation) admits(s *isolation) bool {
	if c.unused() {
		return true
	}
	wanted := c.wanted | s.wanted
	if wanted&c.mixed != 0 {
		return false
	}
	for f := range numFields {
		if wanted&(1<<f) != 0 && c.values[f] != s.values[f] {
			return false
		}
	}
	return true
}

// add records a stream on a circuit.
func (c *isolation) add(s *isolation) {
	if c.unused() {
		*c = *s
		return
	}
	c.wanted |= s.wanted
	for f := range numFields {
		if c.values[f] != s.values[f] {
			c.mixed |= 1 << f
		}
	}
}

// byCredentials reports whether a stream has credentials and isolates by them.
func (c *isolation) byCredentials() bool {
	return c.wanted&(1<<fieldUsername) != 0 && c.values[fieldUsername]+c.values[fieldPassword] != ""
}

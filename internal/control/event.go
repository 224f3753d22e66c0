package control

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/consensusparse"
)

// An EventType names a kind of event.
type EventType string

// The events that this module uses.
const (
	EventCircuit       EventType = "CIRC"
	EventStream        EventType = "STREAM"
	EventSignal        EventType = "SIGNAL"
	EventConfChanged   EventType = "CONF_CHANGED"
	EventStatusClient  EventType = "STATUS_CLIENT"
	EventStatusGeneral EventType = "STATUS_GENERAL"
	EventConnection    EventType = "ORCONN"
	EventNewDesc       EventType = "NEWDESC"
	EventAddrMap       EventType = "ADDRMAP"
)

// An Event is a message that tor sends unasked.
type Event struct {
	Type  EventType
	Text  string // the rest of the first line
	Lines []Line // every line, the first included
}

// ParseEvent splits a reply of status [CodeEvent].
func ParseEvent(r Reply) Event {
	name, text, _ := strings.Cut(r.Lines[0].Text, " ")
	return Event{EventType(name), text, r.Lines}
}

// A CircuitID names a circuit for as long as one tor process runs. Zero is none.
type CircuitID uint64

// A StreamID names a stream for as long as one tor process runs.
type StreamID uint64

// A Status is the state of a circuit, a stream or a connection. Unknown ones are passed on.
type Status string

// The statuses. Failed and Closed apply to all three, and Launched also to connections.
const (
	Launched Status = "LAUNCHED"
	Extended Status = "EXTENDED"
	Built    Status = "BUILT"

	New            Status = "NEW"
	NewResolve     Status = "NEWRESOLVE"
	ControllerWait Status = "CONTROLLER_WAIT"
	SentConnect    Status = "SENTCONNECT"
	SentResolve    Status = "SENTRESOLVE"
	Remap          Status = "REMAP"
	Succeeded      Status = "SUCCEEDED"
	Detached       Status = "DETACHED"

	Connected Status = "CONNECTED"

	Failed Status = "FAILED"
	Closed Status = "CLOSED"
)

// A Reason is tor's word for why a circuit or a stream ended.
type Reason string

// A Circuit is a CIRC event, or a line of circuit-status.
type Circuit struct {
	ID                   CircuitID
	Status               Status
	Path                 []consensusparse.Fingerprint // completed hops only
	BuildFlags           []string
	Purpose, ConfluxID   string
	Reason, RemoteReason Reason
}

// ParseCircuit reads the text of a CIRC event.
func ParseCircuit(text string) (Circuit, error) {
	id, rest, _ := strings.Cut(text, " ")
	status, rest, _ := strings.Cut(rest, " ")
	n, err := strconv.ParseUint(id, 10, 64)
	if err != nil || status == "" {
		return Circuit{}, fmt.Errorf("%w: a circuit lacks its id or status", ErrProtocol)
	}
	c := Circuit{ID: CircuitID(n), Status: Status(status)}
	if strings.HasPrefix(rest, "$") {
		var path string
		path, rest, _ = strings.Cut(rest, " ")
		for hop := range strings.SplitSeq(path, ",") {
			identity, err := ParseRelay(hop)
			if err != nil {
				return Circuit{}, fmt.Errorf("%w: a hop of circuit %d is not a fingerprint", ErrProtocol, n)
			}
			c.Path = append(c.Path, identity)
		}
	}
	fields, err := ParseFields(rest)
	if err != nil {
		return Circuit{}, err
	}
	c.BuildFlags, c.Purpose, c.ConfluxID = splitList(fields["BUILD_FLAGS"]), fields["PURPOSE"], fields["CONFLUX_ID"]
	c.Reason, c.RemoteReason = Reason(fields["REASON"]), Reason(fields["REMOTE_REASON"])
	return c, nil
}

// ParseRelay reads "$fingerprint", with or without a nickname after it.
func ParseRelay(name string) (consensusparse.Fingerprint, error) {
	if i := strings.IndexAny(name, "~="); i >= 0 {
		name = name[:i]
	}
	return consensusparse.ParseFingerprint(name)
}

// A Connection is an ORCONN event: news of one of tor's connections to relays.
type Connection struct {
	Relay  consensusparse.Fingerprint
	Status Status
	Reason Reason
}

// ParseConnection reads the text of an ORCONN event. It fails if tor cannot name the relay.
func ParseConnection(text string) (Connection, error) {
	name, rest, _ := strings.Cut(text, " ")
	status, rest, _ := strings.Cut(rest, " ")
	relay, err := ParseRelay(name)
	fields, _ := ParseFields(rest) // or there is no reason
	return Connection{relay, Status(status), Reason(fields["REASON"])}, err
}

// A Stream is a STREAM event, or a line of stream-status.
type Stream struct {
	ID                   StreamID
	Status               Status
	Circuit              CircuitID
	Host                 string // without brackets
	Port                 uint16
	Reason, RemoteReason Reason
	// SourceAddr and Purpose come only with New and NewResolve.
	SourceAddr, Purpose string
	// FromExit is set if a Remap gives the address that the exit found.
	FromExit bool

	Username, Password                     string
	ClientProtocol, NymEpoch, SessionGroup string
	IsoFields                              []string
}

// ParseStream reads the text of a STREAM event. Tor does not escape host
// names, so an application can garble the event of its own stream: along with
// an error, ID and Status are set if they could be read.
func ParseStream(text string) (Stream, error) {
	words := strings.SplitN(text, " ", 5)
	if len(words) < 4 {
		return Stream{}, fmt.Errorf("%w: a stream has %d of 4 fields", ErrProtocol, len(words))
	}
	id, err1 := strconv.ParseUint(words[0], 10, 64)
	circuit, err2 := strconv.ParseUint(words[2], 10, 64)
	if err1 != nil || err2 != nil {
		return Stream{}, fmt.Errorf("%w: a stream or its circuit lacks an id", ErrProtocol)
	}
	s := Stream{ID: StreamID(id), Status: Status(words[1]), Circuit: CircuitID(circuit)}
	colon := strings.LastIndexByte(words[3], ':')
	port, err := strconv.ParseUint(words[3][colon+1:], 10, 16)
	if colon < 0 || err != nil {
		return s, fmt.Errorf("%w: the target of stream %d is not host:port", ErrProtocol, id)
	}
	s.Host, s.Port = strings.TrimSuffix(strings.TrimPrefix(words[3][:colon], "["), "]"), uint16(port)
	if len(words) == 4 {
		return s, nil
	}
	fields, err := ParseFields(words[4])
	if err != nil {
		return s, err
	}
	s.Reason, s.RemoteReason = Reason(fields["REASON"]), Reason(fields["REMOTE_REASON"])
	s.SourceAddr, s.Purpose = fields["SOURCE_ADDR"], fields["PURPOSE"]
	s.FromExit = fields["SOURCE"] == "EXIT"
	s.Username, s.Password = fields["SOCKS_USERNAME"], fields["SOCKS_PASSWORD"]
	s.ClientProtocol, s.NymEpoch, s.SessionGroup = fields["CLIENT_PROTOCOL"], fields["NYM_EPOCH"], fields["SESSION_GROUP"]
	s.IsoFields = splitList(fields["ISO_FIELDS"])
	return s, nil
}

func splitList(s string) []string {
	if s == "" {
		return nil
	}
	return strings.Split(s, ",")
}

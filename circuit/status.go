package circuit

import (
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Status is what a [Manager] and its tor are doing at one moment. It names
// destinations only with [LogDestinations], but always the guards, which can identify a user.
type Status struct {
	// Ready is set once a circuit has been built, and while nothing is known to
	// stop a new stream. Otherwise Waiting says what does.
	Ready   bool   `json:"ready"`
	Waiting string `json:"waiting,omitzero"`

	Tor       TorStatus       `json:"tor"`
	Consensus ConsensusStatus `json:"consensus,omitzero"` // zero while tor has none
	Weights   WeightsStatus   `json:"weights,omitzero"`   // the Manager's own selector's
	Guards    []GuardStatus   `json:"guards"`             // the sample in use
	// Verdict is zero but under [GuardsOnly]. Where we choose whole paths, every stream
	// begins at a guard of ours.
	Verdict Verdict `json:"verdict,omitzero"`
	// Circuits are all of tor's, and Unattached the streams that have none yet.
	Circuits   []Circuit      `json:"circuits"`
	Unattached []StreamStatus `json:"unattached"`
	Failures   []Failure      `json:"failures"` // the latest first
}

// A Verdict says whether a tor that builds its own circuits is protected: whether the
// scheme asked for drew the guards that it would pick now, which are its primary ones.
type Verdict struct {
	Protected bool `json:"protected"`
	// Scheme names the weights asked for, with any parameters.
	Scheme string `json:"scheme,omitzero"`
	// Until is when the protection ends, unless the guards are renewed. Reason says
	// why there is none.
	Until  time.Time `json:"until,omitzero"`
	Reason string    `json:"reason,omitzero"`
	// Command renews the guards of the stopped tor, or mends what Reason names. It
	// is empty if there is nothing for the user to do, and serves only for built-in schemes.
	Command string `json:"command,omitzero"`
}

// A TorStatus is what tor says of itself.
type TorStatus struct {
	Connected bool   `json:"connected"` // its control port answers us
	Version   string `json:"version,omitzero"`
	SocksAddr string `json:"socks_address,omitzero"`
	Idle      bool   `json:"idle"` // it has not been used of late, and keeps no circuits ready
	// Bootstrap runs from 0 to 100. Phase and Problem are in tor's words.
	Bootstrap int    `json:"bootstrap"`
	Phase     string `json:"phase,omitzero"`
	Problem   string `json:"problem,omitzero"`
}

// A ConsensusStatus describes tor's directory.
type ConsensusStatus struct {
	ValidAfter time.Time `json:"valid_after"`
	ValidUntil time.Time `json:"valid_until"`
	Relays     int       `json:"relays"`
	Described  int       `json:"described"`
	// These are the results of [selector.Network.Coverage].
	Coverage       float64 `json:"coverage"`
	CoverageNeeded float64 `json:"coverage_needed"`
}

// A WeightsStatus holds the fields of [selector.Weights] that say which are in force, and why.
type WeightsStatus struct {
	Name   string `json:"name"`
	Reason string `json:"reason"`
	Local  bool   `json:"local"`
}

// A Hop names a relay.
type Hop struct {
	Identity consensusparse.Fingerprint `json:"identity"`
	Nickname string                     `json:"nickname,omitzero"`
}

// A GuardStatus describes a guard: ours, or under [GuardsOnly] tor's.
type GuardStatus struct {
	Hop
	Primary     bool `json:"primary"`
	Confirmed   bool `json:"confirmed"`
	Unreachable bool `json:"unreachable"`
	// Of so many steered circuits through it, so many did not break: the counts for path bias.
	Attempts  int `json:"attempts"`
	Successes int `json:"successes"`
}

// A Circuit describes one of tor's circuits.
type Circuit struct {
	ID uint64 `json:"id"`
	// Path is the whole path if the circuit is Steered, and otherwise the hops that stand.
	Path    []Hop  `json:"path"`
	Steered bool   `json:"steered"`
	Purpose string `json:"purpose"` // tor's word, such as GENERAL or HS_CLIENT_REND
	Built   bool   `json:"built"`
	// A steered circuit is Spare until some stream has claimed it, and Retired
	// when it takes no more.
	Spare   bool           `json:"spare"`
	Retired bool           `json:"retired"`
	Streams []StreamStatus `json:"streams"`
}

// A StreamStatus describes a stream.
type StreamStatus struct {
	ID          uint64 `json:"id"`
	Connected   bool   `json:"connected"`
	Destination string `json:"destination,omitzero"` // host:port, as the application or the exit gave it
}

// A Failure counts the circuits or streams that have failed for one cause. It is
// forgotten an hour after the last.
type Failure struct {
	Kind  FailureKind `json:"kind"`
	Cause string      `json:"cause"`
	Count int         `json:"count"`
	Last  time.Time   `json:"last"`
}

// A FailureKind says what has failed.
type FailureKind string

// The kinds of failure.
const (
	FailedCircuit FailureKind = "circuit"
	FailedStream  FailureKind = "stream"
)

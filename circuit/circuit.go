package circuit

import (
	"cmp"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

type circuitState uint8

const (
	circuitBuilding circuitState = iota
	circuitHeld                  // built, but a better guard may yet answer
	circuitOpen
	circuitLate // missed tor's learned timeout, and goes on only to be measured
	circuitGone
)

// A circuit is our record of one that we asked tor for. The Manager's lock guards it.
type circuit struct {
	id      control.CircuitID // zero until tor has answered
	state   circuitState
	retired bool // takes no more streams, and has left its lane
	lane    *lane
	path    selector.Path
	awaits  *connectAttempt // the connection to the guard, until it is established
	reached int             // hops completed
	broken  bool            // ended by no wish of tor's or ours

	iso     isolation
	refuses []destination // by its exit's full policy
	streams int
	carried bool // some stream has connected
	use     useState

	launched   instant
	connected  instant // zero until it has a connection to the guard
	opened     instant
	dirtySince instant // zero while it is clean
	idleSince  instant
}

type destination struct {
	host string
	port uint16
}

func (c *circuit) hops() []consensusparse.Fingerprint {
	return []consensusparse.Fingerprint{c.path.Guard.Identity, c.path.Middle.Identity, c.path.Exit.Identity}
}

// onPath reports whether tor's account of the circuit agrees with ours.
func (c *circuit) onPath(hops []consensusparse.Fingerprint) bool {
	return len(hops) <= 3 && slices.Equal(hops, c.hops()[:len(hops)])
}

func (c *circuit) used() bool { return !c.dirtySince.isZero() }

func (c *circuit) expired(now instant, dirtiness time.Duration) bool {
	return c.used() && now.since(c.dirtySince) >= dirtiness
}

// avoid keeps a destination off the circuit, unless there are too many to remember.
func (c *circuit) avoid(host string, port uint16) bool {
	c.refuses = append(c.refuses, destination{host, port})
	return len(c.refuses) < 64
}

// betterThan is tor's order: open first, then the most recently dirtied, and
// then the newest. Of those being built, one that is spoken for comes first, so
// that the others stay free.
func (c *circuit) betterThan(o *circuit) bool {
	if open := c.state == circuitOpen; open != (o.state == circuitOpen) {
		return open
	}
	if c.iso.unused() != o.iso.unused() {
		return o.iso.unused()
	}
	return cmp.Or(cmp.Compare(c.dirtySince.mono, o.dirtySince.mono), cmp.Compare(c.launched.mono, o.launched.mono)) > 0
}

package circuit

import (
	"fmt"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// The reasons for a pause.
var (
	errReconfiguring = fmt.Errorf("%w: its settings are changing", ErrNotReady)
	errFetching      = fmt.Errorf("%w: it is fetching the directory that its guards are drawn from", ErrNotReady)
	errOffline       = fmt.Errorf("%w: DisableNetwork is set", ErrNotReady)
	errNoConsensus   = fmt.Errorf("%w: %w", ErrNotReady, selector.ErrNoNetwork)
	errNoDescriptors = fmt.Errorf("%w: it has %w", ErrNotReady, selector.ErrFewDescriptors)
	errNoBridge      = fmt.Errorf("%w: it has reached none of its bridges", ErrNotReady)
)

func errStale(c *consensusparse.Consensus) error {
	return fmt.Errorf("%w: %w: tor's is valid from %v to %v, and it has fetched no other; check the network and the clock",
		ErrNotReady, selector.ErrNotLive, c.ValidAfter.Format(time.DateTime), c.ValidUntil.Format(time.DateTime+" MST"))
}

// An outlook is what the last refresh found. The Manager writes it, and the pool
// and the router read it, all under the Manager's lock.
type outlook struct {
	refreshed instant
	config    *config
	network   *selector.Network
	// paused says why streams must wait for now; nil if they need not.
	paused error
	// incomplete is set while some relay lacks its descriptor, and until
	// patientUntil that is likely to change.
	incomplete   bool
	patientUntil instant
	consensus    ConsensusStatus
	// deadEnd is set if the network has no path at all, and atFault if an option is why.
	deadEnd bool
	atFault *OptionError
	// installing is set while selectors may be a network ahead of us.
	installing bool
}

// hopeless reports whether an option leaves no path, and cannot be meant to keep tor to onion services.
func (o *outlook) hopeless() bool { return o.atFault != nil && o.atFault.Option != "ExcludeExitNodes" }

// hold says why no stream may be given a circuit, if so. A consensus can run out
// between two refreshes, as when the machine sleeps.
func (o *outlook) hold(now instant) error {
	if o.paused == nil && !o.network.Live(now.wall) {
		return errStale(o.network.Consensus())
	}
	return o.paused
}

// A commander passes commands to tor for a part that runs under the Manager's lock.
type commander interface {
	// send queues a command, and calls then, if not nil, under the lock with the
	// answer. If the connection breaks, then is not called.
	send(command string, then func(control.Reply, error))
}

func closeCircuit(tor commander, id control.CircuitID) {
	tor.send(fmt.Sprint("CLOSECIRCUIT ", id), nil)
}

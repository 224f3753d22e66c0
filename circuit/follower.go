package circuit

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

const (
	// descriptorGrace is how long after a new consensus a stream with no path
	// waits for descriptors that are missing, rather than fail.
	descriptorGrace = 15 * time.Second
	// nudgeGap is the least time between two nudges.
	nudgeGap = 5 * time.Second
	// stuckAfter is how long tor may fetch nothing, while somebody waits for it,
	// before it counts as having backed off.
	stuckAfter = 15 * time.Second
)

// A follower keeps up with tor's directory, and turns it into networks. One
// goroutine uses it.
type follower struct {
	clock clock
	log   logs

	directory directory
	network   *selector.Network // the last that was made
	deadEnd   error             // why that has no path at all, if so
	lacking   error             // why no network was made of the directory as it is
	consensus ConsensusStatus
	arrived   instant // the consensus
	// greeted is set once tor has been online with us. Joining it counts as a use.
	greeted bool
	nudged  instant
	// waitingSince is when somebody began to wait for documents, or the last one came.
	waitingSince instant
}

// news is what a follower has found.
type news struct {
	// network is set if there is a new one.
	network *selector.Network
	// lacking says why tor's directory does not do for choosing paths, if so.
	lacking      error
	incomplete   bool
	patientUntil instant
}

// forget is for a new connection: a restarted tor may know less than we do.
func (f *follower) forget(ownTor bool) {
	*f = follower{clock: f.clock, log: f.log, directory: directory{ownTor: ownTor}}
}

// rulesChanged makes the next update give a new network.
func (f *follower) rulesChanged() { f.directory.fresh = true }

// update fetches what tor has that we lack.
func (f *follower) update(ctx context.Context, conn *control.Conn, c *config) (n news, err error) {
	dir := &f.directory
	version, described := dir.version, dir.count()
	if err := dir.update(ctx, conn, c); err != nil {
		return n, err
	}
	now := f.clock.now()
	if dir.version != version {
		f.arrived = now
		if dir.unreadable != nil {
			f.log.Error("passing over a consensus", "error", dir.unreadable)
		} else if dir.unwritten {
			f.log.urgent.Warn("tor cannot save its consensus (is the disk full?); using its relays with the parameters and position weights of an earlier one")
		}
	}
	if dir.version != version || dir.count() != described {
		f.waitingSince = instant{}
	}
	if dir.Directory == nil {
		return news{lacking: cmp.Or(dir.unreadable, errNoConsensus)}, nil
	}
	if n.incomplete = dir.count() < len(dir.Consensus.Relays); n.incomplete {
		n.patientUntil = f.arrived.add(descriptorGrace)
	}
	f.consensus.ValidAfter, f.consensus.ValidUntil = dir.Consensus.ValidAfter, dir.Consensus.ValidUntil
	f.consensus.Relays, f.consensus.Described = len(dir.Consensus.Relays), dir.count()
	if dir.fresh {
		if f.lacking, err = f.build(ctx, conn, c); err != nil {
			return n, err
		}
		if dir.fresh = false; f.lacking == nil {
			n.network = f.network
		}
	}
	if n.lacking = f.lacking; n.lacking == nil && !f.network.Live(now.wall) {
		n.lacking = cmp.Or(dir.unreadable, errStale(dir.Consensus))
	}
	return n, nil
}

// build makes a network of the directory, or says what that lacks. Paths on the
// previous one would be no way out: tor builds only those whose descriptors it
// still has, and a cache could choose which.
func (f *follower) build(ctx context.Context, conn *control.Conn, c *config) (lacking, err error) {
	dir, rules := &f.directory, c.rules
	rules.Bridges = dir.bridges
	if rules.UseBridges && !slices.ContainsFunc(dir.bridges, func(b selector.Bridge) bool { return b.Descriptor != nil }) {
		return errNoBridge, nil
	}
	if c.countries != "" {
		if rules.Country, err = dir.countries(ctx, conn, c); err != nil {
			return nil, err
		}
	}
	network, err := selector.NewNetwork(dir.Directory, rules)
	if err != nil {
		return nil, err
	}
	have, need := network.Coverage()
	if f.consensus.Coverage, f.consensus.CoverageNeeded = have, need; have < need {
		return fmt.Errorf("%w: they cover %d%% of paths, and %.0f%% are needed", errNoDescriptors, int(100*have), 100*need), nil
	}
	f.network, f.deadEnd = network, findDeadEnd(network, dir.Directory, rules)
	return nil, nil
}

// nudge decides whether tor must be told that its directory is wanted. While
// nobody wants it, tor may rest as it would without us.
func (f *follower) nudge(ctx context.Context, conn *control.Conn, n news, wanted bool) (nudge, error) {
	now := f.clock.now()
	if !wanted || n.lacking == nil {
		f.waitingSince = instant{}
	} else if f.waitingSince.isZero() {
		f.waitingSince = now
	}
	if !wanted || now.since(f.nudged) < nudgeGap {
		return nudgeNone, nil
	}
	if n.lacking == nil {
		// Here "dormant" means too idle to fetch descriptors, or to keep spare circuits.
		if idle, err := getFlag(ctx, conn, "dormant"); !idle {
			return nudgeNone, err
		}
	}
	f.nudged = now
	if n.lacking == nil || now.awakeSince(f.waitingSince) < stuckAfter {
		return nudgeWake, nil
	}
	if enough, err := getFlag(ctx, conn, keyEnough); enough || err != nil {
		return nudgeWake, err
	}
	return nudgeRetry, nil
}

const keyEnough = "status/enough-dir-info"

func getFlag(ctx context.Context, conn *control.Conn, key string) (bool, error) {
	value, err := conn.GetInfo(ctx, key)
	return value == "1", err
}

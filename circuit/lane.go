package circuit

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/selector"
)

// After restAfter failures in a row, a lane pauses between attempts. Tor makes
// one a second from the start.
const (
	restAfter = 8
	restTime  = time.Second
)

// A lane is one Dialer's share of the pool: where its paths come from, and the
// circuits that its streams may take.
type lane struct {
	selector selector.Selector
	guards   selector.GuardPicker
	bias     *pathbias.Book // nil unless the guards are lasting ones
	rand     rand.Source    // nil for crypto/rand

	// The Manager's lock guards the rest.
	err         error  // why the selector has no table for the rules in force
	weights     string // the name of those in force
	guardConfig guardsample.Options
	circuits    []*circuit
	expected    []expectation

	failures                int // circuits in a row
	restUntil, noSpareUntil instant
}

// lasting returns the lane's guards, or nil if its picker keeps none that we know of.
func (l *lane) lasting() *selector.Guards {
	guards, _ := l.guards.(*selector.Guards)
	return guards
}

// sample describes the guards that paths may now begin at.
func (l *lane) sample() []selector.GuardStatus {
	if l.lasting() == nil {
		return nil
	}
	return slices.DeleteFunc(l.lasting().Status(), func(g selector.GuardStatus) bool { return !g.InUse })
}

// configureGuards passes on the guard options that the torrc sets or stops
// setting. The others stay as the caller made them.
func (l *lane) configureGuards(c guardsample.Options) {
	guards := l.lasting()
	if guards == nil {
		return
	}
	if c.NumEntryGuards != l.guardConfig.NumEntryGuards {
		guards.Configure(selector.NumEntryGuards(c.NumEntryGuards))
	}
	if c.NumPrimaryGuards != l.guardConfig.NumPrimaryGuards {
		guards.Configure(selector.NumPrimaryGuards(c.NumPrimaryGuards))
	}
	if c.GuardLifetime != l.guardConfig.GuardLifetime {
		guards.Configure(selector.GuardLifetime(c.GuardLifetime))
	}
	l.guardConfig = c
}

// draw selects a path. A Selector is the caller's code and may be shared with
// another tor, so its answer is checked against this tor's network.
func (l *lane) draw(n *selector.Network, req selector.Request) (selector.Path, error) {
	req.Guards, req.Rand = l.guards, l.rand
	path, err := l.selector.Select(req)
	if err != nil {
		return selector.Path{}, err
	}
	if path.Guard == nil || path.Middle == nil || path.Exit == nil ||
		!n.Permits(path) || !n.Carries(path, req.Target) || slices.Contains(req.AvoidExits, path.Exit.Identity) {
		path.Abandon()
		return selector.Path{}, errBadPath
	}
	path.Guard, path.Middle, path.Exit = detach(path.Guard), detach(path.Middle), detach(path.Exit)
	return path, nil
}

// detach copies a relay out of its network, all of which a circuit or a connection
// would otherwise keep in memory for as long as it lasts.
func detach(r *selector.Relay) *selector.Relay {
	own := *r
	own.Relay = new(*r.Relay)
	return &own
}

var errBadPath = errors.New("the selector chose a path that tor's directory or settings do not allow")

// noteFailure slows a lane down while its circuits keep failing.
func (l *lane) noteFailure(now instant) {
	if l.failures++; l.failures >= restAfter {
		l.restUntil = now.add(restTime)
	}
	l.noSpareUntil = now.add(time.Second << min(l.failures-1, 6))
}

func (l *lane) noteSuccess() { l.failures, l.restUntil, l.noSpareUntil = 0, instant{}, instant{} }

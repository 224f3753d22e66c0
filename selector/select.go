package selector

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

// A Request asks for one path.
type Request struct {
	Target Target

	// Guards picks the first hop. If it is nil, a Selector uses its own guards,
	// and a Table uses [NewClient].
	Guards GuardPicker

	// AvoidExits are exits that have already failed this stream.
	AvoidExits []consensusparse.Fingerprint

	// Now is the time of the request. Zero means the present.
	Now time.Time

	// Rand is the source of randomness. Nil means crypto/rand; anything
	// predictable is fit for simulations only.
	Rand rand.Source
}

// A GuardPicker picks first hops. [*Guards] does so as tor does.
type GuardPicker interface {
	// PickGuard returns a relay of the choice's table that does not conflict
	// with its exit. If there is none it returns nil, and another exit is tried.
	PickGuard(GuardChoice) (*Relay, error)
}

// A GuardChoice is what a GuardPicker has to go on.
type GuardChoice struct {
	Table  *Table
	Exit   *Relay
	Stable bool // the path is for a long-lived port
	Now    time.Time
	Rand   rand.Source
}

// NewClient draws a new guard for every path, as if each were the first of a
// new client. It is for studying the weights: a real client that used it would
// soon meet a hostile guard.
var NewClient GuardPicker = newClient{}

type newClient struct{}

func (newClient) PickGuard(c GuardChoice) (*Relay, error) {
	n := c.Table.net
	return c.Table.DrawGuard(c.Rand, func(r *Relay) bool {
		return r.barred[Guard] != passes || c.Exit != nil && n.Conflict(r, c.Exit)
	}), nil
}

// When an exit leaves no guard or no middle, tor draws again without end. We do
// the same for a while: longer on a small network, where a path may hang on one
// light guard and a failure costs little. Then we set aside each exit that
// fails, so that a rare good one is found and an impossible request ends.
func (t *Table) plainAttempts() int { return max(32, 8192/(len(t.net.nodes)+1)) }

const maxSetAside = 96

// Select draws a path in tor's order: exit, guard, middle. It does not ask
// whether the consensus is still live or well described, so it also serves for archives.
func (t *Table) Select(req Request) (path Path, err error) {
	if req.Rand == nil {
		req.Rand = cryptoSource{}
	}
	if req.Guards == nil {
		req.Guards = NewClient
	}
	if req.Now.IsZero() && req.Guards != NewClient {
		req.Now = time.Now()
	}
	exits := t.exitUrn(req.Target)
	var (
		lastErr error
		failed  []*Relay
	)
	for try := 0; len(failed) < maxSetAside; try++ {
		exit := t.drawExit(exits, &req, failed)
		if exit == nil {
			break
		}
		if err = t.complete(&path, exit, &req); err == nil {
			return path, nil
		}
		if _, retry := errors.AsType[*NoRelayError](err); !retry {
			return Path{}, err
		}
		if lastErr = err; try >= t.plainAttempts() {
			failed = append(failed, exit)
		}
	}
	if lastErr == nil {
		lastErr = t.noRelay(Exit, &req)
	}
	return Path{}, lastErr
}

// drawExit returns an exit that has not failed yet, or nil.
func (t *Table) drawExit(exits *urn, req *Request, failed []*Relay) *Relay {
	if len(req.AvoidExits) == 0 && len(failed) == 0 && len(exits.slots) > 0 {
		return &t.net.nodes[exits.at(req.Rand.Uint64())]
	}
	avoided := func(r *Relay) bool { return slices.Contains(req.AvoidExits, r.Identity) }
	skip := avoided
	if len(failed) > 0 {
		// Setting exits aside must not bring in others that tor would never draw.
		weighted := t.weight(failed[0].self, Exit) > 0
		skip = func(r *Relay) bool {
			return avoided(r) || slices.Contains(failed, r) || weighted && t.weight(r.self, Exit) == 0
		}
	}
	if r := t.draw(exits, req.Rand, skip); r != nil {
		return r
	}
	n := t.net
	if len(failed) > 0 && n.Eligible(failed[0], Exit, req.Target) {
		return nil
	}
	// Tor now drops Fast and Stable together, unless no Stable relay at all,
	// eligible or not, would take a long-lived stream.
	if n.needsStable(req.Target) && !slices.ContainsFunc(n.Relays(), func(r Relay) bool {
		return r.Flags.Has(consensusparse.Stable) && n.allows(&r, req.Target) && !avoided(&r)
	}) {
		return nil
	}
	return t.scan(&urn{pos: Exit, candidates: n.exits}, req.Rand, func(r *Relay) bool {
		return skip(r) || !n.allows(r, req.Target)
	})
}

// complete finds a guard and a middle for an exit, and stores all three in p.
func (t *Table) complete(p *Path, exit *Relay, req *Request) (err error) {
	n := t.net
	p.Exit, p.Stable = exit, n.needsStable(req.Target)
	if g, ok := req.Guards.(*Guards); ok {
		now := unixTime(req.Now.Unix())
		if p.Guard = g.pickSteady(t, exit, req.Rand, now, &p.attempt); p.Guard == nil {
			p.Guard, err = g.pick(t, exit, req.Rand, now, &p.attempt)
		}
	} else {
		p.Guard, err = req.Guards.PickGuard(GuardChoice{Table: t, Exit: exit, Stable: p.Stable, Now: req.Now, Rand: req.Rand})
	}
	guard := p.Guard
	switch {
	case err != nil:
		if e, ok := errors.AsType[*NoRelayError](err); ok {
			e.Target = req.Target
		}
		return err
	case guard == nil:
		return t.noRelay(Guard, req, exit)
	case !n.owns(guard) || !guard.entryAllowed || !guard.usable || n.conflict(guard, exit):
		p.Abandon()
		return fmt.Errorf("the guard picker chose %v, which this network does not allow before exit %v", guard, exit)
	}

	middles := t.middles
	if p.Stable {
		middles = t.stableMiddles()
	}
	if len(middles.slots) > 0 {
		// The first try nearly always does, and is quicker here than in draw.
		if p.Middle = &n.nodes[middles.at(req.Rand.Uint64())]; !n.conflict(p.Middle, exit) && !n.conflict(p.Middle, guard) {
			return nil
		}
	}
	conflicts := func(r *Relay) bool { return n.conflict(r, exit) || n.conflict(r, guard) }
	if p.Middle = t.draw(middles, req.Rand, conflicts); p.Middle == nil {
		p.Middle = t.draw(t.anyMiddles(), req.Rand, conflicts)
	}
	if p.Middle == nil {
		p.Abandon()
		return t.noRelay(Middle, req, exit, guard)
	}
	return nil
}

// noRelay counts why each relay could not fill a position beside the hops chosen so far.
func (t *Table) noRelay(pos Position, req *Request, chosen ...*Relay) *NoRelayError {
	n := t.net
	e := &NoRelayError{Position: pos, Target: req.Target, hint: n.hintIfBare()}
	nodes := n.Relays()
	if pos == Guard && n.rules.UseBridges {
		nodes = n.Bridges()
	}
	for i := range nodes {
		r := &nodes[i]
		why := n.reject(r, pos, req.Target, 0)
		switch {
		case why != passes:
		case slices.ContainsFunc(chosen, func(hop *Relay) bool { return n.conflict(r, hop) }):
			why = ruleConflict
		case pos == Guard:
			why = ruleNotPicked
		case slices.Contains(req.AvoidExits, r.Identity):
			why = ruleAvoided
		default: // all else that a fallback would have taken
			why = ruleNotStable
		}
		e.rejected[why]++
	}
	return e
}

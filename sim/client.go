package sim

import (
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

const (
	// maxDirtiness is tor's MaxCircuitDirtiness.
	maxDirtiness = 10 * time.Minute
	// maxBuilds bounds the circuits that one stream may see turned down by the guards.
	maxBuilds = 32
	// guardMemory is how many past guards a client can tell from a new one.
	guardMemory = 64
)

var errNoUsableGuard = errors.New("every circuit had to wait for a better guard")

// A circuit takes new streams for maxDirtiness after its first.
type circuit struct {
	path  selector.Path
	until time.Duration
}

// A client is one simulated user's tor. Durations count from the start.
type client struct {
	rand     rand.PCG
	guards   selector.GuardPicker
	circuits []circuit // oldest first

	streams, compromised, failed int64
	firstCompromise              time.Duration
	failure                      error // the first

	pastGuards       []consensusparse.Fingerprint // oldest first
	lastGuard        *selector.Relay              // of the present network, or nil
	guardsUsed       int
	usedHostileGuard bool
}

// init seeds the client by its number alone, not by scheme or worker.
func (c *client) init(cfg *Config, number int) {
	// PCG generators from nearby seeds are related, so the seeds are scrambled.
	base := scramble(cfg.Seed) + 2*uint64(number)
	c.rand.Seed(scramble(base), scramble(base+1))
	c.guards = cfg.Guards.newPicker()
}

// scramble is the output function of SplitMix64.
func scramble(x uint64) uint64 {
	x = (x + 1) * 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}

// moveTo keeps the circuits that a new network still allows.
func (c *client) moveTo(v *view, now time.Duration) {
	if list, ok := c.guards.(*guardList); ok {
		list.offered = v.guards
	}
	n := v.table.Network()
	c.lastGuard = nil
	c.circuits = slices.DeleteFunc(c.circuits, func(circ circuit) bool { return circ.until <= now || !n.Permits(circ.path) })
	for i := range c.circuits {
		p := &c.circuits[i].path
		p.Guard, p.Middle, p.Exit = n.Lookup(p.Guard.Identity), n.Lookup(p.Middle.Identity), n.Lookup(p.Exit.Identity)
	}
}

// run opens a batch of streams, and writes their paths to records unless that is nil.
func (c *client) run(v *view, batch []request, records []hops) {
	// Done ahead, since a processor stalls on copying what has just been written.
	for i := range batch {
		batch[i].Guards, batch[i].Rand = c.guards, &c.rand
	}
	for i := range batch {
		req := &batch[i]
		var used hops
		if p, err := c.circuitFor(v.table, req); err != nil {
			if c.failed++; c.failure == nil {
				c.failure = err
			}
		} else {
			used = hops{p.Guard, p.Middle, p.Exit}
			c.count(v.hostile[p.Guard.Index], v.hostile[p.Exit.Index], req.elapsed)
		}
		if records != nil {
			records[i] = used
		}
	}
}

func (c *client) count(hostileGuard, hostileExit bool, now time.Duration) {
	c.streams++
	if !hostileGuard {
		return
	}
	c.usedHostileGuard = true
	if hostileExit {
		if c.compromised++; c.compromised == 1 {
			c.firstCompromise = now
		}
	}
}

// circuitFor prefers the most recently dirtied circuit, as tor does, and builds
// one if none will do.
func (c *client) circuitFor(table *selector.Table, req *request) (*selector.Path, error) {
	live := len(c.circuits) // the first that has not expired
	for ; live > 0 && c.circuits[live-1].until > req.elapsed; live-- {
		if p := &c.circuits[live-1].path; table.Network().Carries(*p, req.Target) {
			return p, nil
		}
	}
	// Usually the new circuit just takes the place of the only one, which has expired.
	if live != 1 || len(c.circuits) != 1 {
		c.circuits = append(slices.Delete(c.circuits, 0, live), circuit{})
	}
	fresh := &c.circuits[len(c.circuits)-1]
	if err := c.build(&fresh.path, table, req); err != nil {
		c.circuits = slices.Delete(c.circuits, len(c.circuits)-1, len(c.circuits))
		return nil, err
	}
	fresh.until = req.elapsed + maxDirtiness
	return &fresh.path, nil
}

func (c *client) build(path *selector.Path, table *selector.Table, req *request) error {
	for range maxBuilds {
		p, err := table.Select(req.Request)
		if err != nil {
			return err
		}
		if p.Built(req.Now) == selector.Usable {
			if p.Guard != c.lastGuard {
				c.noteGuard(p.Guard)
			}
			path.Guard, path.Middle, path.Exit, path.Stable = p.Guard, p.Middle, p.Exit, p.Stable
			return nil
		}
		p.Abandon()
	}
	return errNoUsableGuard
}

func (c *client) noteGuard(guard *selector.Relay) {
	c.lastGuard = guard
	for i := len(c.pastGuards) - 1; i >= 0; i-- {
		if c.pastGuards[i] == guard.Identity {
			return
		}
	}
	if len(c.pastGuards) == guardMemory {
		c.pastGuards = slices.Delete(c.pastGuards, 0, 1)
	}
	c.pastGuards = append(c.pastGuards, guard.Identity)
	c.guardsUsed++
}

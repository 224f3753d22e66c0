package sim

import (
	"context"
	"fmt"
	"iter"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/ahead"
)

// A cohort is the clients of each scheme that go through the consensuses together.
type cohort struct {
	cfg        *Config
	from, size int // the number of its first client, and how many it has of each scheme
	line       timeline
	world      *world
}

// live returns the clients of each scheme in turn, as they are at the end.
func (c *cohort) live(ctx context.Context, consensuses iter.Seq2[*consensusparse.Directory, error]) ([]client, error) {
	var (
		clients *population
		// The clients live through one epoch while the next is read and weighed.
		living ahead.Queue[struct{}]
	)
	defer living.Discard()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	wait := func() (err error) {
		if living.Len() > 0 {
			_, err = living.Next()
		}
		return err
	}
	for span, err := range c.line.spans(consensuses) {
		if err != nil {
			return nil, err
		}
		if c.world == nil {
			c.world, clients = newWorld(c.cfg, span.from), newPopulation(c, span.from)
		}
		for _, part := range span.cut(c.world.arrival) {
			e, err := c.world.epoch(part)
			if err != nil {
				return nil, fmt.Errorf("consensus of %s: %w", formatTime(span.dir.Consensus.ValidAfter), err)
			}
			if err := wait(); err != nil {
				return nil, err
			}
			living.Start(func() (struct{}, error) { return struct{}{}, clients.live(ctx, e) })
		}
	}
	return clients.clients, wait()
}

// count adds the clients of a cohort to the tallies of their schemes.
func (c *cohort) count(clients []client, tallies []tally) error {
	for number := range c.size {
		for scheme := range tallies {
			one := &clients[scheme*c.size+number]
			tallies[scheme].add(one, c.world.guardsAtOnce)
			if c.cfg.OnClient == nil {
				continue
			}
			err := c.cfg.OnClient(Client{
				Scheme: scheme, Number: c.from + number, Followed: c.line.end.Sub(c.line.start), FirstCompromise: one.firstCompromise,
				Streams: one.streams, CompromisedStreams: one.compromised, FailedStreams: one.failed,
				HostileGuard: one.usedHostileGuard, GuardsUsed: one.guardsUsed,
			})
			if err != nil {
				return err
			}
		}
	}
	return nil
}

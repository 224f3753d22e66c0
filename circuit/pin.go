package circuit

import (
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/control"
	"github.com/waterfill/waterfill/selector"
)

// pinnable are the guards that tor's own directory and onion circuits should use.
type pinnable struct {
	guards  []*selector.Relay
	network *selector.Network
}

// list returns the guards as a value of EntryNodes.
func (p pinnable) list() string {
	var ids []string
	for _, r := range p.guards {
		ids = append(ids, "$"+r.Identity.String())
	}
	if len(ids) == 1 {
		// Tor refuses a list of one beside an onion service.
		ids = append(ids, ids[0])
	}
	return strings.Join(ids, ",")
}

// in counts the guards that a text names.
func (p pinnable) in(text string) (n int) {
	for _, r := range p.guards {
		if strings.Contains(text, r.Identity.String()) {
			n++
		}
	}
	return n
}

// wouldPin reports whether pin has yet to hear of some of these guards. Any
// goroutine may call it.
func (l *lease) wouldPin(p pinnable) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return p.in(l.offered) < len(p.guards)
}

// pin keeps tor's EntryNodes on our guards. Changes are kept few, because tor
// answers each by closing its idle and onion-service circuits.
func (l *lease) pin(ctx context.Context, conn *control.Conn, s *settings, p pinnable) error {
	l.mu.Lock()
	l.offered = p.list()
	l.mu.Unlock()
	if p.in(s.note.Pinned) == len(p.guards) || p.in(l.rejected) == len(p.guards) {
		return nil
	}
	s.note.Pinned, l.rejected = p.list(), ""
	if err := s.write(ctx, conn); err != nil {
		return fmt.Errorf("pointing tor at our guards: %w", err)
	}
	// Tor takes guards only from its own sample, and adds none to a full one.
	sample, err := conn.GetInfo(ctx, "entry-guards")
	if err != nil {
		return err
	}
	full := strings.Count(sample, "$") >= int(p.network.Consensus().Params.Get("guard-min-filtered-sample-size", 20, 1, 1<<30))
	if !full || p.in(sample) == len(p.guards) {
		return nil
	}
	torTime, err := conn.GetInfo(ctx, "current-time/utc")
	if err != nil {
		return err
	}
	switch now, _ := time.Parse("2006-01-02T15:04:05", torTime); {
	case l.ownTor || p.hasOwnSample(now):
		_, err = conn.Do(ctx, "DROPGUARDS")
	case p.in(sample) == 0:
		l.log.urgent.Warn("tor's guard sample has no room for our guards; its directory and onion circuits keep to its own")
		l.rejected = s.note.Pinned
		err = l.unpin(ctx, conn, s)
	}
	return err
}

// hasOwnSample reports whether, once pinned to these guards, tor is sure to be
// using a sample that only pinning has filled, and not the one that holds the
// user's guards. It changes to that "restricted" sample when its options leave
// few guards, but only under a consensus that is reasonably live by its clock.
func (p pinnable) hasOwnSample(torTime time.Time) bool {
	var listed, allowed int
	relays := p.network.Relays()
	for i := range relays {
		if r := &relays[i]; r.Flags.Has(guardFlags) {
			if listed++; p.network.Eligible(r, selector.Guard, firstTarget) {
				allowed++
			}
		}
	}
	// Between 95 and 105 % of the threshold, tor stays with the sample that it has.
	threshold := float64(listed) * float64(p.network.Consensus().Params.Get("guard-meaningful-restriction-percent", 20, 1, 1<<30)) / 100
	return p.network.Live(torTime) && len(p.guards) < int(0.95*threshold) && allowed >= int(1.05*threshold)
}

const guardFlags = consensusparse.Guard | consensusparse.Fast | consensusparse.Stable | consensusparse.V2Dir

// unpin gives tor the user's EntryNodes back. While it has any, tor does not
// start its downloads afresh for a stream, however long it has backed off.
func (l *lease) unpin(ctx context.Context, conn *control.Conn, s *settings) error {
	s.note.Pinned = ""
	return s.write(ctx, conn)
}

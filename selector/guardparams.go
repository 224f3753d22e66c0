package selector

import (
	"sync"
	"time"

	"github.com/waterfill/waterfill/internal/guardsample"
)

// A unixTime is a moment, or a span, in seconds.
type unixTime = guardsample.Time

func unixOrNow(t time.Time) unixTime {
	if t.IsZero() {
		t = time.Now()
	}
	return guardsample.At(t)
}

// guardParams is what the guard algorithm takes from a network as a whole.
type guardParams struct {
	guardsample.Params
	pool       guardsample.Pool
	validAfter unixTime
}

// lazyGuardParams spares each of a simulation's clients a pass over the relays.
type lazyGuardParams struct {
	once sync.Once
	guardParams
}

func (n *Network) readGuardParams() {
	c := n.Consensus()
	p := guardParams{Params: guardsample.Read(c), validAfter: guardsample.At(c.ValidAfter)}
	relays := n.Relays()
	for i := range relays {
		if r := &relays[i]; r.listedGuard {
			p.pool.Listed++
			if r.entryAllowed {
				p.pool.Allowed++
			}
		}
	}
	n.guard.guardParams = p
}

// params returns the parameters of n, with the options laid over them.
func (o *guardOptions) params(n *Network) guardParams {
	n.guard.once.Do(n.readGuardParams)
	p := n.guard.guardParams
	p.NPrimary = max(p.NPrimary, o.NumEntryGuards) // tor would use only its primary guards
	p.Params = p.With(o.Options)
	return p
}

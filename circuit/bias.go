package circuit

import (
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/pathbias"
	"github.com/waterfill/waterfill/selector"
)

// A useState says how far a circuit's use has got. Each is counted once.
type useState uint8

const (
	useNone  useState = iota
	useAsked          // it has been given a stream, and the exit has not answered
	useWorked
	useFailed
)

// countUse counts a circuit as working or not, at the first sign of either.
//
// Tor tests a circuit that stays silent with a probe, which a controller cannot
// send. We count one as failed if it breaks, or if its stream connects elsewhere.
func (p *pool) countUse(c *circuit, worked bool) {
	if c.use != useAsked {
		return
	}
	if c.use = useFailed; worked {
		c.use = useWorked
	}
	p.count(c, pathbias.Use, worked)
}

// countEnd counts a circuit that has ended. As in tor, one that never got past
// its second hop is left out: so far, a guard cannot have learnt the exit.
func (p *pool) countEnd(c *circuit) {
	if c.broken {
		p.countUse(c, false)
	}
	if c.reached == 3 || c.reached == 2 && c.broken {
		p.count(c, pathbias.Build, c.use == useWorked || !c.broken && c.use != useFailed)
	}
}

func (p *pool) count(c *circuit, stage pathbias.Stage, success bool) {
	network, guard := p.outlook.network, c.path.Guard
	if c.lane.bias == nil || network == nil {
		return
	}
	limits := pathbias.LimitsFor(stage, p.outlook.config.pathBias, network.Consensus().Params)
	count, level := c.lane.bias.Add(guard.Identity, stage, success, limits)
	if level == pathbias.Normal {
		return
	}
	log := p.log.urgent.With("stage", stage, "successes", int(count.Successes), "attempts", int(count.Attempts))
	switch level {
	case pathbias.Notice:
		log.Warn("path bias: more circuits than usual fail through one of your guards; the network is probably overloaded")
	case pathbias.Warn:
		log.Warn("path bias: very many circuits fail through one of your guards; the network may be overloaded, or the guard may be attacking you")
	default:
		log.Error("path bias: extremely many circuits fail through one of your guards; it may be steering you to exits of its choice")
	}
	p.log.Debug("path bias", "guard", guard)
}

// forgetFormerGuards drops the counts of guards that have left every sample.
func (l *lane) forgetFormerGuards() {
	if l.bias == nil {
		return
	}
	guards := l.lasting().Status()
	l.bias.Keep(func(id consensusparse.Fingerprint) bool {
		return slices.ContainsFunc(guards, func(g selector.GuardStatus) bool { return g.Identity == id })
	})
}

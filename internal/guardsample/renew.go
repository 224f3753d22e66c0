package guardsample

import (
	"math"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
)

// Keep says which guards stay at the front of a sample.
type Keep uint8

const (
	// KeepInherited keeps ours, and the inherited ones.
	KeepInherited Keep = iota
	// KeepOurs keeps those that we drew, by any scheme.
	KeepOurs
	// KeepScheme keeps only those that we drew by the scheme now asked for.
	KeepScheme
)

// Inherit is for a sample that we have yet to take charge of. It marks the guards that
// tor drew and has confirmed.
func Inherit(sample []Guard) []Guard {
	sample = slices.Clone(sample)
	for i, g := range sample {
		sample[i].Inherited = !g.Ours() && g.Confirmed
	}
	return sample
}

// A Renewal says how to renew a sample.
type Renewal struct {
	Scheme Scheme
	Keep   Keep
	// First is set if we have never written to this sample.
	First bool
	// Saved are the guards of a steering client, in its order of preference.
	Saved []Guard
	// Size is tor's cap: see [Params.MaxSampleSize].
	Size int
	// Draw returns a filtered guard by Scheme that is not taken, if there is one.
	Draw func(taken func(consensusparse.Fingerprint) bool) (Guard, bool)
}

// RenewalWindow is how long before it expires an unused guard is replaced. Tor's
// 120 days make it 36, so a run each month comes in time.
//
// A longer one would reward blocking, under which a client tries every guard that it
// samples. Tor gives a place to a new relay every 114 days on average, and we at most
// every 78, which is 1.46 times as often.
func (p *Params) RenewalWindow() Time { return p.Lifetime * 3 / 10 }

// Renew returns the sample to give a tor that is about to start. It is at tor's cap,
// where tor adds no guard of its own (4.1). In order, it holds:
//
//  1. the saved guards;
//  2. those that [Keep] names, as they were;
//  3. new ones;
//  4. those that tor has slipped into vacancies, unconfirmed, or they would be primary (4.4).
//
// The last stay because they take room. Were they dropped, whoever blocks our guards
// could show the client's address to a new relay at every run.
func (t *Tor) Renew(old []Guard, r Renewal) []Guard {
	front, back := t.sift(old, r)
	room := max(r.Size, len(front)+len(back)) // a cap that has shrunk costs no guard
	front = t.savedFirst(r.Saved, front)
	back = where(back, func(g Guard) bool { return Index(front, g.Identity) < 0 })
	sample := slices.Concat(front, back)
	for len(sample) > room {
		last := lastIndex(sample, func(g Guard) bool { return !g.Confirmed })
		if last < 0 {
			last = len(sample) - 1
		}
		sample = slices.Delete(sample, last, last+1)
	}
	return t.fill(sample, r)
}

// sift returns the guards that keep their places, and those that go behind ours.
func (t *Tor) sift(old []Guard, r Renewal) (front, back []Guard) {
	old = t.Unexpired(old)
	for i, g := range old {
		switch {
		case Index(old, g.Identity) < i || t.due(g):
		case g.Ours():
			if r.Keep != KeepScheme || g.Scheme == r.Scheme {
				front = append(front, g)
			}
		case g.Inherited && g.Confirmed:
			if r.Keep == KeepInherited {
				front = append(front, g)
			}
		case !r.First:
			g.Confirmed = false
			g.ConfirmedOn = 0
			g.Inherited = false
			if !t.due(g) {
				back = append(back, g)
			}
		}
	}
	return front, back
}

// due reports whether an unused guard is to be replaced before tor drops it. One that
// is confirmed, or only unlisted, is left to tor: each change is a chance for an attacker.
func (t *Tor) due(g Guard) bool {
	g.UnlistedSince = 0
	return !g.Confirmed && t.expiry(g) < t.Now+t.RenewalWindow()
}

// savedFirst puts the saved guards ahead of the others. One that is there already keeps
// its dates and the record of who drew it.
func (t *Tor) savedFirst(saved, others []Guard) (sample []Guard) {
	for _, s := range saved {
		g := s
		if i := Index(others, s.Identity); i >= 0 {
			g = others[i]
		}
		if s.Confirmed && !g.Confirmed {
			g.Confirmed = true
			g.ConfirmedOn = s.ConfirmedOn
		}
		if t.expiry(g) >= t.Now && !t.due(g) {
			sample = append(sample, g)
		}
	}
	return append(sample, where(others, func(g Guard) bool { return Index(sample, g.Identity) < 0 })...)
}

// fill draws until the sample is at its cap, and a third of it is usable guards of
// ours. That third matters when ours have been excluded, or have all expired and tor
// has filled their places. Only for it does a guard give way.
func (t *Tor) fill(sample []Guard, r Renewal) []Guard {
	count := func() Census {
		ours := where(sample, func(g Guard) bool { return g.Ours() && t.Filtered(g) })
		return Census{Sampled: len(sample), Filtered: len(ours)}
	}
	// A draw may fall on a guard that tor has slipped in, which then becomes ours.
	taken := func(id consensusparse.Fingerprint) bool {
		i := Index(sample, id)
		return i >= 0 && !sample[i].slippedIn()
	}
	goal := Census{Sampled: r.Size, Usable: math.MaxInt, Filtered: min(r.Size, max(t.NPrimary, r.Size/3))}
	Expand(count(), goal, func(have Census, full bool) (Census, bool) {
		leaves := -1
		if full {
			leaves = lastIndex(sample, func(g Guard) bool { return g.slippedIn() || !t.Filtered(g) })
			if leaves < 0 {
				return have, false
			}
		}
		g, ok := r.Draw(taken)
		if !ok {
			return have, false
		}
		if i := Index(sample, g.Identity); i >= 0 {
			leaves = i
		}
		if leaves >= 0 {
			sample = slices.Delete(sample, leaves, leaves+1)
		}
		end := 1 + lastIndex(sample, func(g Guard) bool { return !g.slippedIn() })
		sample = slices.Insert(sample, end, g)
		return count(), true
	})
	return sample
}

func lastIndex(sample []Guard, is func(Guard) bool) int {
	for i, g := range slices.Backward(sample) {
		if is(g) {
			return i
		}
	}
	return -1
}

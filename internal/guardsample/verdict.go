package guardsample

import (
	"fmt"
	"slices"
	"time"
)

// A Verdict says whether a tor is protected: whether a scheme drew all of its primary
// guards, which are those that it would pick now (4.6).
type Verdict struct {
	// Until is when that ends, unless the sample is renewed. It is zero if it has.
	Until Time
	// Reason says why tor is not protected. It names no guard.
	Reason string
	// Replace is set if a renewal mends that only with [KeepScheme].
	Replace bool
}

// Protected reports whether the verdict is good.
func (v Verdict) Protected() bool { return v.Until != 0 }

// Judge gives the verdict on a sample.
func (t *Tor) Judge(sample []Guard, scheme Scheme) Verdict {
	sample = t.Unexpired(sample)
	byScheme := func(g Guard) bool { return g.Ours() && g.Scheme == scheme }
	if until := t.Lasts(sample, byScheme); until != 0 {
		return Verdict{Until: until}
	}
	other := func(g Guard) bool { return !byScheme(g) }
	kept := t.Primary(where(sample, func(g Guard) bool { return !g.slippedIn() }))
	v := Verdict{Replace: slices.ContainsFunc(kept, other)}
	primary := t.Primary(sample)
	i := slices.IndexFunc(primary, other)
	switch {
	case !slices.ContainsFunc(sample, Guard.Ours):
		v.Reason = "tor has no guard that waterfill drew, and draws its own by classic weights"
	case i < 0:
		v.Reason = "too few of waterfill's guards are still listed and allowed, so tor draws its own by classic weights"
	case primary[i].Inherited:
		v.Reason = "tor prefers guards that it drew and confirmed before waterfill's, until " + t.InheritedUntil(sample).UTC().Format(time.DateOnly) + " at the latest"
	case !primary[i].Ours():
		v.Reason = "tor has turned to a guard that it drew itself, by classic weights"
	case primary[i].Scheme == Saved:
		v.Reason = "tor's first guards came from guards.json, which does not record the scheme that drew them"
	default:
		v.Reason = fmt.Sprintf("tor's first guards were drawn by %v, not by %v", primary[i].Scheme, scheme)
	}
	return v
}

// InheritedUntil returns when the last inherited guard expires, or zero if there is none.
func (t *Tor) InheritedUntil(sample []Guard) (end Time) {
	for _, g := range t.Unexpired(sample) {
		if g.Inherited {
			end = max(end, t.expiry(g))
		}
	}
	return end
}

// Lasts returns until when all of tor's primary guards will be good ones, or zero if
// they are not now. It takes the earliest dates that tor's rules allow, but cannot
// foresee relays that leave the network.
func (t *Tor) Lasts(sample []Guard, good func(Guard) bool) Time {
	sample = where(t.Unexpired(sample), t.Filtered)
	opens := t.opens(sample)
	wanted := max(1, min(t.NPrimary, t.Pool.Allowed))
	var until Time
	for now := t.Now; now < opens; now = until {
		primary := t.Primary(sample)
		if len(primary) < wanted || slices.ContainsFunc(primary, func(g Guard) bool { return !good(g) }) {
			return until
		}
		// Tor may use any of them, and so confirm it (4.8). That shortens its life.
		for _, p := range primary {
			if g := &sample[Index(sample, p.Identity)]; !g.Confirmed {
				g.Confirmed = true
				g.ConfirmedOn = now - t.DateSlop()
			}
		}
		next := 0
		for i, g := range sample {
			if t.expiry(g) < t.expiry(sample[next]) {
				next = i
			}
		}
		until = min(opens, max(now, t.expiry(sample[next])))
		sample = slices.Delete(sample, next, next+1)
	}
	return until
}

// opens returns when more than a tenth of a sample will have expired unused. From then
// on an outage lets tor draw enough guards of its own to end up on one.
func (t *Tor) opens(sample []Guard) Time {
	var ends []Time
	for _, g := range sample {
		if !g.Confirmed {
			ends = append(ends, t.expiry(g))
		}
	}
	if len(ends) <= len(sample)/10 {
		return Never
	}
	slices.Sort(ends)
	return ends[len(sample)/10]
}

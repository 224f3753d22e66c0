package preselect

import (
	cryptorand "crypto/rand"
	"errors"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardspec"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

// SavedMark stands for the scheme of a guard that came from [Config.Saved].
const SavedMark = "guards.json"

// A draw makes one sample out of tor's old one.
type draw struct {
	Config
	Limits
	table *selector.Table
	now   time.Time

	sample torstate.Sample
	room   int // tor adds no guard to a sample of this size
}

func newDraw(c Config, table *selector.Table, l Limits) *draw {
	d := &draw{Config: c, Limits: l, table: table, now: c.Now(), sample: torstate.Default}
	if d.Rand == nil {
		var key [32]byte
		_, _ = cryptorand.Read(key[:]) // it never fails
		d.Rand = rand.NewChaCha8(key)
	}
	const guardFlags = consensusparse.Guard | consensusparse.Fast | consensusparse.Stable | consensusparse.V2Dir
	var listed, allowed int
	for r := range slices.Values(table.Network().Relays()) {
		if r.Flags.Has(guardFlags) {
			if listed++; d.allowed(r.Identity) {
				allowed++
			}
		}
	}
	// Tor always starts in the default sample.
	if l.Restricted(allowed, listed, guardspec.FromDefault) {
		d.sample, listed = torstate.Restricted, allowed
	}
	d.room = l.Cap(listed)
	return d
}

func (d *draw) allowed(id consensusparse.Fingerprint) bool {
	n := d.table.Network()
	r := n.Lookup(id)
	return r != nil && n.Eligible(r, selector.Guard, selector.Target{})
}

func find(guards []torstate.Guard, id consensusparse.Fingerprint) int {
	return slices.IndexFunc(guards, func(g torstate.Guard) bool { return g.Identity == id })
}

func missing(from, in []torstate.Guard) []torstate.Guard {
	return slices.DeleteFunc(slices.Clone(from), func(g torstate.Guard) bool { return find(in, g.Identity) >= 0 })
}

// apply rewrites the sample in a file.
func (d *draw) apply(file *torstate.File) (*Result, error) {
	old := file.Guards(d.sample)
	kept, spare := d.sift(old)
	guards := d.topUp(d.withSaved(kept))
	usable := slices.DeleteFunc(slices.Clone(guards), func(g torstate.Guard) bool { return !d.allowed(g.Identity) })
	if len(usable) == 0 {
		return nil, errors.New("no relay can be a guard: the consensus lists none that ExcludeNodes, EntryNodes and the firewall options allow")
	}
	spare = missing(spare, guards)
	guards = append(guards, spare[:min(len(spare), max(0, d.room-len(guards)))]...)
	file.SetGuards(d.sample, guards)

	r := &Result{Sample: d.sample, Guards: guards, Weights: d.table.Weights(), Forecast: d.Forecast(guards, d.now)}
	r.Until = d.Forecast(usable, d.now).Until
	for _, g := range guards {
		if i := find(old, g.Identity); i < 0 || old[i].Scheme != g.Scheme || !old[i].SampledOn.Equal(g.SampledOn) {
			r.Added++
		}
	}
	r.Dropped = len(old) + r.Added - len(guards)
	return r, nil
}

// sift returns the guards that keep their places, and those that go behind ours.
//
// What tor drew and never used is dropped the first time only. Were it dropped
// each time, whoever blocks our guards could have tor try new ones without end.
func (d *draw) sift(old []torstate.Guard) (kept, spare []torstate.Guard) {
	again, scheme := slices.ContainsFunc(old, torstate.Guard.Ours), torstate.Mark(d.table.Weights().Name)
	for _, g := range old {
		_, end := d.expiry(g, d.now)
		switch {
		case !g.Ours() && g.Confirmed:
			if d.Keep == KeepConfirmed {
				kept = append(kept, g)
			}
		case end.Before(d.now):
		case !g.Ours():
			if again {
				spare = append(spare, g)
			}
		case d.Keep != KeepScheme || g.Scheme == scheme:
			kept = append(kept, g)
		}
	}
	return kept, spare
}

// withSaved puts the saved guards, primary ones first, ahead of our others. One
// that is there already keeps its line, and so its dates and counts.
func (d *draw) withSaved(kept []torstate.Guard) []torstate.Guard {
	var front []torstate.Guard
	for _, primary := range []bool{true, false} {
		for _, s := range d.Saved {
			if s.Primary != primary || s.Sample.String() != string(d.sample) {
				continue
			}
			g := torstate.NewGuard(d.sample, s.Identity, s.Nickname, SavedMark, s.SampledOn)
			if i := find(kept, s.Identity); i >= 0 {
				g = kept[i]
			}
			if !g.Confirmed && !s.ConfirmedOn.IsZero() {
				g.Confirm(s.ConfirmedOn, len(kept)+len(front))
			}
			if end, _ := d.expiry(g, d.now); end.After(d.now) {
				front = append(front, g)
			}
		}
	}
	return append(front, missing(kept, front)...)
}

// topUp draws until a quarter more guards than tor wants have a third of a
// lifetime left. So tor adds none while a few are down, and a run each month
// replaces them before they expire.
func (d *draw) topUp(guards []torstate.Guard) []torstate.Guard {
	wanted := min(d.MinUsable, 1<<20) // the sum must fit 32 bits
	need := wanted + wanted/4
	for _, g := range guards {
		// Using a guard shortens its life, and must not be a way to draw more.
		g.ConfirmedOn = time.Time{}
		if end, _ := d.expiry(g, d.now); g.Ours() && d.allowed(g.Identity) && end.Sub(d.now) > d.Lifetime/3 {
			need--
		}
	}
	usable := slices.ContainsFunc(guards, func(g torstate.Guard) bool { return d.allowed(g.Identity) })
	for ; need > 0 && (len(guards) < d.room || !usable); need-- {
		r := d.table.DrawGuard(d.Rand, func(r *selector.Relay) bool { return find(guards, r.Identity) >= 0 || !d.allowed(r.Identity) })
		if r == nil {
			break
		}
		// As in tor, the date does not record when this ran.
		blur := time.Duration(rand.New(d.Rand).Int64N(int64(d.Lifetime / 10)))
		guards, usable = append(guards, torstate.NewGuard(d.sample, r.Identity, r.Nickname, d.table.Weights().Name, d.now.Add(-blur))), true
	}
	return guards
}

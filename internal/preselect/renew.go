package preselect

import (
	cryptorand "crypto/rand"
	"errors"
	"math/rand/v2"
	"slices"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
)

// A renewal is one pass over the samples that tor may use.
type renewal struct {
	*tor
	cache  *cache
	table  *selector.Table
	scheme guardsample.Scheme // the table's
	record torstate.Record
	rand   *rand.Rand
}

// renew edits the state in memory. If that takes a directory that the cache lacks, it
// says so, and edits nothing.
func (t *tor) renew() (*Result, error) {
	cache, err := t.readCache(consensusparse.Load)
	if err != nil {
		return nil, err
	}
	return t.renewFrom(cache)
}

func (t *tor) renewFrom(cache *cache) (*Result, error) {
	record := t.file.Record()
	if cache.lack != nil && (record.Scheme.Name == "" || cache.empty() && t.limitsGuards()) {
		return nil, cache.lack
	}
	// Even with no relays, the weights say which scheme is asked for.
	table, err := t.weigh(cache.network)
	if err != nil && cache.lack != nil {
		return nil, cache.lack
	} else if err != nil {
		return nil, err
	}
	if cache.lack == nil {
		cache.lack = table.CheckFamilies()
	}
	if cache.lack == nil && t.wantsFamilies && table.Weights().LacksFamilies {
		cache.lack = errFewFamilies
	}
	n := &renewal{tor: t, cache: cache, table: table, scheme: schemeOf(table), record: record, rand: newRand(t.Rand)}
	r := &Result{Scheme: n.scheme, Weights: table.Weights(), LastTor: t.file.TorVersion(), Warnings: t.warnings}
	for _, context := range cache.Contexts(cache.Pool) {
		sample, err := n.renewSample(context, r.Samples)
		if err != nil {
			return nil, err
		}
		r.Samples = append(r.Samples, sample)
	}

	if r.Weights.LacksFamilies && slices.ContainsFunc(r.Samples, func(s Sample) bool { return s.Added > 0 }) {
		r.Warnings = append(slices.Clip(r.Warnings), "tor's directory lacks many descriptors, so the new guards protect less against large families: "+r.Weights.Reason)
	}

	until := guardsample.Never
	var inheritedUntil guardsample.Time
	for _, s := range r.Samples {
		t.file.SetGuards(s.Context, s.Guards)
		record.Sizes[s.Context] = len(s.Guards)
		until = min(until, cache.Lasts(s.Guards, chosen))
		inheritedUntil = max(inheritedUntil, cache.InheritedUntil(s.Guards))
	}
	record.Scheme = r.Scheme
	t.file.SetRecord(record)
	r.Until = until.UTC()
	r.InheritedUntil = inheritedUntil.UTC()
	r.Verdict = t.judge(cache, r.Scheme)
	return r, nil
}

// chosen reports whether a guard is one that we drew, or agreed to keep.
func chosen(g guardsample.Guard) bool { return g.Ours() || g.Inherited }

func newRand(src rand.Source) *rand.Rand {
	if src == nil {
		var key [32]byte
		_, _ = cryptorand.Read(key[:]) // it never fails
		src = rand.NewChaCha8(key)
	}
	return rand.New(src)
}

// storedSample returns a sample of the state. Where we have yet to take charge, or an
// earlier release did, the guards that tor has confirmed count as inherited.
func (t *tor) storedSample(context guardsample.Context, record torstate.Record) []guardsample.Guard {
	if record.Sizes[context] == 0 {
		return guardsample.Inherit(t.file.Guards(context))
	}
	return t.file.Guards(context)
}

// renewSample is given the samples that have been renewed already.
func (n *renewal) renewSample(context guardsample.Context, others []Sample) (Sample, error) {
	old := n.storedSample(context, n.record)
	request := guardsample.Renewal{
		Scheme: n.scheme, Keep: n.Keep, Size: n.cache.MaxSampleSize(context, n.cache.Pool),
		First: n.record.Sizes[context] == 0 && !slices.ContainsFunc(old, guardsample.Guard.Ours),
	}
	if size := n.record.Sizes[context]; size > 0 && n.cache.empty() {
		request.Size = size
	}
	if request.First || !n.SavedAtFirst {
		request.Saved = savedGuards(n.Saved, context)
	}
	lacked := false
	request.Draw = func(taken func(consensusparse.Fingerprint) bool) (guardsample.Guard, bool) {
		g, found := n.draw(others, taken)
		if n.cache.lack != nil && (found || n.cache.empty()) {
			lacked = true
			return g, false
		}
		return g, found
	}
	s := compare(old, n.cache.Renew(old, request))
	s.Context = context
	switch {
	case lacked || n.cache.lack != nil && s.Dropped > 0: // a wrong clock must cost no guard
		return s, n.cache.lack
	case !slices.ContainsFunc(s.Guards, n.cache.Filtered):
		return s, errors.New("no relay can be a guard: the consensus lists none that ExcludeNodes, EntryNodes and the firewall options allow")
	}
	return s, nil
}

// draw returns a new guard. It first takes ours from the other samples, so that tor has
// one set of guards whichever sample it uses.
func (n *renewal) draw(others []Sample, taken func(consensusparse.Fingerprint) bool) (guardsample.Guard, bool) {
	g := guardsample.Guard{Scheme: n.scheme}
	// As in tor, the date does not record when this ran.
	g.SampledOn = n.cache.Now - guardsample.Time(n.rand.Int64N(int64(n.cache.DateSlop())))
	skip := func(r *selector.Relay) bool {
		return r == nil || taken(r.Identity) || !n.cache.Filtered(guardsample.Guard{Identity: r.Identity})
	}
	var relay *selector.Relay
	for _, s := range others {
		i := slices.IndexFunc(s.Guards, func(o guardsample.Guard) bool {
			return o.Scheme == g.Scheme && !skip(n.cache.network.Lookup(o.Identity))
		})
		if i >= 0 {
			relay = n.cache.network.Lookup(s.Guards[i].Identity)
		}
	}
	if relay == nil {
		relay = n.table.DrawGuard(n.rand, skip)
	}
	if relay == nil {
		return g, false
	}
	g.Identity = relay.Identity
	g.Nickname = relay.Nickname
	return g, true
}

// savedGuards returns a steering client's guards of one sample, the primary ones first.
func savedGuards(all []selector.GuardStatus, context guardsample.Context) (guards []guardsample.Guard) {
	for _, primary := range []bool{true, false} {
		for _, s := range all {
			if s.Primary == primary && s.Sample.String() == string(context) {
				guards = append(guards, guardsample.Guard{
					Identity: s.Identity, Nickname: s.Nickname, Scheme: guardsample.Saved, Confirmed: !s.ConfirmedOn.IsZero(),
					Dates: guardsample.Dates{SampledOn: guardsample.At(s.SampledOn), ConfirmedOn: guardsample.At(s.ConfirmedOn), UnlistedSince: guardsample.At(s.UnlistedSince)},
				})
			}
		}
	}
	return guards
}

// compare counts the changes to a sample.
func compare(old, guards []guardsample.Guard) Sample {
	s := Sample{Guards: guards}
	for _, g := range guards {
		switch i := guardsample.Index(old, g.Identity); {
		case i < 0 || old[i].Scheme != g.Scheme || old[i].SampledOn != g.SampledOn:
			s.Added++
		case old[i].Confirmed && !g.Confirmed:
			s.Unconfirmed++
		}
	}
	s.Dropped = len(old) + s.Added - len(guards)
	return s
}

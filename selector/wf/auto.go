package wf

import (
	"fmt"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// useParam is the consensus parameter that switches published weights on.
const useParam = "UseWaterfilling"

// Auto returns the scheme "auto", which does what the authorities say, and so
// never sets a client apart.
//
// If the consensus has UseWaterfilling=1, each relay is weighed by its wfbw
// line, and by the footer if it has none or a bad one. Bad lines are counted in
// the weights' Warnings. Without the parameter, or without one usable line, the
// weights are classic. Their Name is "published" or "abwrs" accordingly, and
// their Reason says why.
func Auto() selector.Scheme { return selector.SchemeFunc(weighPublished) }

func weighPublished(n *selector.Network) (selector.Weights, error) {
	c := n.Consensus()
	model := classic.Read(n, &c.Weights)
	w := model.Weights()
	if c.Params.Get(useParam, 0, 0, 1) == 0 {
		w.Reason = "classic weights, because the consensus does not set UseWaterfilling=1"
		return w, nil
	}

	var used, bad int
	var firstBad string
	relays := n.Relays()
	for i := range relays {
		r := &relays[i]
		role, ok := roleOf(r.Pool)
		if !ok || r.Weights == nil || !role.mentionedIn(r.Weights) {
			continue
		}
		split := model.Split(r.Pool)
		if err := role.read(r.Weights, n.Scale(), &split); err != nil {
			if bad++; bad == 1 {
				firstBad = fmt.Sprintf("%v: %v", r.Identity, err)
			}
			continue
		}
		w.Relays[i] = model.Weigh(r, split)
		used++
	}
	if bad > 0 {
		w.Warnings = append(w.Warnings, fmt.Sprintf(
			"the footer's weights replace bad wfbw weights for %d of %d relays (the first is %s)", bad, len(relays), firstBad))
	}
	if used == 0 {
		w.Reason = "classic weights, because the consensus sets UseWaterfilling=1 but has no usable wfbw weights"
		return w, nil
	}
	w.Name = "published"
	w.Reason = fmt.Sprintf("Waterfilling, because the consensus sets UseWaterfilling=1 and has wfbw weights for %d of %d relays", used, len(relays))
	return w, nil
}

func roleOf(pool selector.Pool) (role, bool) {
	for _, r := range roles {
		if r.pool == pool {
			return r, true
		}
	}
	return role{}, false
}

// mentionedIn reports whether line has any of the pool's keys, well formed or not.
func (r role) mentionedIn(line *cp.RelayWeights) bool {
	for _, pos := range r.positions {
		key := classic.Key(r.pool, pos)
		if _, ok := line.Get(key); ok || line.Malformed(key) {
			return true
		}
	}
	return false
}

// read stores in split the fractions that line gives for the pool's positions.
func (r role) read(line *cp.RelayWeights, scale int32, split *classic.Split) error {
	left := int64(scale)
	var hasMiddle, lacksEnd bool
	for _, pos := range r.positions {
		key := classic.Key(r.pool, pos)
		v, ok := line.Get(key)
		switch {
		case line.Malformed(key):
			return fmt.Errorf("%v is repeated or not an integer", key)
		case v < 0 || v > scale:
			return fmt.Errorf("%v=%d is outside 0..%d", key, v, scale)
		case pos == selector.Middle:
			hasMiddle = ok
		case !ok:
			lacksEnd = true
		}
		split[pos] = float64(v) / float64(scale)
		left -= int64(v)
	}
	if !hasMiddle && !lacksEnd && left > 0 {
		split[selector.Middle], left = float64(left)/float64(scale), 0
	}
	if left < -sumMargin || left > sumMargin {
		return fmt.Errorf("the weights add up to %d, not %d", int64(scale)-left, scale)
	}
	return nil
}

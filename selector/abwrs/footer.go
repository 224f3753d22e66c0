package abwrs

import (
	"errors"
	"fmt"
	"math"

	cp "github.com/waterfill/waterfill/consensusparse"
)

// The consensus methods that changed how the footer is computed.
const (
	methodFormulas  = 10 // today's formulas
	methodBadExit   = 11 // BadExit relays no longer count as exits
	methodSumsFrom1 = 26 // the sums start at 1
	methodScale     = 31 // bwweightscale is read wherever it stands
)

const defaultScale = 10000

// Sums are the bandwidth totals from which authorities compute the footer, in
// the units of the w line.
type Sums struct {
	G, M, E, D int64 // Guard only, neither flag, Exit only, both flags

	// T is the total. Tor leaves out of it what a GuardFraction moves from
	// G to M or from D to E, so it can be less than the sum of the four.
	T int64
}

// Sum adds up a consensus as the authorities did under its consensus method.
//
// They take the sums before the microdesc flavour drops the relays that have
// no agreed microdescriptor, so only the ns flavour is sure to give theirs.
func Sum(c *cp.Consensus) Sums {
	var s Sums
	if c.Method >= methodSumsFrom1 {
		s = Sums{G: 1, M: 1, E: 1, D: 1, T: 4}
	}
	for i := range c.Relays {
		r := &c.Relays[i]
		if !r.HasBandwidth {
			continue
		}
		asGuard, asOther := &s.G, &s.M
		if r.Flags.Has(cp.Exit) && (c.Method < methodBadExit || !r.Flags.Has(cp.BadExit)) {
			asGuard, asOther = &s.D, &s.E
		}
		bw := int64(r.Bandwidth)
		if !r.Flags.Has(cp.Guard) {
			*asOther += bw
			s.T += bw
			continue
		}
		part := bw
		if r.HasGuardFraction {
			part = int64(math.Round(float64(r.GuardFraction) / 100 * float64(bw)))
		}
		*asGuard += part
		*asOther += bw - part
		s.T += part
	}
	return s
}

// A LoadCase says which kinds of relay are scarce, and so which formulas of
// dir-spec section 3.8.3 apply. A kind is scarce below a third of the total.
type LoadCase string

// The load cases.
const (
	Case1   LoadCase = "1"   // neither guards nor exits are scarce
	Case2a  LoadCase = "2a"  // both are, and D cannot lift the rarer to the other
	Case2b  LoadCase = "2b"  // both are, and D can balance them
	Case3aG LoadCase = "3aG" // guards are, even with all of D
	Case3aE LoadCase = "3aE" // exits are, even with all of D
	Case3bG LoadCase = "3bG" // guards are, but part of D makes up for it
	Case3bE LoadCase = "3bE" // exits are, but part of D makes up for it
)

// Case returns the load case of the sums.
func (s Sums) Case() LoadCase {
	scarce := func(x int64) bool { return 3*x < s.T }
	rarer := min(s.G, s.E)
	switch {
	case !scarce(s.G) && !scarce(s.E):
		return Case1
	case scarce(s.G) && scarce(s.E):
		if rarer+s.D < max(s.G, s.E) {
			return Case2a
		}
		return Case2b
	case scarce(rarer+s.D) && s.G < s.E:
		return Case3aG
	case scarce(rarer + s.D):
		return Case3aE
	case s.G < s.E:
		return Case3bG
	}
	return Case3bE
}

// ErrNoFooter is wrapped by the errors of [Footer] and [FooterFor]. In those
// cases the authorities publish no bandwidth-weights line.
var ErrNoFooter = errors.New("no bandwidth weights")

// FooterFor computes the bandwidth-weights line for the relays of c, as the
// authorities did under its consensus method. See [Sum] about the flavours.
func FooterFor(c *cp.Consensus) (cp.Weights, LoadCase, error) {
	sums := Sum(c)
	if c.Method < methodFormulas {
		return cp.Weights{}, sums.Case(), fmt.Errorf("%w: consensus method %d predates today's formulas", ErrNoFooter, c.Method)
	}
	params := c.Params
	if c.Method < methodScale && len(params) > 0 {
		// Those authorities failed to parse the parameter unless it ended the line.
		params = params[len(params)-1:]
	}
	return Footer(sums, params.Get("bwweightscale", defaultScale, 1, math.MaxInt32))
}

// Footer computes the bandwidth-weights line in the authorities' integer
// arithmetic. The scale is the parameter bwweightscale, normally 10000.
// The load case is valid even when there is an error.
func Footer(s Sums, scale int32) (cp.Weights, LoadCase, error) {
	load, S := s.Case(), int64(scale)
	switch {
	case scale < 1:
		return cp.Weights{}, load, fmt.Errorf("%w: the scale is %d; want at least 1", ErrNoFooter, scale)
	case min(s.G, s.M, s.E, s.D) <= 0:
		return cp.Weights{}, load, fmt.Errorf("%w: a pool has no bandwidth (G=%d M=%d E=%d D=%d)", ErrNoFooter, s.G, s.M, s.E, s.D)
	case max(s.G, s.M, s.E, s.D, s.T) > math.MaxInt64/16/S:
		return cp.Weights{}, load, fmt.Errorf("%w: these bandwidths overflow 64 bits at scale %d", ErrNoFooter, scale)
	}
	f, err := solve(s, load, S)
	if err != nil {
		return cp.Weights{}, load, fmt.Errorf("%w: in load case %s, %w", ErrNoFooter, load, err)
	}
	return f.line(S), load, nil
}

// factors are the seven weights from which the rest of the footer follows.
type factors struct{ gg, mg, ee, me, gd, md, ed int64 }

// solve follows networkstatus_compute_bw_weights_v10 in dirvote.c. Which side
// of each pair is truncated differs from case to case, and shows in the footer.
func solve(s Sums, load LoadCase, scale int64) (factors, error) {
	G, M, E, D, S := s.G, s.M, s.E, s.D, scale
	var f factors
	switch load {
	case Case1:
		f = factors{gd: S / 3, md: S / 3, ed: S / 3, ee: S * (E + G + M) / (3 * E), mg: S * (2*G - E - M) / (3 * G)}
		f.me, f.gg = S-f.ee, S-f.mg
	case Case2a:
		if E < G {
			return factors{gg: S, ee: S, ed: S}, nil
		}
		return factors{gg: S, ee: S, gd: S}, nil
	case Case2b:
		return solve2b(s, S)
	case Case3aG:
		me := max(0, S*(E-M)/(2*E))
		return factors{gg: S, gd: S, me: me, ee: S - me}, nil
	case Case3aE:
		mg := max(0, S*(G-M)/(2*G))
		return factors{ee: S, ed: S, mg: mg, gg: S - mg}, nil
	case Case3bG:
		f = factors{gg: S, gd: S * (D - 2*G + E + M) / (3 * D), ee: S * (E + M) / (2 * E)}
		f.me, f.md, f.ed = S-f.ee, (S-f.gd)/2, (S-f.gd)/2
	case Case3bE:
		f = factors{ee: S, ed: S * (D - 2*E + G + M) / (3 * D), gg: S * (G + M) / (2 * G)}
		f.mg, f.md, f.gd = S-f.gg, (S-f.ed)/2, (S-f.ed)/2
	}
	return f, f.check(s, S)
}

func solve2b(s Sums, scale int64) (factors, error) {
	G, M, E, D, S := s.G, s.M, s.E, s.D, scale
	f := factors{gg: S, ee: S * (E - G + M) / E, me: S * (G - M) / E, ed: S * (D - 2*E + 4*G - 2*M) / (3 * D)}
	f.md, f.gd = (S-f.ed)/2, (S-f.ed)/2
	// The specification moves on only for a weight out of range; tor does for any failure.
	if f.check(s, S) == nil {
		return f, nil
	}
	f = factors{gg: S, ee: S, ed: S * (D - 2*E + G + M) / (3 * D), md: max(0, S*(D-2*M+G+E)/(3*D))}
	f.gd = S - f.ed - f.md
	// With too much middle bandwidth nothing balances that position, and tor accepts it.
	if err := f.check(s, S); err != nil && !errors.Is(err, errMiddleBalance) {
		return f, err
	}
	return f, nil
}

var errMiddleBalance = errors.New("the guard and middle positions do not balance")

// check follows networkstatus_check_weights, in its order.
func (f factors) check(s Sums, scale int64) error {
	const margin = 10
	near := func(a, b, tolerance int64) bool { return max(a-b, b-a) <= tolerance }
	guard, tolerance := f.gg*s.G+f.gd*s.D, margin*s.T/3
	switch {
	case !near(f.gd+f.md+f.ed, scale, margin), !near(f.gg+f.mg, scale, margin), !near(f.ee+f.me, scale, margin):
		return errors.New("a pool's weights do not add up to the scale")
	case min(f.gg, f.mg, f.ee, f.me, f.gd, f.md, f.ed) < 0, max(f.gg, f.mg, f.ee, f.me, f.gd, f.md, f.ed) > scale:
		return errors.New("a weight is out of range")
	case !near(guard, f.ee*s.E+f.ed*s.D, tolerance):
		return errors.New("the guard and exit positions do not balance")
	case !near(guard, scale*s.M+f.md*s.D+f.me*s.E+f.mg*s.G, tolerance):
		return errMiddleBalance
	}
	return nil
}

func (f factors) line(scale int64) cp.Weights {
	var w cp.Weights
	set := func(v int64, keys ...cp.WeightKey) {
		for _, k := range keys {
			w.Set(k, int32(v))
		}
	}
	set(f.gg, cp.Wgg, cp.Wgm)
	set(f.mg, cp.Wmg, cp.Wbg)
	set(f.ee, cp.Wee, cp.Wem)
	set(f.me, cp.Wme, cp.Wbe)
	set(f.gd, cp.Wgd)
	set(f.md, cp.Wmd, cp.Wbd)
	set(f.ed, cp.Wed, cp.Weg)
	set(scale, cp.Wbm, cp.Wdb, cp.Web, cp.Wgb, cp.Wmb, cp.Wmm)
	return w
}

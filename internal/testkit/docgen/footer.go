package docgen

import (
	"fmt"
	"strconv"
	"strings"
)

// footer returns the bandwidth weights that authorities would compute, except
// that it skips their final checks, ignores GuardFraction and clamps each
// weight into range. So every network gets a usable footer.
func (n *Network) footer() string {
	s := n.scale()
	g, m, e, d := n.sums()
	t := g + m + e + d
	// The middle position gets what these four leave.
	wgg, wee, wgd, wed := s, s, int64(0), int64(0)
	switch scarceG, scarceE := 3*g < t, 3*e < t; {
	case !scarceG && !scarceE:
		wgg, wee, wgd, wed = s-s*(2*g-e-m)/(3*g), s*(e+g+m)/(3*e), s/3, s/3
	case scarceG && scarceE && min(e, g)+d < max(e, g):
		if e < g {
			wed = s
		} else {
			wgd = s
		}
	case scarceG && scarceE:
		wee, wed = s*(e-g+m)/e, s*(d-2*e+4*g-2*m)/(3*d)
		wgd = (s - wed) / 2
		if min(wee, wed) < 0 || max(wee, wed) > s {
			wee, wed = s, s*(d-2*e+g+m)/(3*d)
			wgd = s - wed - max(0, s*(d-2*m+g+e)/(3*d))
		}
	case scarceG && 3*(g+d) < t:
		wgd, wee = s, s-max(0, s*(e-m)/(2*e))
	case scarceG:
		wgd, wee = s*(d-2*g+e+m)/(3*d), s*(e+m)/(2*e)
		wed = (s - wgd) / 2
	case 3*(e+d) < t:
		wed, wgg = s, s-max(0, s*(g-m)/(2*g))
	default:
		wed, wgg = s*(d-2*e+g+m)/(3*d), s*(g+m)/(2*g)
		wgd = (s - wed) / 2
	}
	wgg, wee, wed = min(max(wgg, 0), s), min(max(wee, 0), s), min(max(wed, 0), s)
	wgd = min(max(wgd, 0), s-wed)
	wmg, wme, wmd := s-wgg, s-wee, s-wgd-wed
	if wmd == min(wgd, wed)+1 || wmd == max(wgd, wed)+1 {
		wmd-- // authorities round equal shares down alike
	}
	return fmt.Sprintf("Wbd=%d Wbe=%d Wbg=%d Wbm=%d Wdb=%d Web=%d Wed=%d Wee=%d Weg=%d Wem=%d Wgb=%d Wgd=%d Wgg=%d Wgm=%d Wmb=%d Wmd=%d Wme=%d Wmg=%d Wmm=%d",
		wmd, wme, wmg, s, s, s, wed, wee, wed, wee, s, wgd, wgg, wgg, s, wmd, wme, wmg, s)
}

func (n *Network) scale() int64 {
	for param := range strings.FieldsSeq(n.Params) {
		if value, ok := strings.CutPrefix(param, "bwweightscale="); ok {
			if s, err := strconv.ParseInt(value, 10, 32); err == nil && s > 0 {
				return s
			}
		}
	}
	return 10000
}

// sums returns the bandwidth of each pool, counted from 1 as authorities do.
func (n *Network) sums() (g, m, e, d int64) {
	g, m, e, d = 1, 1, 1, 1
	for i := range n.Relays {
		r := &n.Relays[i]
		bandwidth := int64(max(r.Bandwidth, 0))
		switch guard, exit := r.has("Guard"), r.has("Exit") && !r.has("BadExit"); {
		case guard && exit:
			d += bandwidth
		case guard:
			g += bandwidth
		case exit:
			e += bandwidth
		default:
			m += bandwidth
		}
	}
	return g, m, e, d
}

package wf

import (
	"fmt"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/internal/classic"
)

// The usual arguments of [Capped].
const (
	DefaultFamilyCap = 0.01
	DefaultSubnetCap = 0.02
)

// Capped returns the scheme "wf-capped": Waterfilling in which no family holds
// more than the fraction family of the guard position, and no IPv4 /16 more
// than the fraction subnet. Both lie in (0, 1]; 1 lifts a cap.
//
// Plain Waterfilling favours whoever runs many mid-sized relays. This scheme
// raises one level over the Guard-only relays too, but stops a group at its
// cap. Where families and subnets cross, it picks the weights of the greatest
// Shannon entropy that the caps allow. The other pools are filled as in
// [Scheme], and their guard weight counts toward the caps. Every position
// keeps its classic total.
//
// If the caps cannot hold that total, they are loosened as little as needed,
// and the weights' Warnings say how far.
func Capped(family, subnet float64) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		asked := caps{byFamily: family, bySubnet: subnet}
		for kind, c := range asked {
			if !(c > 0 && c <= 1) {
				return selector.Weights{}, fmt.Errorf("wf-capped: the %s cap is %v; want a fraction above 0 and at most 1", kindNames[kind], c)
			}
		}
		reason := fmt.Sprintf("Waterfilling with caps of %v, computed by this client", asked)
		applied := false
		w := compute(n, &n.Consensus().Weights, "wf-capped", reason, func(f *filling, p *pool) float64 {
			if p.pool != selector.PoolG {
				return pourEvenly(f, p)
			}
			applied = true
			return pourCapped(f, p, asked)
		})
		var params []string
		if family != DefaultFamilyCap {
			params = append(params, fmt.Sprintf("family-cap=%.6g", family))
		}
		if subnet != DefaultSubnetCap {
			params = append(params, fmt.Sprintf("subnet-cap=%.6g", subnet))
		}
		w.Params = strings.Join(params, ",")
		if family < 1 {
			dependOnFamilies(&w, n)
		}
		if !applied && !classic.Weightless(n) {
			w.Warnings = append(w.Warnings, "the caps do not apply: the footer leaves no Guard-only bandwidth to move to the middle position")
		}
		return w, nil
	})
}

func pourCapped(f *filling, p *pool, asked caps) float64 {
	c := newCapping(f.network, p.relays, p.bandwidths, p.total, func(r *selector.Relay) float64 {
		if r.Pool != selector.PoolD {
			return 0
		}
		return f.weights.Relays[r.Index][selector.Guard]
	})
	granted := c.loosen(asked)
	if granted != asked {
		f.warn(fmt.Sprintf("caps of %v cannot hold the guard position's total; loosened to %v", asked, granted))
	}
	for kind, held := range c.held {
		if most := slices.Max(held); most > granted[kind]*c.position {
			f.warn(fmt.Sprintf("one %s holds %.4g%% of the guard position through Guard+Exit relays alone, which the caps do not lower",
				kindNames[kind], 100*most/c.position))
		}
	}
	return c.spread(granted, p.amounts)
}

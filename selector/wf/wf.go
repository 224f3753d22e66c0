// Package wf chooses paths by Waterfilling (Rochet and Pereira, PoPETs 2017).
// To protect one client on today's network, call selector.New(wf.Trim(wf.DefaultMaxGain)).
// [New] gives the paper's scheme, and [Auto] uses it only once the authorities publish it.
//
// Classic weights take the same fraction of every guard's bandwidth for the
// guard position. Waterfilling takes the same total, but as min(bandwidth, L)
// from each relay, for one water level L. Large relays serve more as middles
// and small ones more as guards, so that an attacker must hold many more relays
// to see both ends of a circuit. Exits are treated likewise when they are not
// scarce.
//
// The weights of every scheme here but [Auto] are marked Local, and have the risks
// that [selector.LocalWarning] lists.
//
// Plain Waterfilling ignores who runs the relays, and on today's network gives
// the largest operators more. [Trim] cuts them for one client, and [Spread] for a
// whole network. [Annotate] is the authorities' side.
package wf

import (
	"fmt"
	"math/bits"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// New returns a selector that uses [Scheme], which favours large operators. To protect
// a client use [Trim], and to stay with the crowd until the whole network switches, [Auto].
func New(opts ...selector.Option) selector.Selector { return selector.New(Scheme(), opts...) }

// Scheme returns the scheme "wf": Waterfilling, computed by the client.
//
// It fills each pool that the footer splits between the middle position and
// another. Every position keeps its classic total, which is what lets both
// kinds of client share a network.
func Scheme() selector.Scheme {
	return computed("wf", "Waterfilling, computed by this client", pourEvenly)
}

// Bounded returns [Scheme] with a bound on what an attacker gains by splitting
// its bandwidth into small relays: none has more than maxGain times its classic
// weight as guard or exit. The bound is at least 1, which gives classic weights.
func Bounded(maxGain float64) selector.Scheme {
	if !(maxGain >= 1) {
		return selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) {
			return selector.Weights{}, fmt.Errorf("wf: the bound on a relay's gain is %v; want at least 1", maxGain)
		})
	}
	reason := fmt.Sprintf("Waterfilling with no relay's gain above %v, computed by this client", maxGain)
	pour := func(f *filling, p *pool) float64 {
		for i := range p.amounts {
			p.amounts[i] *= min(1, maxGain*p.share)
		}
		return pourEvenly(f, p)
	}
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w := compute(n, &n.Consensus().Weights, "wf", reason, pour)
		w.Params = fmt.Sprint("max-gain=", maxGain)
		return w, nil
	})
}

func computed(name, reason string, pour pourer) selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		return compute(n, &n.Consensus().Weights, name, reason, pour), nil
	})
}

// Equalized returns the scheme "wf-equalized", of the paper's section 4.3.
//
// When exits are scarce (load case 3aE), the guard position has more bandwidth
// than the exits can use. This scheme first gives that surplus to the middle
// position, which lowers the water level but changes the position totals. In
// other load cases it equals [Scheme].
func Equalized() selector.Scheme {
	return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		footer, equalized := equalize(n)
		reason := "Waterfilling, computed by this client; this load case leaves nothing to equalize"
		if equalized {
			reason = "Waterfilling with the guard position cut to the size of the exit position, computed by this client"
		}
		return compute(n, &footer, "wf-equalized", reason, pourEvenly), nil
	})
}

func equalize(n *selector.Network) (cp.Weights, bool) {
	footer, s := n.Consensus().Weights, abwrs.Sum(n.Consensus())
	_, split := footer.Get(cp.Wgg)
	if !split || s.Case() != abwrs.Case3aE || s.G <= s.M {
		return footer, false
	}
	// G is at least a third of the total and E+D is less, so this lies in 0..S.
	wmg := int32(mulDiv(int64(n.Scale()), s.G-s.E-s.D, s.G))
	footer.Set(cp.Wmg, wmg)
	footer.Set(cp.Wgg, n.Scale()-wmg)
	return footer, true
}

// mulDiv returns a x b / c, truncated, for a >= 0 and 0 <= b <= c. The product
// may exceed 64 bits.
func mulDiv(a, b, c int64) int64 {
	hi, lo := bits.Mul64(uint64(a), uint64(b))
	q, _ := bits.Div64(hi, lo, uint64(c))
	return int64(q)
}

package analyze

import (
	"errors"
	"fmt"
	"strings"
	"sync"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// attackers are those who change one network to suit a scheme. Every scheme meets the same.
type attackers struct {
	target selector.Target

	// hidden is the network in which the largest families declare nothing. It is nil
	// if no family is known.
	hidden  *selector.Network
	hiders  []bool
	search  *adversary.Search // nil without a budget
	budget  float64
	classic func() (adversary.Attack, error)
}

func (a *Analysis) newAttackers(n *selector.Network, described bool) (*attackers, error) {
	at := &attackers{target: a.target(), budget: a.Budget}
	var err error
	if described {
		at.hiders = adversary.LargestFamilies(n, 10, nil)
		if at.hidden, err = adversary.Hide(n, at.hiders); err != nil {
			return nil, err
		}
	}
	at.search, err = adversary.NewSearch(n, a.target(), adversary.Budget(n.Consensus(), a.Budget))
	if errors.Is(err, adversary.ErrBudget) {
		return at, nil
	}
	at.classic = sync.OnceValues(func() (adversary.Attack, error) { return at.search.Best(abwrs.Scheme()) })
	return at, err
}

// attack adds to a scheme's figures what the attackers get.
func (at *attackers) attack(scheme selector.Scheme, weights selector.Weights, f *Figures) (err error) {
	if adversary.Published(weights) {
		return nil
	}
	if at.hidden != nil {
		if f.ByFamily.TopTenHidden, err = at.heldWhenHidden(scheme); err != nil {
			return fmt.Errorf("with families hidden: %w", err)
		}
	}
	if at.search != nil {
		f.WorstAttack, err = at.worst(scheme, weights)
	}
	return err
}

func (at *attackers) heldWhenHidden(scheme selector.Scheme) (*float64, error) {
	t, err := selector.NewTable(at.hidden, scheme)
	if err != nil {
		return nil, err
	}
	held, err := anonymity.Held(t, at.target, func(r *selector.Relay) bool { return at.hiders[r.Index] })
	return &held, err
}

// worst returns nil if no attack holds any of classic's paths, which leaves nothing to compare with.
func (at *attackers) worst(scheme selector.Scheme, weights selector.Weights) (*WorstAttack, error) {
	classic, err := at.classic()
	if err != nil || classic.Held == 0 {
		return nil, err
	}
	attack := classic
	if weights.Name != "abwrs" {
		if attack, err = at.search.Best(scheme); err != nil {
			return nil, err
		}
	}
	return &WorstAttack{
		Gain: attack.Held / classic.Held, Held: attack.Held, Budget: at.budget, LowerBound: true,
		Relays: render.FleetOf(attack.Fleet),
	}, nil
}

// worstAttacks lists the relays of each scheme's worst attack on the last consensus.
func (a *Analysis) worstAttacks(indent string) render.Table {
	t := render.Table{Header: []string{"The worst attack found" + a.onLast(), "its relays, and the bandwidth of each"}, Left: 2}
	for _, f := range a.last().Schemes {
		if f.WorstAttack != nil {
			t.Add(indent+f.Name, f.WorstAttack.Relays.String())
		}
	}
	return t
}

// badCaseNotes explain the figures of the attackers, and of the observer.
func (a *Analysis) badCaseNotes() (notes []string) {
	var published []string
	searched := false
	for i, f := range a.last().Schemes {
		searched = searched || f.WorstAttack != nil
		if adversary.Published(a.latest.tables[i].Weights()) {
			published = append(published, f.Name)
		}
	}
	if searched {
		notes = append(notes, fmt.Sprintf("The attacker adds %.6g%% to the network's bandwidth (--budget), in relays that declare no family. "+
			"Its gain is the paths that it holds, over the most found under classic. That is a lower bound: a better attack may exist.", 100*a.Budget))
	}
	if len(published) > 0 {
		notes = append(notes, "Only the authorities could weigh hidden families or added relays by published weights, so those figures are missing for "+
			strings.Join(published, " and ")+". Ask for the scheme that they publish.")
	}
	return append(notes, "A client is recognised when an observer is 90% sure of its scheme, which 1% of clients use. The counts are for the median client.")
}

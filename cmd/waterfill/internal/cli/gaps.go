package cli

import (
	"fmt"
	"math"
	"time"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// Gaps are what had to be guessed about the relays of some consensuses.
type Gaps struct {
	relays, undescribed int
	exits, guessed      int // by their flag; and of those, without a known policy

	// The times of an Onionoo document, and of the consensus farthest from it.
	onionoo, farthest time.Time
}

func gapsOf(dir *consensusparse.Directory, details *onionoo.Details) Gaps {
	g := Gaps{relays: len(dir.Consensus.Relays)}
	if details != nil {
		g.onionoo, g.farthest = details.Published, dir.Consensus.ValidAfter
	}
	for i := range dir.Consensus.Relays {
		r, described := &dir.Consensus.Relays[i], dir.Descriptors != nil && dir.Descriptors[i] != nil
		if !described {
			g.undescribed++
		}
		if r.Flags.Has(consensusparse.Exit) {
			if g.exits++; !described && !r.HasPolicy {
				g.guessed++
			}
		}
	}
	return g
}

func (g Gaps) distance() time.Duration { return g.farthest.Sub(g.onionoo).Abs() }

func (g *Gaps) add(more Gaps) {
	g.relays, g.undescribed = g.relays+more.relays, g.undescribed+more.undescribed
	g.exits, g.guessed = g.exits+more.exits, g.guessed+more.guessed
	if more.distance() > g.distance() {
		g.onionoo, g.farthest = more.onionoo, more.farthest
	}
}

// OfWeights leaves out what has no bearing on some weights.
func (g Gaps) OfWeights(w selector.Weights) Gaps {
	if g.guessed = 0; !w.UsesFamilies {
		g.undescribed = 0
	}
	return g
}

// Messages returns a warning for each kind of gap.
func (g Gaps) Messages() (found []string) {
	if g.distance() > onionoo.Span {
		found = append(found, fmt.Sprintf("Onionoo's document is of %s, %s days from the consensus of %s, when families, policies and addresses may have differed",
			g.onionoo.Format(time.DateOnly), render.Number(g.distance().Hours()/24, 0), g.farthest.Format(time.DateOnly)))
	}
	// Rounded away from both ends, so that "nearly all" and "a few" are told as such.
	part := func(some, all int) string {
		return render.Percent(min(max(math.Round(1000*float64(some)/float64(all)), 1), 999)/1000, 1)
	}
	switch g.guessed {
	case 0:
	case g.exits:
		found = append(found, "no exit's policy is known, so each relay with the Exit flag is taken to allow every port")
	default:
		found = append(found, part(g.guessed, g.exits)+" of the exits have no known policy, and are taken to allow every port")
	}
	switch g.undescribed {
	case 0:
	case g.relays:
		found = append(found, "no relay has a descriptor, so each counts as a family of one; give --onionoo or --descriptors")
	default:
		found = append(found, part(g.undescribed, g.relays)+" of the relays have no descriptor, and count as having no family")
	}
	return found
}

// Warn gives the Messages.
func (g Gaps) Warn(cmd *cobra.Command) {
	for _, text := range g.Messages() {
		warnOfFigures(cmd, text)
	}
}

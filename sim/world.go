package sim

import (
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/internal/caveat"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Footprint is the adversary's place in a scheme's network on arrival.
type Footprint struct {
	Arrival                            time.Time
	AddedGuards, AddedExits, TakenOver int
	// AddedBoth counts the added relays that are both guard and exit, and are not among those.
	AddedBoth int

	// GuardShare and ExitShare are its part of the eligible relays' weight, the
	// latter for Target, which is that of the user's first connection.
	GuardShare, ExitShare float64
	Target                selector.Target

	// LoadCase and Levels are those of the network with the added relays.
	LoadCase abwrs.LoadCase
	Levels   map[selector.Pool]float64
}

// A view is the network as one scheme's clients meet it.
type view struct {
	table   *selector.Table
	hostile []bool       // by Relay.Index
	guards  func() *pool // those that a client may take as new ones
}

func newView(t *selector.Table, hostile []bool, model GuardModel) view {
	return view{t, hostile, sync.OnceValue(func() *pool {
		return newPool(t, selector.Guard, func(r *selector.Relay) bool { return offers(model, t.Network(), r) })
	})}
}

// An epoch is a time during which nothing about the network changes.
type epoch struct {
	from, until time.Time
	views       []view // by scheme
}

// A world turns consensuses into epochs, by adding the adversary and weighing.
type world struct {
	cfg      *Config
	arrival  time.Time
	takeover *takeover

	fleets     []adversary.Fleet // by scheme; empty until the adversary arrives
	footprints []*Footprint      // by scheme; nil until then
	arrived    bool

	guardsAtOnce    int // the most that a client was to use side by side
	warnings, kinds []string
	moreWarnings    bool
}

func newWorld(cfg *Config, start time.Time) *world {
	w := &world{
		cfg: cfg, arrival: start.Add(cfg.Adversary.After), takeover: newTakeover(&cfg.Adversary),
		fleets: make([]adversary.Fleet, len(cfg.Schemes)), footprints: make([]*Footprint, len(cfg.Schemes)),
	}
	if cfg.Adversary.From.After(w.arrival) {
		w.arrival = cfg.Adversary.From
	}
	return w
}

func (w *world) epoch(s span) (*epoch, error) {
	a := &w.cfg.Adversary
	arriving := !w.arrived && !s.from.Before(w.arrival) && (a.adds() || a.takesOver())
	w.arrived = w.arrived || arriving
	w.guardsAtOnce = max(w.guardsAtOnce, w.cfg.Guards.atOnce(s.dir.Consensus))

	if arriving {
		if err := w.arm(s.dir); err != nil {
			return nil, err
		}
	}

	e := &epoch{from: s.from, until: s.until}
	var st *adversary.Stage
	var takenOver int
	for i, scheme := range w.cfg.Schemes {
		var err error
		if i == 0 || !slices.Equal(w.fleets[i], w.fleets[i-1]) {
			if st, takenOver, err = w.stage(s.dir, w.fleets[i]); err != nil {
				return nil, err
			}
		}
		table, err := selector.NewTable(st.Network, scheme.Scheme)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", scheme.Name, err)
		}
		for _, warning := range table.Weights().Warnings {
			w.warn(scheme.Name+": ", warning)
		}
		published := w.arrived && adversary.Published(table.Weights())
		if published && a.Hide {
			w.warn(scheme.Name+": ", "published weights stay as they are when families hide; ask for the scheme that the authorities publish")
		}
		if published && a.adds() {
			w.warn(scheme.Name+": ", "published weights cannot follow the added relays, which get the footer's; the scheme wf recomputes the water level")
		}
		v := newView(table, st.Hostile, w.cfg.Guards)
		if arriving {
			w.footprints[i] = w.footprint(v, w.fleets[i], takenOver, s.from)
		}
		e.views = append(e.views, v)
	}
	return e, nil
}

// stage puts the adversary in a network, and counts the relays that it has taken over.
func (w *world) stage(dir *consensusparse.Directory, f adversary.Fleet) (st *adversary.Stage, takenOver int, err error) {
	if st, err = adversary.Add(dir, f, w.cfg.AllowSameSubnet); err != nil || !w.arrived {
		return st, 0, err
	}
	if st.NoFooter != nil {
		w.warn("", fmt.Sprintf("with the added relays the authorities would publish %v", st.NoFooter))
	}
	takenOver = w.takeover.mark(st.Network, st.Hostile)
	if w.cfg.Adversary.Hide {
		st.Network, err = adversary.Hide(st.Network, st.Hostile)
	}
	return st, takenOver, err
}

// target is that of the user's first connection.
func (w *world) target() selector.Target {
	visits := w.cfg.User.visits
	return visits[max(slices.IndexFunc(visits, func(v Visit) bool { return v.Port != 0 }), 0)].target()
}

func (w *world) footprint(v view, f adversary.Fleet, takenOver int, now time.Time) *Footprint {
	target := w.target()
	exits := newPool(v.table, selector.Exit, func(r *selector.Relay) bool { return v.table.Network().Eligible(r, selector.Exit, target) })
	return &Footprint{
		Arrival: now, TakenOver: takenOver,
		AddedGuards: f.Count(selector.PoolG), AddedExits: f.Count(selector.PoolE), AddedBoth: f.Count(selector.PoolD),
		GuardShare: v.guards().share(v.hostile), ExitShare: exits.share(v.hostile), Target: target,
		LoadCase: abwrs.Sum(v.table.Network().Consensus()).Case(), Levels: maps.Clone(v.table.Weights().Levels),
	}
}

// maxWarnings keeps a scheme that words its warning anew every hour from filling memory.
const maxWarnings = 16

// warn keeps the first warning of each kind: they recur with other figures, and
// for other schemes.
func (w *world) warn(prefix, warning string) {
	switch kind := caveat.Kind(warning); {
	case slices.Contains(w.kinds, kind):
	case len(w.warnings) < maxWarnings:
		w.warnings, w.kinds = append(w.warnings, prefix+warning), append(w.kinds, kind)
	default:
		w.moreWarnings = true
	}
}

// finalWarnings adds those that explain why a run found nobody compromised.
func (w *world) finalWarnings() []string {
	warnings := w.warnings
	if w.moreWarnings {
		warnings = append(warnings, "further warnings about the weights are left out")
	}
	switch a := &w.cfg.Adversary; {
	case !a.adds() && !a.takesOver():
		return append(warnings, "there is no adversary, so no stream can be compromised")
	case !w.arrived:
		return append(warnings, "the simulation ends before the adversary arrives at "+formatTime(w.arrival))
	case a.takesOver() && !w.takeover.found:
		warnings = append(warnings, "no relay of the network matches those that the adversary is to take over")
	}
	var unseen []string
	for id := range w.takeover.unseen {
		unseen = append(unseen, "the adversary's relay "+id.String()+" is in no consensus since its arrival")
	}
	slices.Sort(unseen)
	for _, subnet := range w.takeover.empty {
		unseen = append(unseen, "the adversary's range "+subnet.String()+" holds no relay")
	}
	return append(warnings, unseen...)
}

package relays

import (
	"cmp"
	"slices"
	"strings"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
)

// A List is the relays of one network, with the most bandwidth first.
type List struct {
	rows      []row
	schemes   []string
	positions []selector.Position // that the table shows
}

// A row is one relay. Its JSON keys are described in docs/analysis.md.
type row struct {
	Fingerprint consensusparse.Fingerprint `json:"fingerprint"`
	Nickname    string                     `json:"nickname"`
	Address     string                     `json:"address"`
	Port        uint16                     `json:"or_port"`
	IPv6        string                     `json:"ipv6,omitzero"`
	Flags       []string                   `json:"flags"`
	Bandwidth   uint32                     `json:"bandwidth"`
	Described   bool                       `json:"described"`
	Family      string                     `json:"family,omitzero"`
	FamilySize  int                        `json:"family_size"`
	Country     string                     `json:"country,omitzero"`
	AS          string                     `json:"as,omitzero"`
	Schemes     map[string]chances         `json:"schemes"`
	Warnings    []string                   `json:"warnings,omitempty"`

	relay *selector.Relay
}

type chances struct {
	Guard  float64 `json:"guard"`
	Middle float64 `json:"middle"`
	Exit   float64 `json:"exit"`
}

func (c chances) in(pos selector.Position) float64 {
	return [...]float64{c.Guard, c.Middle, c.Exit}[pos]
}

var allPositions = []selector.Position{selector.Guard, selector.Middle, selector.Exit}

// New lists a network. Either function may be nil.
func New(n *selector.Network, country, as func(*selector.Relay) string) *List {
	l := &List{positions: allPositions}
	relays, labels := n.Relays(), n.Families()
	type family struct {
		size    int
		largest *selector.Relay
	}
	families := make([]family, len(relays))
	for i, label := range labels {
		f := &families[label]
		if f.size++; f.largest == nil || relays[i].Bandwidth > f.largest.Bandwidth {
			f.largest = &relays[i]
		}
	}
	for i := range relays {
		r, f := &relays[i], families[labels[i]]
		row := row{
			Fingerprint: r.Identity, Nickname: r.Nickname, Address: r.Addr.Addr().String(), Port: r.Addr.Port(),
			Flags: strings.Fields(r.Flags.String()), Bandwidth: r.Bandwidth, Described: r.Descriptor != nil,
			FamilySize: f.size, Schemes: map[string]chances{}, relay: r,
		}
		if r.IPv6.IsValid() {
			row.IPv6 = r.IPv6.Addr().String()
		}
		if f.size > 1 {
			row.Family = render.Brief(f.largest.String())
		}
		if country != nil {
			row.Country = country(r)
		}
		if as != nil {
			row.AS = as(r)
		}
		l.rows = append(l.rows, row)
	}
	slices.SortStableFunc(l.rows, func(a, b row) int { return cmp.Compare(b.Bandwidth, a.Bandwidth) })
	return l
}

// Len returns the number of rows.
func (l *List) Len() int { return len(l.rows) }

// Add gives each relay its chances under a table of the list's network.
func (l *List) Add(scheme string, t *selector.Table, target selector.Target) {
	l.schemes = append(l.schemes, scheme)
	guards, middles, exits := anonymity.Distribute(t, selector.Guard, target), anonymity.Distribute(t, selector.Middle, target), anonymity.Distribute(t, selector.Exit, target)
	for _, r := range l.rows {
		r.Schemes[scheme] = chances{guards.Share(r.relay), middles.Share(r.relay), exits.Share(r.relay)}
	}
}

// Keep drops the relays that no scheme gives a chance in a position, and orders
// the others by their chances there, scheme by scheme.
func (l *List) Keep(pos selector.Position) {
	l.positions = []selector.Position{pos}
	compare := func(a, b row) int {
		for _, scheme := range l.schemes {
			if order := cmp.Compare(b.Schemes[scheme].in(pos), a.Schemes[scheme].in(pos)); order != 0 {
				return order
			}
		}
		return 0
	}
	l.rows = slices.DeleteFunc(l.rows, func(r row) bool { return compare(r, row{}) == 0 })
	slices.SortStableFunc(l.rows, compare)
}

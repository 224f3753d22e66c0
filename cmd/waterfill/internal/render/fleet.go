package render

import (
	"strings"

	"github.com/waterfill/waterfill/internal/adversary"
	"github.com/waterfill/waterfill/selector"
)

// A Fleet is the relays that an attacker adds, as JSON and tables show them.
type Fleet []Relays

// Relays are an attacker's relays of one kind and size.
type Relays struct {
	Kind      RelayKind `json:"kind"`
	Count     int       `json:"count"`
	Bandwidth uint32    `json:"bandwidth"` // of each
	Subnets   int       `json:"subnets"`
}

// A RelayKind is "guard", "exit" or "both".
type RelayKind string

var relayKinds = map[selector.Pool]RelayKind{selector.PoolG: "guard", selector.PoolE: "exit", selector.PoolD: "both"}

// FleetOf returns a fleet for showing.
func FleetOf(fleet adversary.Fleet) (f Fleet) {
	for _, g := range fleet {
		r := Relays{relayKinds[g.Pool], g.Count, g.Bandwidth, g.Count}
		if g.Crowded {
			r.Subnets = 1
		}
		f = append(f, r)
	}
	return f
}

// String gives, for example, "25 guards of 52,000 and 10 exits of 130,000".
func (f Fleet) String() string {
	parts := make([]string, len(f))
	for i, r := range f {
		noun := string(r.Kind)
		if r.Kind == relayKinds[selector.PoolD] {
			noun = "Guard+Exit relay"
		}
		parts[i] = Counted(r.Count, noun, noun+"s") + " of " + Number(float64(r.Bandwidth), 0)
		if r.Subnets < r.Count {
			parts[i] += " in one /16"
		}
	}
	return strings.Join(parts, " and ")
}

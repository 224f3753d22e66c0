package analyze

import (
	"encoding/json"
	"fmt"
	"math"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Result is the figures of one consensus. It points to no relay, so that a
// long series stays small. Its JSON keys are described in docs/analysis.md.
type Result struct {
	ValidAfter       time.Time      `json:"valid_after"`
	Port             uint16         `json:"port"`
	Relays           int            `json:"relays"`
	Described        int            `json:"described"`
	LoadCase         abwrs.LoadCase `json:"load_case"`
	FooterReproduced bool           `json:"footer_reproduced"`
	Sums             Sums           `json:"sums"`
	Schemes          Schemes        `json:"schemes"`
	// Warnings are for the caller to fill in.
	Warnings []string `json:"warnings"`

	footerless bool
}

func (r Result) when() string { return r.ValidAfter.Format("2006-01-02 15:04") }

// Sums are the bandwidth totals of the pools.
type Sums struct{ G, M, E, D int64 }

// Levels are the water levels, or 0 for a pool that is not filled.
type Levels struct {
	G float64 `json:",omitzero"`
	E float64 `json:",omitzero"`
	D float64 `json:",omitzero"`
}

// Schemes are the figures of each scheme. In JSON they are an object whose keys
// keep the order in which the schemes were asked for.
type Schemes []Figures

// MarshalJSON implements [json.Marshaler].
func (s Schemes) MarshalJSON() ([]byte, error) {
	out := []byte{'{'}
	for i, f := range s {
		key, _ := json.Marshal(f.Name) // any string can be encoded
		value, err := json.Marshal(f)
		if err != nil {
			return nil, err
		}
		if i > 0 {
			out = append(out, ',')
		}
		out = fmt.Appendf(out, "%s:%s", key, value)
	}
	return append(out, '}'), nil
}

// Figures are what one scheme makes of one consensus.
type Figures struct {
	Name       string `json:"-"`
	Weights    string `json:"weights"`
	Reason     string `json:"reason"`
	WaterLevel Levels `json:"water_level"`

	Guards          int     `json:"guards"`
	Exits           int     `json:"exits"`
	GuessingEntropy float64 `json:"guessing_entropy"`
	Uniformity      float64 `json:"uniformity"`

	ByFamily Takeover `json:"by_family,omitzero"`
	ByAS     Takeover `json:"by_as,omitzero"`

	TopGuard        float64  `json:"top_guard"`
	TopGuardName    string   `json:"top_guard_name"`
	TopFamily       float64  `json:"top_family"`
	TopFamilyName   string   `json:"top_family_name"`
	TopSubnet       float64  `json:"top_subnet"`
	TopSubnetName   string   `json:"top_subnet_name"`
	TopCountry      float64  `json:"top_country,omitzero"`
	TopCountryName  string   `json:"top_country_name,omitzero"`
	CountryCoverage *float64 `json:"country_coverage,omitzero"` // nil without a database
	TopAS           float64  `json:"top_as,omitzero"`
	TopASName       string   `json:"top_as_name,omitzero"`
	ASCoverage      *float64 `json:"as_coverage,omitzero"`

	GuardByAS      Places `json:"guard_by_as,omitzero"`
	GuardByCountry Places `json:"guard_by_country,omitzero"`

	TopMiddleFamily     float64 `json:"top_middle_family"`
	TopMiddleFamilyName string  `json:"top_middle_family_name"`
	TopMiddleSubnet     float64 `json:"top_middle_subnet"`
	TopMiddleSubnetName string  `json:"top_middle_subnet_name"`

	TopExit             float64  `json:"top_exit"`
	TopExitName         string   `json:"top_exit_name"`
	TopExitFamily       float64  `json:"top_exit_family"`
	TopExitFamilyName   string   `json:"top_exit_family_name"`
	TopExitSubnet       float64  `json:"top_exit_subnet"`
	TopExitSubnetName   string   `json:"top_exit_subnet_name"`
	TopExitCountry      float64  `json:"top_exit_country,omitzero"`
	TopExitCountryName  string   `json:"top_exit_country_name,omitzero"`
	ExitCountryCoverage *float64 `json:"exit_country_coverage,omitzero"`
	TopExitAS           float64  `json:"top_exit_as,omitzero"`
	TopExitASName       string   `json:"top_exit_as_name,omitzero"`
	ExitASCoverage      *float64 `json:"exit_as_coverage,omitzero"`

	WorstAttack     *WorstAttack `json:"worst_attack,omitzero"`
	NeverClassic    float64      `json:"never_classic"`
	RecognisedAfter Sightings    `json:"recognised_after"`

	Leverage       Ends               `json:"leverage"`
	MatchRelays    int                `json:"match_relays,omitzero"`
	MatchBandwidth float64            `json:"match_bandwidth,omitzero"`
	LargestGain    Unbounded          `json:"largest_gain"`
	Gain           Positions[Gain]    `json:"gain"`
	Distance       Positions[float64] `json:"distance"`
}

// A Takeover is what an attacker gets who takes whole families or ASes.
type Takeover struct {
	GuessingEntropy float64  `json:"guessing_entropy"`
	TopTen          float64  `json:"top_ten"`
	TopTenHidden    *float64 `json:"top_ten_hidden,omitzero"` // for families alone
}

// A WorstAttack is the best that a search finds for an attacker who adds relays.
type WorstAttack struct {
	Gain       float64      `json:"gain"` // Held, over the most found under classic weights
	Held       float64      `json:"held"`
	Budget     float64      `json:"budget"`
	LowerBound bool         `json:"lower_bound"` // always true, for those who read only the JSON
	Relays     render.Fleet `json:"relays"`
}

// Sightings are what an observer must see to recognise a client's scheme.
type Sightings struct {
	Guards   Unbounded `json:"guards"`
	Circuits Unbounded `json:"circuits"`
}

// Places are ASes or countries, with the most share of a position first.
type Places []Place

// A Place is one of those.
type Place struct {
	Name  string  `json:"name"`
	Share float64 `json:"share"`
}

// Ends holds one value for each end of a path.
type Ends struct {
	Guard float64 `json:"guard"`
	Exit  float64 `json:"exit"`
}

// Positions holds one value for each position.
type Positions[T Gain | float64] struct {
	Guard  T `json:"guard"`
	Middle T `json:"middle"`
	Exit   T `json:"exit"`
}

// A Gain is the relay whose share of a position grows most.
type Gain struct {
	Factor Unbounded `json:"factor"`
	Relay  string    `json:"relay,omitzero"`
}

// An Unbounded is a figure that may be infinite. JSON has no infinity, so that is written as null.
type Unbounded float64

// MarshalJSON implements [json.Marshaler].
func (f Unbounded) MarshalJSON() ([]byte, error) {
	if math.IsInf(float64(f), 0) {
		return []byte("null"), nil
	}
	return json.Marshal(float64(f))
}

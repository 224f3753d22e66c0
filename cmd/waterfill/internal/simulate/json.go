package simulate

import (
	"time"

	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/sim"
)

// JSON is a report as the command prints it. Shares are fractions.
type JSON struct {
	Start    time.Time             `json:"start"`
	End      time.Time             `json:"end"`
	Days     float64               `json:"days"`
	Clients  int                   `json:"clients"`
	User     string                `json:"user"`
	Guards   string                `json:"guards"`
	Seed     uint64                `json:"seed"`
	Input    inputJSON             `json:"input"`
	Schemes  map[string]schemeJSON `json:"schemes"`
	Warnings []string              `json:"warnings"`
}

type inputJSON struct {
	Consensuses     int     `json:"consensuses"`
	Repeats         int     `json:"repeats"`
	Gaps            int     `json:"gaps"`
	GapHours        float64 `json:"gap_hours"`
	LongestGapHours float64 `json:"longest_gap_hours"`
	HeldHours       float64 `json:"held_hours"`
	Described       float64 `json:"described"`
}

type shareJSON struct {
	Compromised float64    `json:"compromised"`
	CI95        [2]float64 `json:"ci95"`
}

type schemeJSON struct {
	shareJSON
	Streams            int64          `json:"streams"`
	CompromisedStreams int64          `json:"compromised_streams"`
	StreamShare        float64        `json:"stream_share"`
	FailedStreams      int64          `json:"failed_streams"`
	HostileGuard       float64        `json:"hostile_guard"`
	GuardsUsed         float64        `json:"guards_used"`
	GuardRotations     float64        `json:"guard_rotations"`
	Adversary          *adversaryJSON `json:"adversary"`
	Curve              []pointJSON    `json:"curve"`
}

type pointJSON struct {
	Day float64 `json:"day"`
	shareJSON
}

type adversaryJSON struct {
	Arrival     time.Time          `json:"arrival"`
	AddedGuards int                `json:"added_guards"`
	AddedExits  int                `json:"added_exits"`
	AddedBoth   int                `json:"added_both"`
	TakenOver   int                `json:"taken_over"`
	GuardShare  float64            `json:"guard_share"`
	ExitShare   float64            `json:"exit_share"`
	LoadCase    abwrs.LoadCase     `json:"load_case"`
	WaterLevel  map[string]float64 `json:"water_level"`
}

func newShareJSON(s sim.Share) shareJSON { return shareJSON{s.Value, [2]float64{s.Low, s.High}} }

// JSON returns the report for encoding.
func (r Report) JSON() JSON {
	c := r.Coverage
	j := JSON{
		Start: r.Start.UTC(), End: r.End.UTC(), Days: days(r.length()),
		Clients: r.Outcomes[0].Clients, User: r.User, Guards: r.Guards, Seed: r.Seed,
		Input: inputJSON{
			Consensuses: c.Consensuses, Repeats: c.Repeats, Gaps: c.Gaps,
			GapHours: c.GapTime.Hours(), LongestGapHours: c.LongestGap.Hours(), HeldHours: c.Held.Hours(),
			Described: float64(c.Described) / float64(max(c.Relays, 1)),
		},
		Schemes:  map[string]schemeJSON{},
		Warnings: append([]string{}, r.Warnings...),
	}
	for _, o := range r.Outcomes {
		s := schemeJSON{
			shareJSON: newShareJSON(o.Compromised()),
			Streams:   o.Streams, CompromisedStreams: o.CompromisedStreams, StreamShare: o.StreamShare(), FailedStreams: o.FailedStreams,
			HostileGuard: o.HostileGuard.Value, GuardsUsed: o.GuardsUsed, GuardRotations: o.GuardRotations,
		}
		if a := o.Adversary; a != nil {
			s.Adversary = &adversaryJSON{
				Arrival: a.Arrival.UTC(), AddedGuards: a.AddedGuards, AddedExits: a.AddedExits, AddedBoth: a.AddedBoth, TakenOver: a.TakenOver,
				GuardShare: a.GuardShare, ExitShare: a.ExitShare, LoadCase: a.LoadCase, WaterLevel: map[string]float64{},
			}
			for pool, level := range a.Levels {
				s.Adversary.WaterLevel[pool.String()] = level
			}
		}
		for _, t := range r.marks(200) {
			s.Curve = append(s.Curve, pointJSON{days(t), newShareJSON(o.CompromisedBy(t))})
		}
		j.Schemes[o.Name] = s
	}
	return j
}

package analyze

import (
	"cmp"
	"io"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// leading are the first columns, in the order that scripts may count on. The
// others follow them.
var leading = strings.Fields(`valid_after scheme weights port relays described load_case footer_reproduced
	guards exits guessing_entropy uniformity top_guard top_family top_subnet top_as as_coverage top_country country_coverage
	match_relays match_bandwidth largest_gain gain_guard gain_middle gain_exit distance_guard distance_middle distance_exit
	water_level_g water_level_e water_level_d top_guard_name top_family_name top_subnet_name top_as_name top_country_name
	by_family_guessing_entropy by_as_guessing_entropy by_family_top_ten by_as_top_ten top_exit top_exit_family top_exit_subnet
	top_exit_as exit_as_coverage top_exit_country exit_country_coverage leverage_guard leverage_exit top_exit_name
	top_exit_family_name top_exit_subnet_name top_exit_as_name top_exit_country_name`)

// WriteCSV writes one row for each scheme, below a header if header is set.
// A figure that a scheme lacks is an empty cell.
func (r Result) WriteCSV(w io.Writer, header bool) error {
	var t render.Table
	for _, f := range r.Schemes {
		keys, row := slices.Clip(leading), make([]string, len(leading))
		add := func(key, cell string) {
			if i := slices.Index(leading, key); i >= 0 {
				row[i] = cell
			} else {
				keys, row = append(keys, key), append(row, cell)
			}
		}
		add("valid_after", r.ValidAfter.Format(time.RFC3339))
		add("scheme", f.Name)
		add("weights", f.Weights)
		add("port", strconv.Itoa(int(r.Port)))
		add("relays", strconv.Itoa(r.Relays))
		add("described", strconv.Itoa(r.Described))
		add("load_case", string(r.LoadCase))
		add("footer_reproduced", strconv.FormatBool(r.FooterReproduced))
		for _, topic := range topics {
			for _, m := range topic.measures {
				add(m.key, csvNumber(m.value(&f)))
			}
		}
		add("top_guard_name", f.TopGuardName)
		add("top_family_name", f.TopFamilyName)
		add("top_subnet_name", f.TopSubnetName)
		add("top_as_name", f.TopASName)
		add("top_country_name", f.TopCountryName)
		add("top_exit_name", f.TopExitName)
		add("top_exit_family_name", f.TopExitFamilyName)
		add("top_exit_subnet_name", f.TopExitSubnetName)
		add("top_exit_as_name", f.TopExitASName)
		add("top_exit_country_name", f.TopExitCountryName)
		add("top_middle_family_name", f.TopMiddleFamilyName)
		add("top_middle_subnet_name", f.TopMiddleSubnetName)
		add("guard_by_as", csvPlaces(f.GuardByAS))
		add("guard_by_country", csvPlaces(f.GuardByCountry))
		add("worst_attack_relays", cmp.Or(f.WorstAttack, new(WorstAttack)).Relays.String())
		if t.Add(row...); header {
			t.Header = keys
		}
	}
	return t.WriteCSV(w)
}

func csvPlaces(places Places) string {
	words := make([]string, len(places))
	for i, p := range places {
		words[i] = p.Name + "=" + csvNumber(p.Share)
	}
	return strings.Join(words, " ")
}

func csvNumber(x float64) string {
	switch {
	case math.IsNaN(x):
		return ""
	case math.IsInf(x, 1):
		return "Inf"
	}
	return strconv.FormatFloat(x, 'g', 9, 64)
}

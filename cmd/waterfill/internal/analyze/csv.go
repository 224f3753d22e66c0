package analyze

import (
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
	water_level_g water_level_e water_level_d top_guard_name top_family_name top_subnet_name top_as_name top_country_name`)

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
		if t.Add(row...); header {
			t.Header = keys
		}
	}
	return t.WriteCSV(w)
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

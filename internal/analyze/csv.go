package analyze

import (
	"io"
	"math"
	"strconv"
	"time"

	"github.com/waterfill/waterfill/internal/report"
)

// WriteCSV writes one row for each scheme, below a header if header is set.
// A figure that a scheme lacks is an empty cell.
func (r Result) WriteCSV(w io.Writer, header bool) error {
	var t report.Table
	for _, f := range r.Schemes {
		var keys, row []string
		add := func(key, cell string) { keys, row = append(keys, key), append(row, cell) }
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

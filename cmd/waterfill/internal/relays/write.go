package relays

import (
	"bufio"
	"cmp"
	"fmt"
	"io"
	"strconv"
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
	"github.com/waterfill/waterfill/consensusparse"
)

// WriteJSON writes a line for each relay. The first carries the warnings.
func (l *List) WriteJSON(w io.Writer, warnings []string) error {
	out := bufio.NewWriter(w)
	for _, r := range l.rows {
		r.Warnings, warnings = warnings, nil
		if err := cli.WriteJSON(out, r); err != nil {
			return err
		}
	}
	return out.Flush()
}

// WriteCSV writes a header, and a row for each relay with all three positions.
func (l *List) WriteCSV(w io.Writer) error {
	t := render.Table{Header: strings.Fields("fingerprint nickname address or_port ipv6 flags bandwidth described family family_size country as")}
	for _, scheme := range l.schemes {
		for _, pos := range allPositions {
			t.Header = append(t.Header, scheme+"_"+pos.String())
		}
	}
	for _, r := range l.rows {
		cells := []string{
			render.AsText(r.Fingerprint.String()), render.AsText(r.Nickname), r.Address, fmt.Sprint(r.Port), r.IPv6, strings.Join(r.Flags, " "),
			fmt.Sprint(r.Bandwidth), strconv.FormatBool(r.Described), r.Family, strconv.Itoa(r.FamilySize), r.Country, r.AS,
		}
		for _, scheme := range l.schemes {
			for _, pos := range allPositions {
				cells = append(cells, strconv.FormatFloat(r.Schemes[scheme].in(pos), 'g', 9, 64))
			}
		}
		t.Add(cells...)
	}
	return t.WriteCSV(w)
}

// letters stand for the flags that bear on a path.
var letters = []struct {
	letter string
	flag   consensusparse.Flags
}{
	{"G", consensusparse.Guard}, {"E", consensusparse.Exit}, {"B", consensusparse.BadExit},
	{"M", consensusparse.MiddleOnly}, {"F", consensusparse.Fast}, {"S", consensusparse.Stable},
}

// WriteText writes a table. All else comes first and behind "#", so that the top
// of the table can be read alone, or given to another command.
func (l *List) WriteText(w io.Writer, warnings []string) error {
	var legend []string
	for _, f := range letters {
		legend = append(legend, f.letter+" "+f.flag.String())
	}
	notes := []string{"Chances are in percent. Flags: " + strings.Join(legend, ", ") + ". A family is named by its largest relay."}
	for _, text := range warnings {
		notes = append(notes, "Warning: "+text+".")
	}
	if _, err := fmt.Fprintf(w, "# %s\n", strings.Join(notes, "\n# ")); err != nil {
		return err
	}
	t := render.Table{Header: []string{"# relay", "address", "flags", "family", "bandwidth"}, Left: 4}
	for _, pos := range l.positions {
		for _, scheme := range l.schemes {
			t.Header = append(t.Header, pos.String()+":"+scheme)
		}
	}
	for _, r := range l.rows {
		flags := ""
		for _, f := range letters {
			if r.relay.Flags.Has(f.flag) {
				flags += f.letter
			}
		}
		cells := []string{r.relay.String(), r.Address, cmp.Or(flags, "-"), cmp.Or(r.Family, "-"), render.Number(float64(r.Bandwidth), 0)}
		for _, pos := range l.positions {
			for _, scheme := range l.schemes {
				cell := "-"
				if chance := r.Schemes[scheme].in(pos); chance > 0 {
					cell = render.Number(100*chance, 4)
				}
				cells = append(cells, cell)
			}
		}
		t.Add(cells...)
	}
	return t.WriteText(w)
}

// Package render prints results: call [Table.WriteText] for a terminal,
// [Table.WriteCSV] for a spreadsheet, and [Page.WriteHTML] for one
// self-contained page of tables and charts.
//
// Every string may come from a hostile document, so each writer escapes what
// its medium would otherwise obey.
package render

import (
	"encoding/csv"
	"io"
	"regexp"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A Table is rows of text under a header. The first column names the row and
// is set flush left; the others hold figures and are set flush right.
// A row may be short. A row of one cell, in a table of more columns, is a
// heading for the rows below it.
type Table struct {
	Header []string
	Rows   [][]string
	Left   int // in text, so many columns are flush left, if more than the first
}

// Add appends a row.
func (t *Table) Add(cells ...string) { t.Rows = append(t.Rows, cells) }

// columns returns the length of the longest row.
func (t Table) columns() int {
	n := len(t.Header)
	for _, row := range t.Rows {
		n = max(n, len(row))
	}
	return n
}

// lines returns the header, if there is one, and the rows.
func (t Table) lines() [][]string {
	if len(t.Header) == 0 {
		return t.Rows
	}
	return append([][]string{t.Header}, t.Rows...)
}

// WriteText writes the table in aligned columns.
func (t Table) WriteText(w io.Writer) error {
	widths := make([]int, t.columns())
	for _, row := range t.lines() {
		if len(row) == 1 {
			continue // a heading may run across the columns
		}
		for i, cell := range row {
			widths[i] = max(widths[i], utf8.RuneCountInString(Printable(cell)))
		}
	}
	var out strings.Builder
	for _, row := range t.lines() {
		var line strings.Builder
		for i, cell := range row {
			cell = Printable(cell)
			pad := strings.Repeat(" ", max(0, widths[i]-utf8.RuneCountInString(cell)))
			switch {
			case i == 0:
				line.WriteString(cell + pad)
			case i < t.Left:
				line.WriteString("  " + cell + pad)
			default:
				line.WriteString("  " + pad + cell)
			}
		}
		out.WriteString(strings.TrimRight(line.String(), " ") + "\n")
	}
	_, err := io.WriteString(w, out.String())
	return err
}

// WriteCSV writes the table as comma-separated values. A cell that a
// spreadsheet would run as a formula gets a leading apostrophe.
func (t Table) WriteCSV(w io.Writer) error {
	out := csv.NewWriter(w)
	record := make([]string, t.columns())
	for _, row := range t.lines() {
		clear(record)
		for i, cell := range row {
			record[i] = inert(Printable(cell))
		}
		if err := out.Write(record); err != nil {
			return err
		}
	}
	out.Flush()
	return out.Error()
}

func inert(cell string) string {
	if strings.IndexAny(strings.TrimLeft(cell, " "), "=+-@") != 0 {
		return cell
	}
	if _, err := strconv.ParseFloat(cell, 64); err == nil {
		return cell
	}
	return "'" + cell
}

// changedNumber matches what a spreadsheet takes for a number or a truth value, and
// then shows otherwise: with a leading zero, an exponent, or more digits than it keeps.
var changedNumber = regexp.MustCompile(`(?i)^(0\d+|\d+e\d+|\d{12,}|true|false)$`)

// AsText gives a name a leading apostrophe if a spreadsheet would otherwise change it.
func AsText(name string) string {
	if changedNumber.MatchString(name) {
		return "'" + name
	}
	return name
}

// Printable replaces control characters, direction marks and invalid UTF-8,
// so that s cannot move a terminal's cursor or reorder the text around it.
func Printable(s string) string {
	return strings.Map(func(r rune) rune {
		if !unicode.IsGraphic(r) {
			return utf8.RuneError
		}
		return r
	}, s)
}

// Escaped is [Printable] for a log, whose reader may need to know what was there. It
// keeps a text to one line.
func Escaped(text string) string {
	var b strings.Builder
	for _, r := range strings.ReplaceAll(text, "\n\t", " ") {
		if unicode.IsPrint(r) {
			b.WriteRune(r)
		} else {
			b.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		}
	}
	return b.String()
}

package render

import (
	_ "embed" // for the template
	"html/template"
	"io"
)

// A Page is one HTML file that needs no other: no scripts, fonts or images to fetch.
type Page struct {
	Title    string
	Text     []string // paragraphs
	Warnings []string // sentences without their full stops
	Sections []Section
}

// A Section is a heading, then paragraphs, tables and charts, in that order.
type Section struct {
	Title  string
	Text   []string
	Tables []Table
	Charts []Chart
}

//go:embed page.html
var pageHTML string

// WriteHTML writes the page.
func (p Page) WriteHTML(w io.Writer) error {
	t, err := template.New("page").Funcs(template.FuncMap{
		"text":    Printable,
		"columns": Table.columns,
		// The SVG canvas has escaped every string that it drew.
		"svg": func(c Chart) template.HTML { return template.HTML(c.svg()) },
	}).Parse(pageHTML)
	if err != nil {
		return err
	}
	return t.Execute(w, p)
}

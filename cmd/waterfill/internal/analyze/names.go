package analyze

import (
	"strings"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/render"
)

// largest names what holds most of each end in the last consensus.
func (a *Analysis) largest(indent string) render.Table {
	t := render.Table{Header: []string{"The largest", "relay", "family (of relay)", "/16 subnet"}}
	if a.AS != nil {
		t.Header = append(t.Header, "AS")
	}
	add := func(scheme, relay, family, subnet, as string) {
		row := []string{indent + scheme, render.Brief(relay), render.Brief(family), subnet, a.nameAS(as)}
		t.Add(row[:len(t.Header)]...)
	}
	t.Add("As guard" + a.onLast())
	for _, f := range a.last().Schemes {
		add(f.Name, f.TopGuardName, f.TopFamilyName, f.TopSubnetName, f.TopASName)
	}
	t.Add("As exit" + a.onLast())
	for _, f := range a.last().Schemes {
		add(f.Name, f.TopExitName, f.TopExitFamilyName, f.TopExitSubnetName, f.TopExitASName)
	}
	return t
}

func (a *Analysis) nameAS(label string) string {
	const most = 20 // letters of a name
	if label == "" {
		return "-"
	} else if a.ASName == nil {
		return label
	}
	name := []rune(a.ASName(label))
	if len(name) > most {
		name = append(name[:most-1], '…')
	}
	return strings.TrimSpace(label + " " + string(name))
}

package wf_test

import (
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func TestWarningOfFamiliesByKeyAlone(t *testing.T) {
	warns := func(scheme selector.Scheme, method int, lists bool) bool {
		generated := docgen.Random(1, 200)
		generated.Method = method
		for i := range generated.Relays {
			generated.Relays[i].Family = nil
		}
		if lists {
			generated.Relays[0].Family = []string{docgen.Member(1)}
		}
		dir, err := consensusparse.Load(generated.WriteDir(t))
		if err != nil {
			t.Fatal(err)
		}
		n, err := selector.NewNetwork(dir, selector.Rules{})
		if err != nil {
			t.Fatal(err)
		}
		w, err := scheme.Weigh(n)
		if err != nil {
			t.Fatal(err)
		}
		return slices.ContainsFunc(w.Warnings, func(text string) bool { return strings.Contains(text, "without a family key") })
	}
	for name, scheme := range map[string]selector.Scheme{"wf-spread": wf.Spread(), "wf-family": wf.ByFamily(), "wf-capped": wf.Capped(0.05, 0.05)} {
		if !warns(scheme, 37, false) || warns(scheme, 36, false) || warns(scheme, 37, true) {
			t.Errorf("%s should warn under method 37 with no family list, and only then", name)
		}
	}
	if warns(wf.Scheme(), 37, false) || warns(wf.Capped(1, 0.05), 37, false) {
		t.Error("a scheme that ignores families warned of them")
	}
}

package cli

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/selector"
)

func TestSchemeList(t *testing.T) {
	cmd := &cobra.Command{}
	f := AddSchemes(cmd, "abwrs", "wf")
	if err := cmd.ParseFlags([]string{"--selector", "wf-capped, auto", "--selector", "auto,wf"}); err != nil {
		t.Fatal(err)
	}
	schemes, err := f.All()
	if err != nil || f.String() != "wf-capped,auto,wf" || len(schemes) != 3 || schemes[1].Name != "auto" {
		t.Errorf("got %v and %v (%v)", f, schemes, err)
	}
	offers, _ := f.complete(cmd, nil, "wf-capped,wf-c")
	if len(offers) != 1 || !strings.HasPrefix(offers[0], "wf-capped,wf-country\t") {
		t.Errorf("offered %q", offers)
	}
}

func TestSchemeWarningsComeOnce(t *testing.T) {
	var stderr strings.Builder
	cmd := &cobra.Command{}
	cmd.SetErr(&stderr)
	f := AddScheme(cmd, "auto")
	f.WarnClient(selector.Weights{Name: "abwrs"}, selector.LocalWarning)
	if stderr.Len() > 0 {
		t.Errorf("classic weights drew the warning %q", &stderr)
	}
	f.WarnClient(selector.Weights{Name: "wf", Local: true, Warnings: []string{"loosened to 2%"}}, selector.LocalWarning)
	f.WarnClient(selector.Weights{Name: "wf", Local: true, Warnings: []string{"loosened to 3.1%", "another"}}, selector.LocalWarning)
	for _, want := range []string{selector.LocalWarning, "loosened", "another"} {
		if strings.Count(stderr.String(), want) != 1 {
			t.Errorf("got %q, want %q once", &stderr, want)
		}
	}
}

package main

import (
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/waterfill/waterfill/selector"
)

func TestSchemeFlagMistakes(t *testing.T) {
	for args, want := range map[string]string{
		"--selector waterfill":                   "choose from auto, abwrs, wf-spread, wf,",
		"--selector=":                            "no scheme is called",
		"--selector wf,abwrs":                    "takes one scheme",
		"--selector wf-as":                       "needs --asn-db",
		"--selector distributor":                 "needs --bound",
		"--max-gain 0.9":                         "at least 1",
		"--max-gain NaN":                         "at least 1",
		"--selector wf-spread --max-gain 2":      "no effect without --selector wf",
		"--bound 5":                              "no effect without --selector distributor",
		"--family-cap 2%":                        "no effect without --selector wf-capped",
		"--selector wf-capped --family-cap 1":    "such as 1.5%",
		"--selector wf-capped --subnet-cap 0":    "such as 1.5%",
		"--selector wf-capped --subnet-cap NaN":  "such as 1.5%",
		"--selector wf-capped --subnet-cap 101%": "such as 1.5%",
	} {
		got := waterfill(t, "", append([]string{"annotate", "-"}, strings.Fields(args)...)...)
		if got.status != 2 || !strings.Contains(got.stderr, want) {
			t.Errorf("%s: got %+v, want status 2 and %q", args, got, want)
		}
	}
	if got := waterfill(t, "", "annotate", "-", "--selector", "wf-country", "--geoip", "no-such-file"); got.status != 1 || !strings.Contains(got.stderr, "no-such-file") {
		t.Errorf("got %+v, want status 1 and the file's name", got)
	}
}

func TestSchemeList(t *testing.T) {
	cmd := &cobra.Command{}
	f := addSchemeListFlag(cmd, "abwrs", "wf")
	if err := cmd.ParseFlags([]string{"--selector", "wf-capped, auto", "--selector", "auto,wf"}); err != nil {
		t.Fatal(err)
	}
	schemes, err := f.all()
	if err != nil || f.String() != "wf-capped,auto,wf" || len(schemes) != 3 || schemes[1].name != "auto" {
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
	f := addSchemeFlag(cmd, "auto")
	f.warnClient(selector.Weights{Name: "abwrs"}, steerPaths)
	if stderr.Len() > 0 {
		t.Errorf("classic weights drew the warning %q", &stderr)
	}
	f.warnClient(selector.Weights{Name: "wf", Local: true, Warnings: []string{"loosened to 2%"}}, steerPaths)
	f.warnClient(selector.Weights{Name: "wf", Local: true, Warnings: []string{"loosened to 3.1%", "another"}}, steerPaths)
	for _, want := range []string{selector.LocalWarning, "loosened", "another"} {
		if strings.Count(stderr.String(), want) != 1 {
			t.Errorf("got %q, want %q once", &stderr, want)
		}
	}
}

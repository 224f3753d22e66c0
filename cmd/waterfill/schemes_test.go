package main

import (
	"strings"
	"testing"
)

func TestSchemeFlagMistakes(t *testing.T) {
	for args, want := range map[string]string{
		"--selector waterfill":                   "choose from auto, abwrs, wf-trim, wf-spread, wf,",
		"--selector=":                            "no scheme is called",
		"--selector wf,abwrs":                    "takes one scheme",
		"--selector wf-as":                       "needs --asn-db",
		"--selector distributor":                 "needs --bound",
		"--max-gain 0.9":                         "at least 1",
		"--max-gain NaN":                         "at least 1",
		"--selector wf-spread --max-gain 2":      "no effect without --selector wf-trim or wf",
		"--selector wf-trim --max-gain 0.9":      "at least 1",
		"--selector wf-trim --max-gain Inf":      "must be finite",
		"--selector wf-trim":                     "wf-trim cannot be published",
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
	if got := waterfill(t, "", "testnet", "--selector", "wf-trim"); got.status != 2 || !strings.Contains(got.stderr, "would overload") {
		t.Errorf("got %+v, want status 2 and the reason", got)
	}
	if got := waterfill(t, "", "annotate", "-", "--selector", "wf-country", "--geoip", "no-such-file"); got.status != 1 || !strings.Contains(got.stderr, "no-such-file") {
		t.Errorf("got %+v, want status 1 and the file's name", got)
	}
}

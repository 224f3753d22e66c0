package main

import (
	"regexp"
	"strings"
	"testing"
)

func TestVersion(t *testing.T) {
	got := waterfill(t, "", "version")
	if got.status != 0 || !regexp.MustCompile(`^waterfill \S+ go1\.\S+ \w+/\w+\n$`).MatchString(got.stdout) {
		t.Errorf("got %+v", got)
	}
}

func TestShellCompletion(t *testing.T) {
	for _, shell := range []string{"bash", "zsh", "fish", "powershell"} {
		if got := waterfill(t, "", "completion", shell); got.status != 0 || !strings.Contains(got.stdout, "__complete") {
			t.Errorf("%s: got %+v", shell, got)
		}
	}
	// This is the call that those scripts make.
	if got := waterfill(t, "", "__complete", "paths", "--selector", "wf-ca"); !strings.HasPrefix(got.stdout, "wf-capped\t") {
		t.Errorf("got %+v", got)
	}
}

package main

import (
	"strings"
	"testing"
)

// The demonstration itself is tested in package demo.

func TestDemoNeedsADownload(t *testing.T) {
	if got := waterfill(t, "", "demo", "-n", "0"); got.status != 2 || !strings.Contains(got.stderr, "at least 1") {
		t.Errorf("got %+v, want status 2", got)
	}
}

package main

import (
	"os"
	"path/filepath"
	"testing"
)

func TestManualPages(t *testing.T) {
	dir := t.TempDir()
	if got := waterfill(t, "", "__manual", dir, "2027-01-01"); got.status != 0 {
		t.Fatalf("got %+v", got)
	}
	for name, want := range map[string]string{
		"waterfill.1":         ".BR waterfill-protect (1)",
		"waterfill-protect.1": `\-\-keep\-current\fR`,
		"waterfill-proxy.1":   "$STATE_DIRECTORY",
	} {
		text, _ := os.ReadFile(filepath.Join(dir, name)) // absent is empty
		mentions(t, string(text), want)
	}
	if got, want := roff(".so a\\b\n'c"), `\&.so a\eb \(aqc`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

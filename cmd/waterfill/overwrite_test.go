package main

import (
	"archive/zip"
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
)

func TestNoOutputReplacesAnInputOrADocument(t *testing.T) {
	n := docgen.Random(1, 40)
	var zipped bytes.Buffer
	if err := zip.NewWriter(&zipped).Close(); err != nil {
		t.Fatal(err)
	}
	refused := func(path string, args ...string) {
		t.Helper()
		before, _ := os.ReadFile(path)
		got := waterfill(t, "", args...)
		if after, _ := os.ReadFile(path); got.status != 2 || !strings.Contains(got.stderr, "would write over") || !bytes.Equal(before, after) {
			t.Errorf("%q: got %+v, and %d bytes are left of %d", args, got, len(after), len(before))
		}
	}
	input := write(t, "consensus", n.Consensus())
	for _, option := range []string{"analyze --html", "analyze --svg", "simulate --html", "annotate -o", "coexist --html"} {
		for _, path := range []string{
			input, write(t, "other", n.Consensus()), write(t, "md", n.Microdescriptors()), write(t, "zip", zipped.Bytes()),
			write(t, "gz", []byte("\x1f\x8b")), write(t, "extra", []byte("@type extra-info 1.0\n")),
		} {
			refused(path, append(strings.Fields(option), path, input)...)
		}
		geoip := write(t, "geoip", []byte("1,2,DE\n"))
		refused(geoip, append(strings.Fields(option), geoip, input, "--geoip", geoip)...)
	}
	list := write(t, "list", []byte("relay1\n"))
	refused(list, "simulate", input, "--html", list, "--adv-relays", "@"+list)
	log := write(t, "simulate.wf.out", n.Consensus())
	refused(log, "simulate", input, "--selector", "wf", "--torps-format", "normal", "--torps-dir", filepath.Dir(log))

	if got := waterfill(t, "", "analyze", input, "--html", write(t, "page.html", []byte("<html>"))); got.status != 0 {
		t.Errorf("an earlier page was not replaced: %+v", got)
	}
}

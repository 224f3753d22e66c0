// Package promises keeps records of what users may rely on, so that a test
// fails when a release would break them. The records are the files in api/.
package promises

import (
	"errors"
	"flag"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

var record = flag.Bool("record", false, "add new promises to the records in api/")

// Check compares today's promises, a line each, with the record in api/name.
// With -record it adds the new ones. It never removes one.
func Check(t *testing.T, name string, today []string) {
	t.Helper()
	path := filepath.Join(tordata.Checkout(t), "api", name)
	text, err := os.ReadFile(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
	recorded := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' || r == '\r' })
	for _, line := range recorded {
		if !slices.Contains(today, line) {
			t.Errorf("broken promise: %s", line)
		}
	}
	for _, line := range today {
		if slices.Contains(recorded, line) {
			continue
		}
		recorded = append(recorded, line)
		if !*record {
			t.Errorf("new promise; if it is meant to last, run 'make api': %s", line)
		}
	}
	if *record {
		slices.Sort(recorded)
		if err := os.WriteFile(path, []byte(strings.Join(recorded, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

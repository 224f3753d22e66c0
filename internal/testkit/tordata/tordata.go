// Package tordata finds the real directory documents that tests read in place.
package tordata

import (
	"os"
	"path/filepath"
	"testing"
)

// Folders are the dated folders of the collection, oldest first.
var Folders = []string{
	"2012-10-20-16", "2013-01-19-00", "2014-12-08-16", "2015-10-10-02",
	"2017-04-15-00", "2017-10-29-12", "2025-11-04-17", "2026-06-27-04",
}

// Path returns the path of a file or folder of the collection, which lies in
// $WATERFILL_TORDATA, or else in ../shared/tordata beside the checkout.
// Without a collection the test is skipped, unless WATERFILL_TORDATA is set:
// whoever names one means the tests to run.
func Path(tb testing.TB, elem ...string) string {
	tb.Helper()
	dir := os.Getenv("WATERFILL_TORDATA")
	named := dir != ""
	if !named {
		dir = filepath.Join(Checkout(tb), "..", "shared", "tordata")
	}
	if _, err := os.Stat(dir); err != nil {
		if named {
			tb.Fatalf("WATERFILL_TORDATA: %v", err)
		}
		tb.Skipf("no real documents: %v", err)
	}
	return filepath.Join(dir, filepath.Join(elem...))
}

// Checkout returns the root of the checkout that holds the running test.
func Checkout(tb testing.TB) string {
	tb.Helper()
	dir, err := os.Getwd()
	if err != nil {
		tb.Fatal(err)
	}
	for {
		if _, err := os.Stat(filepath.Join(dir, "internal", "testkit")); err == nil {
			return dir
		}
		parent := filepath.Dir(dir)
		if parent == dir {
			tb.Fatal("the test does not run inside a checkout")
		}
		dir = parent
	}
}

// Operators returns the path of a file in the folder "operators", which lies
// beside the collection and is as much required as that is.
func Operators(tb testing.TB, name string) string {
	tb.Helper()
	return Path(tb, "..", "operators", name)
}

// The documents in that folder: a consensus, and Onionoo's details of its relays.
const (
	OperatorsConsensus = "2026-02-22-06-00-00-consensus-microdesc"
	OperatorsDetails   = "details.json.xz"
)

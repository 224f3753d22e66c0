// Package tortest guards tests that need a real tor. Call [Require] first.
package tortest

import (
	"os"
	"os/exec"
	"testing"

	"github.com/waterfill/waterfill/internal/torproc"
)

// Require skips the test under -short, or unless tor and the other named
// programs are installed. If CI is set, a missing program fails the test.
func Require(t testing.TB, programs ...string) {
	t.Helper()
	if testing.Short() {
		t.Skip("starts tor, which -short leaves out")
	}
	_, err := torproc.Find()
	for _, name := range programs {
		if err == nil {
			_, err = exec.LookPath(name)
		}
	}
	if err == nil {
		return
	}
	if os.Getenv("CI") != "" {
		t.Fatal(err)
	}
	t.Skip(err)
}

package main

import (
	"os"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/cmd/waterfill/internal/protect"
)

// TestMain lets tests run this binary as the command itself.
func TestMain(m *testing.M) {
	protect.ServeIfWorker()
	if os.Getenv("WATERFILL_TEST_AS_COMMAND") != "" {
		main()
	}
	os.Exit(m.Run())
}

// A result is what one command line printed and returned.
type result struct {
	stdout, stderr string
	status         int
}

// waterfill runs a command line in this process.
func waterfill(t *testing.T, stdin string, args ...string) result {
	t.Helper()
	var stdout, stderr strings.Builder
	status := run(t.Context(), args, strings.NewReader(stdin), &stdout, &stderr)
	return result{stdout.String(), stderr.String(), status}
}

func TestBadUsage(t *testing.T) {
	got := waterfill(t, "", "--no-such-flag")
	if got.status != 2 || !strings.Contains(got.stderr, "--no-such-flag") {
		t.Errorf("got %+v, want status 2 and the flag's name", got)
	}
}

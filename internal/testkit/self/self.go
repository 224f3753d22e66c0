// Package self lets a test run its own binary again. Where that takes an emulator,
// WATERFILL_TEST_EMULATOR names it.
package self

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
)

const emulator = "WATERFILL_TEST_EMULATOR"

// Command returns the test binary with some arguments.
func Command(ctx context.Context, args ...string) *exec.Cmd {
	if name := os.Getenv(emulator); name != "" {
		return exec.CommandContext(ctx, name, append([]string{os.Args[0]}, args...)...)
	}
	return exec.CommandContext(ctx, os.Args[0], args...)
}

// Install returns a folder for PATH, in which the test binary has a name.
func Install(tb testing.TB, name string) (dir string) {
	tb.Helper()
	binary, err := os.Executable()
	program := fmt.Appendf(nil, "#!/bin/sh\nexec %s '%s' \"$@\"\n", os.Getenv(emulator), binary)
	if err == nil && runtime.GOOS == "windows" {
		name += ".exe"
		program, err = os.ReadFile(binary)
	}
	if dir = tb.TempDir(); err == nil {
		err = os.WriteFile(filepath.Join(dir, name), program, 0o700)
	}
	if err != nil {
		tb.Fatal(err)
	}
	return dir
}

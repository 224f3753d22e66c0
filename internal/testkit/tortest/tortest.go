// Package tortest guards tests that need a real tor. Call [Require] first.
//
// A test binary that imports it cannot start a tor for the public network, and nor
// can the programs that it runs: see [torproc.PrivateOnlyEnv].
package tortest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"testing"

	"github.com/waterfill/waterfill/internal/torproc"
)

func init() {
	if err := os.Setenv(torproc.PrivateOnlyEnv, "1"); err != nil {
		panic(err)
	}
}

// Require skips the test under -short, or unless tor and the other named
// programs are installed. If CI is set, a missing program fails the test, and so
// does a failure of [CheckSealed].
func Require(t testing.TB, programs ...string) {
	t.Helper()
	if testing.Short() {
		t.Skip("starts tor, which -short leaves out")
	}
	if err := CheckSealed(); err != nil {
		t.Fatal(err)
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

// CheckSealed fails in CI on Linux if the process has any network but loopback.
func CheckSealed() error {
	if os.Getenv("CI") == "" || runtime.GOOS != "linux" {
		return nil
	}
	interfaces, err := net.Interfaces()
	for _, i := range interfaces {
		if i.Flags&net.FlagUp != 0 && i.Flags&net.FlagLoopback == 0 {
			return fmt.Errorf("the network interface %s is up: in CI, run the tests under scripts/sealed.sh", i.Name)
		}
	}
	return err
}

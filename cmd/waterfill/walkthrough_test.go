package main

import (
	"context"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/self"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
)

func TestWalkthrough(t *testing.T) {
	tortest.Require(t, "sh", "curl")
	t.Parallel()
	page, err := os.ReadFile("../../docs/walkthrough.md")
	if err != nil {
		t.Fatal(err)
	}
	// After a failure, the traps stop what the page has started.
	script := "trap '[ $? = 0 ] || kill $proxy $net' EXIT; trap 'exit 1' TERM\n"
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllSubmatch(page, -1) {
		script += string(block[1])
	}
	ctx, cancel := context.WithTimeout(t.Context(), 6*time.Minute)
	defer cancel()
	var stdout, stderr strings.Builder
	temp, shell := t.TempDir(), exec.CommandContext(ctx, "sh", "-ec", script)
	shell.Env = append(os.Environ(), "PATH="+self.Install(t, "waterfill")+":"+os.Getenv("PATH"), "WATERFILL_TEST_AS_COMMAND=1", "TMPDIR="+temp)
	shell.Stdout, shell.Stderr = &stdout, &stderr
	shell.Cancel, shell.WaitDelay = func() error { return shell.Process.Signal(syscall.SIGTERM) }, 30*time.Second
	if err := shell.Run(); err != nil {
		t.Fatalf("%v\n%s\n%s", err, &stdout, &stderr)
	}

	// These are what the page tells its reader to look for.
	for _, want := range []string{
		`\A\s*1024\n`,
		`(?m)^Weights +wf-trim: `,
		`(?m) guard\d > \w+ > exit\d +steered(, 1 stream)?$`,
		`Share of the guard position.*\n +Largest relay +63\.\d\d% +53\.\d\d% +33\.\d\d%`,
	} {
		if !regexp.MustCompile(want).MatchString(stdout.String()) {
			t.Errorf("nothing matches %s in:\n%s\n%s", want, &stdout, &stderr)
		}
	}
	mentions(t, stderr.String(), "computed by this client")
	if left, err := os.ReadDir(temp); err != nil || len(left) > 0 {
		t.Errorf("it left %v behind: %v", left, err)
	}
}

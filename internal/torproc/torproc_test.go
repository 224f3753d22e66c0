package torproc_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/self"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
)

func offline(dir string) torproc.Config {
	return torproc.Config{DataDir: dir, Args: []string{"DisableNetwork", "1", "SocksPort", "0", "GeoIPFile", "", "GeoIPv6File", ""}}
}

func TestStartAndStop(t *testing.T) {
	tortest.Require(t)
	cfg := offline(filepath.Join(t.TempDir(), `a "strange" #name`))
	var log strings.Builder
	cfg.Log = &log
	p, err := torproc.Start(t.Context(), cfg)
	if err != nil {
		t.Fatal(err)
	}
	defer p.Stop()
	if err := p.Err(); err != nil {
		t.Errorf("Err of a running tor = %v", err)
	}
	conn, err := net.Dial("tcp", p.ControlAddr())
	if err != nil {
		t.Fatal(err)
	}
	defer conn.Close()
	fmt.Fprint(conn, "AUTHENTICATE\r\n")
	if reply, _ := io.ReadAll(conn); !strings.HasPrefix(string(reply), "515") {
		t.Errorf("the control port answered %q to a stranger", reply)
	}
	p.Stop()
	if p.Err() == nil {
		t.Error("Err is nil after Stop")
	}
	if !strings.Contains(log.String(), "Opened Control listener") {
		t.Errorf("the copy of the log is %q", log.String())
	}
}

func TestStartFailures(t *testing.T) {
	tortest.Require(t)
	for want, change := range map[string]func(*torproc.Config){
		"Unknown option 'NoSuchOption'": func(c *torproc.Config) { c.Args = append(c.Args, "NoSuchOption", "1") },
		`"SocksPort" has no value`:      func(c *torproc.Config) { c.Args = append(c.Args, "SocksPort") },
		"missing-torrc":                 func(c *torproc.Config) { c.TorrcFile = filepath.Join(c.DataDir, "missing-torrc") },
		"missing-tor":                   func(c *torproc.Config) { c.Binary = filepath.Join(c.DataDir, "missing-tor") },
		"no data directory":             func(c *torproc.Config) { c.DataDir = "" },
	} {
		cfg := offline(t.TempDir())
		change(&cfg)
		if _, err := torproc.Start(t.Context(), cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one with %q", err, want)
		}
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := torproc.Start(ctx, offline(t.TempDir())); !errors.Is(err, context.Canceled) {
		t.Errorf("with a cancelled context: %v", err)
	}
}

// TestDiesWithParent runs itself as the parent, which reports tor's control
// port and then waits to be told how to end.
func TestDiesWithParent(t *testing.T) {
	const dirVar = "TORPROC_TEST_PARENT_DIR"
	if dir := os.Getenv(dirVar); dir != "" {
		p, err := torproc.Start(t.Context(), offline(dir))
		if err != nil {
			t.Fatal(err)
		}
		fmt.Println(p.ControlAddr())
		_, _ = io.ReadAll(os.Stdin)
		panic("as asked")
	}
	tortest.Require(t)
	for name, end := range map[string]func(*exec.Cmd, io.Closer) error{
		"kill":      func(c *exec.Cmd, _ io.Closer) error { return c.Process.Kill() },
		"interrupt": func(c *exec.Cmd, _ io.Closer) error { return c.Process.Signal(os.Interrupt) },
		"panic":     func(_ *exec.Cmd, stdin io.Closer) error { return stdin.Close() },
	} {
		t.Run(name, func(t *testing.T) {
			if name == "interrupt" && runtime.GOOS == "windows" {
				t.Skip("Windows cannot send an interrupt to one process")
			}
			parent := self.Command(t.Context(), "-test.run=^TestDiesWithParent$")
			parent.Env = append(os.Environ(), dirVar+"="+t.TempDir())
			stdin, _ := parent.StdinPipe()
			stdout, _ := parent.StdoutPipe()
			if err := parent.Start(); err != nil {
				t.Fatal(err)
			}
			addr, _ := bufio.NewReader(stdout).ReadString('\n')
			conn, err := net.Dial("tcp", strings.TrimSpace(addr))
			if err != nil {
				t.Fatal(err)
			}
			defer conn.Close()
			if err := end(parent, stdin); err != nil {
				t.Fatal(err)
			}
			// A shell starts background jobs with SIGINT ignored; then this ends it.
			stdin.Close()
			_ = parent.Wait()
			_ = conn.SetDeadline(time.Now().Add(time.Minute))
			if _, err := io.ReadAll(conn); errors.Is(err, os.ErrDeadlineExceeded) {
				t.Error("tor outlived its parent")
			}
		})
	}
}

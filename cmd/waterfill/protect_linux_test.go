package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/waterfill/waterfill/circuit"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/internal/torproc"
)

// A usersTor is the files of a stopped tor, which has a live directory and no network.
type usersTor struct {
	*testing.T
	torrc, dataDir string
}

func newUsersTor(t *testing.T, lines string) usersTor {
	tortest.Require(t)
	u := usersTor{T: t, dataDir: filepath.Join(t.TempDir(), "tor's data")}
	u.torrc = writeTorrc(t, fmt.Sprintf("DisableNetwork 1\nSocksPort 0\nDataDirectory %q\n%s", u.dataDir, lines))
	u.giveDirectory()
	return u
}

func (u usersTor) must(err error) {
	u.Helper()
	if err != nil {
		u.Fatal(err)
	}
}

func (u usersTor) giveDirectory() {
	n := docgen.Network{ValidAfter: time.Now().UTC().Truncate(time.Hour)}
	for i := range 400 {
		n.Relays = append(n.Relays, docgen.Relay{Flags: docgen.Guard, Bandwidth: 1000 + 10*i})
	}
	n.Relays = append(n.Relays, docgen.Relay{Flags: docgen.Exit, Bandwidth: 300_000}, docgen.Relay{Bandwidth: 200_000})
	u.must(os.MkdirAll(u.dataDir, 0o700))
	u.must(n.WriteFiles(u.dataDir))
}

// giveOwnGuards writes the state of a tor that has drawn and used three guards.
func (u usersTor) giveOwnGuards() {
	var state string
	when := time.Now().UTC().AddDate(0, 0, -2).Format("2006-01-02T15:04:05")
	for i := range 3 {
		state += fmt.Sprintf("Guard in=default rsa_id=%X sampled_on=%s sampled_idx=%d listed=1 confirmed_on=%[2]s confirmed_idx=%[3]d\n", docgen.ID(i), when, i)
	}
	u.write("state", state)
}

func (u usersTor) write(name, text string) {
	u.must(os.WriteFile(filepath.Join(u.dataDir, name), []byte(text), 0o600))
}

func (u usersTor) state() string {
	text, _ := os.ReadFile(filepath.Join(u.dataDir, "state")) // absent is empty
	return string(text)
}

func (u usersTor) guards() []string {
	return regexp.MustCompile(`rsa_id=\w+`).FindAllString(u.state(), -1)
}

func (u usersTor) files() (names []string) {
	entries, err := os.ReadDir(u.dataDir)
	u.must(err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// age moves the guards' dates back.
func (u usersTor) age(days int) {
	u.write("state", regexp.MustCompile(`\d{4}-\d\d-\d\dT`).ReplaceAllStringFunc(u.state(), func(text string) string {
		date, err := time.Parse("2006-01-02T", text)
		u.must(err)
		return date.AddDate(0, 0, -days).Format("2006-01-02T")
	}))
}

// protect runs the command, and wants an exit status and some texts.
func (u usersTor) protect(flags string, status int, wants ...string) result {
	u.Helper()
	return expect(u.T, status, append([]string{"protect", "--torrc", u.torrc}, strings.Fields(flags)...), wants...)
}

func expect(t *testing.T, status int, args []string, wants ...string) result {
	t.Helper()
	got := waterfill(t, "", args...)
	if got.status != status {
		t.Errorf("%q: want status %d, and got %+v", args, status, got)
	}
	mentions(t, strings.Join(strings.Fields(got.stdout+got.stderr), " "), wants...)
	return got
}

func TestProtectCheckAndUndo(t *testing.T) {
	t.Parallel()
	u := newUsersTor(t, "")
	u.giveOwnGuards()
	state, files := u.state(), u.files()
	u.protect("--check", 1, "Not protected", "Run: waterfill protect --torrc "+u.torrc)
	u.protect("--dry-run", 0, "one more draw", "Nothing was changed")
	u.protect("--undo", 0, "nothing of waterfill's")
	if u.state() != state || !slices.Equal(u.files(), files) {
		t.Fatalf("looking has changed something: %q", u.files())
	}

	u.protect("", 0, "one more draw", "drawn by wf-trim", "@daily ", " protect --renew --torrc "+u.torrc)
	if strings.Count(u.state(), " waterfill=wf-trim") != 60 || strings.Contains(u.state(), "confirmed_on") {
		t.Fatalf("want 60 new guards in\n%s", u.state())
	}
	state = u.state()
	var v circuit.Verdict
	u.must(json.Unmarshal([]byte(u.protect("--check --json", 0).stdout), &v))
	if !v.Protected || v.Scheme != "wf-trim" || time.Until(v.Until) < 90*24*time.Hour || v.Command != "" {
		t.Errorf("got %+v", v)
	}
	u.protect("", 0, "needs no change")
	if got := u.protect("--renew", 0); got.stdout+got.stderr != "" || u.state() != state {
		t.Errorf("with nothing to do: %+v", got)
	}
	if got := waterfill(t, "", "guards", u.dataDir); strings.Contains(got.stdout, "preselect") {
		t.Errorf("it advises a second way of renewing: %s", got.stdout)
	}

	u.age(int(time.Until(v.Until).Hours()/24) - 4)
	if got := u.protect("--check", 1, "Protected until", "less than a week"); strings.Count(got.stdout+got.stderr, "\n") != 1 {
		t.Errorf("want one line: %+v", got)
	}
	u.protect("--renew", 0, "Protected until")
	u.protect("--check", 0)

	guards := u.guards()
	u.must(os.WriteFile(u.torrc, fmt.Appendf(nil, "DisableNetwork 1\nDataDirectory %q\nNoSuchOption 1\n", u.dataDir), 0o600))
	u.protect("--undo", 0, "keeps its guards")
	if left := strings.ToLower(u.state() + fmt.Sprint(u.files())); strings.Contains(left, "waterfill") || !slices.Equal(u.guards(), guards) {
		t.Errorf("after an undo: %s", left)
	}
}

func TestProtectRemembers(t *testing.T) {
	t.Parallel()
	u := newUsersTor(t, "")
	u.giveOwnGuards()
	own := u.guards()
	u.protect("--keep-current --selector wf-capped --family-cap 3%", 0, "Keep the guards", "Not protected", "at the latest")
	u.protect("--renew", 0)
	u.protect("", 0, "needs no change")
	u.protect("--check", 1, "--keep-current=false")
	if len(u.guards()) != 60 || !slices.Equal(u.guards()[:3], own) {
		t.Errorf("tor's own guards are no longer first:\n%s", u.state())
	}
	u.protect("--keep-current=false", 0, "one more draw", "Protected until", "wf-capped with family-cap=0.03")

	// The scheme outlasts the state, and is that of an earlier preselect.
	u.must(os.Remove(filepath.Join(u.dataDir, "state")))
	u.protect("--renew", 0, "wf-capped with family-cap=0.03")
	guards := u.guards()
	u.must(os.Remove(filepath.Join(u.dataDir, "waterfill-protect.json")))
	u.protect("", 0, "wf-capped with family-cap=0.03")
	if !slices.Equal(u.guards(), guards) {
		t.Error("guards of the same scheme were replaced")
	}
	u.protect("--selector wf-trim", 0, "one more draw", "drawn by wf-trim")
}

func TestProtectReadsTheFirstFormat(t *testing.T) {
	t.Parallel()
	u := newUsersTor(t, "")
	u.write("waterfill-protect.json", `{"version":1,"scheme":["--selector","wf","--max-gain","1.5"],"keep_current":false}`)
	u.protect("--renew", 0, "drawn by wf with max-gain=1.5")
	for text, want := range map[string]string{`{"version":2}`: "later release", `{"version":1,"sch`: "damaged", `{}`: "damaged"} {
		u.write("waterfill-protect.json", text)
		u.protect("--renew", 1, "waterfill-protect.json", want)
	}
}

func TestProtectLeavesARunningTorAlone(t *testing.T) {
	t.Parallel()
	u := newUsersTor(t, "")
	u.protect("", 0)
	u.age(110)
	tor, err := torproc.Start(t.Context(), torproc.Config{DataDir: u.dataDir, TorrcFile: u.torrc})
	u.must(err)
	defer tor.Stop()
	u.giveDirectory() // in case tor has removed one that it cannot verify
	u.protect("--check", 1, "rotected")
	for _, flags := range []string{"", "--renew", "--undo"} {
		u.protect(flags, 1, "stop it")
	}
	if tor.Err() != nil || slices.Contains(u.files(), "state.before-waterfill") {
		t.Errorf("tor: %v; files: %q", tor.Err(), u.files())
	}
}

func TestProtectRefuses(t *testing.T) {
	t.Parallel()
	for lines, want := range map[string]string{
		"UseBridges 1\nBridge 127.0.0.1:1": "with bridges there are no guards",
		"NoSuchOption 1":                   "NoSuchOption",
		"CacheDirectory " + t.TempDir():    "Let tor connect once",
	} {
		u := newUsersTor(t, lines)
		files := u.files()
		u.protect("", 1, want)
		u.protect("--check", 1)
		if !slices.Equal(u.files(), files) {
			t.Errorf("%s: it left %q", lines, u.files())
		}
	}
	u := newUsersTor(t, "")
	for _, flags := range []string{"--json", "--undo --selector wf", "--family-cap 1%", "--check --undo", "--instance x"} {
		u.protect(flags, 2)
	}
	expect(t, 2, []string{"protect", "--instance", "../x"}, "letters and digits")
}

// atTerminal runs the command, with some answers typed at a terminal.
func atTerminal(t *testing.T, typed string, args ...string) result {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		t.Skip(err)
	}
	defer keyboard.Close()
	must := usersTor{T: t}.must
	must(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	n, err := unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN)
	must(err)
	terminal, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	must(err)
	defer terminal.Close()
	_, err = keyboard.WriteString(typed)
	must(err)
	var stdout, stderr strings.Builder
	status := run(t.Context(), args, terminal, &stdout, &stderr)
	return result{stdout.String(), stderr.String(), status}
}

func TestProtectAsksAtATerminal(t *testing.T) {
	t.Parallel()
	u := newUsersTor(t, "")
	for _, answer := range []string{"\n", "no\n"} {
		if got := atTerminal(t, answer, "protect", "--torrc", u.torrc); got.status != 1 || u.state() != "" {
			t.Errorf("after %q: %+v", answer, got)
		}
	}
	if got := atTerminal(t, "y\n", "protect", "--torrc", u.torrc); got.status != 0 || len(u.guards()) != 60 {
		t.Errorf("after yes: %+v", got)
	}
	if got := atTerminal(t, "no\n", "protect", "--torrc", u.torrc, "--undo", "--yes"); got.status != 0 || got.stderr != "" {
		t.Errorf("with --yes: %+v", got)
	}
}

// testProtect gives guards to a tor that has never run, and sees where its first stream goes.
func (w proxyWorld) testProtect(t *testing.T) {
	u := usersTor{T: t, dataDir: filepath.Join(t.TempDir(), "new")}
	socks := "127.0.0.1" + freePort(t)
	lines := fmt.Sprintf("%sSocksPort %s\nDataDirectory %s\n", w.torrc, socks, u.dataDir)

	// A proxy that lets nothing through is the only one to be asked.
	proxy, err := net.Listen("tcp", "127.0.0.1:0")
	u.must(err)
	defer proxy.Close()
	ctx, interrupt := context.WithCancel(w.ctx)
	defer interrupt()
	asked := make(chan string, 1)
	go func() {
		defer interrupt()
		line := ""
		if conn, err := proxy.Accept(); err == nil {
			line, _ = bufio.NewReader(conn).ReadString('\n')
			conn.Close()
		}
		asked <- line
	}()
	status := run(ctx, []string{"protect", "--torrc", writeTorrc(t, lines+"HTTPSProxy "+proxy.Addr().String())}, nil, io.Discard, io.Discard)
	proxy.Close()
	if line := <-asked; status != 1 || !strings.HasPrefix(line, "CONNECT 127.") || !slices.Equal(u.files(), []string{"lock", "waterfill-protect.json"}) {
		t.Errorf("status %d; the proxy got %q; the files are %q", status, line, u.files())
	}

	u.torrc = writeTorrc(t, lines)
	u.protect("", 0, "Downloading", "Protected until")
	first := u.guards()[0]
	tor, err := torproc.Start(w.ctx, torproc.Config{DataDir: u.dataDir, TorrcFile: u.torrc, Args: []string{"NumEntryGuards", "1"}})
	u.must(err)
	defer tor.Stop()
	_, err = downloadVia(socks, w.page)
	u.must(err)
	u.protect("--check", 0)
	tor.Stop()
	if !regexp.MustCompile(first + ` .*confirmed_on`).MatchString(u.state()) {
		t.Errorf("tor did not use %s:\n%s", first, u.state())
	}
}

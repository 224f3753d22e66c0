package main

import (
	"errors"
	"fmt"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
)

// Tor checks who owns the directories that its torrc names.
func TestPreselectUnderSudo(t *testing.T) {
	tortest.Require(t)
	nobody, err := user.Lookup("nobody")
	if err != nil || os.Geteuid() != 0 {
		t.Skip("needs root, and the user nobody")
	}
	network := docgen.Random(1, 300)
	network.ValidAfter = time.Now().UTC().Truncate(time.Hour)
	dir := network.WriteDir(t)
	service := filepath.Join(dir, "service")
	uid, _ := strconv.Atoi(nobody.Uid)
	if err := errors.Join(os.Mkdir(service, 0o700), os.Chmod(dir, 0o700), os.Chown(dir, uid, -1), os.Chown(service, uid, -1)); err != nil {
		t.Fatal(err)
	}
	if err := os.Chmod(filepath.Dir(dir), 0o755); err != nil {
		t.Fatal(err)
	}
	// Debian has User in a file of its own.
	for _, user := range []string{"User nobody", "User no-such-user", ""} {
		lines := "DisableNetwork 1\nHiddenServiceDir " + service + "\nHiddenServicePort 80\nClientOnionAuthDir " + service + "\nCacheDirectory " + dir + "\n"
		if got := waterfill(t, "", "preselect", dir, "--selector", "wf", "--torrc", writeTorrc(t, lines+user)); got.status != 0 || !strings.Contains(got.stdout, "Protected until") {
			t.Errorf("with %q: got %+v", user, got)
		}
	}
}

func TestPreselect(t *testing.T) {
	tortest.Require(t)
	network := docgen.Random(1, 1500)
	network.Relays[1].Flags = docgen.Guard
	network.ValidAfter = time.Now().UTC().Truncate(time.Hour)
	dir := network.WriteDir(t)
	today := time.Now().UTC().Format("2006-01-02T15:04:05")
	state := fmt.Sprintf("TorVersion Tor 0.4.8.16\r\nGuard in=default rsa_id=%X nickname=old sampled_on=%s sampled_idx=0 listed=1 confirmed_on=%[2]s confirmed_idx=0\r\n", docgen.ID(1), today)
	if err := os.WriteFile(filepath.Join(dir, "state"), []byte(state), 0o600); err != nil {
		t.Fatal(err)
	}
	expect := func(line string, status int, wants ...string) string {
		t.Helper()
		got := waterfill(t, "", strings.Fields(strings.ReplaceAll(line, "DIR", dir))...)
		for _, want := range wants {
			if got.status != status || !strings.Contains(got.stdout+got.stderr, want) {
				t.Errorf("%s: want %q in %+v", line, want, got)
			}
		}
		return got.stdout
	}
	// follow pastes the command that a run has advised.
	follow := func(output string, wants ...string) {
		t.Helper()
		_, advice, _ := strings.Cut(output, "\n  waterfill ")
		expect(advice, 0, wants...)
	}
	t.Setenv("SUDO_USER", "")
	expect("preselect DIR --selector wf --dry-run", 0, "Would write", "1 guards kept, 59 added and 0 dropped", "drawn by waterfill (wf)")
	expect("guards DIR", 0, "drawn by tor", "Not protected: tor has no guard that waterfill drew")
	first := expect("preselect DIR --selector wf", 0, "Wrote", "Not protected: tor prefers guards", "state.before-waterfill", "small guards",
		"tor 0.4.8.16 was the last to use this directory, and this series of tor has ended")
	expect("preselect DIR", 0, "needs no change", "--selector wf --replace")
	out := expect("guards --json --state-dir DIR", 0, `"nickname":"old"`, `"drawn_by":"tor","inherited":true`)
	if strings.Count(out, `"drawn_by":"waterfill","scheme":"wf"`) != 59 || strings.Count(out, `"verdict":{"protected":false,"scheme":"wf","reason"`) != 60 {
		t.Errorf("with --json:\n%s", out)
	}
	follow(first, "59 guards kept, 1 added and 1 dropped", "Protected until")
	expect("guards DIR/state", 0, "Protected until")
	expect("guards DIR/state.before-waterfill", 0, "Not protected", "confirmed before waterfill ran")
	expect("guards DIR/cached-microdescs", 1, "not a state file")
	follow(expect("preselect DIR --selector wf-spread", 0, "drawn by wf, not by wf-spread"), "0 guards kept, 60 added and 60 dropped")
	follow(expect("preselect DIR --selector wf-trim --max-gain 1.1", 0, "not by wf-trim with max-gain=1.1"), "60 added", "the family is known for")
	expect("preselect DIR", 0, "needs no change", "Protected until", "max-gain=1.1")
	expect("preselect DIR --selector wf-capped --family-cap 100% --subnet-cap 1.1%", 0, "Not protected")
	expect("preselect DIR --replace", 0, "60 added", "drawn by wf-capped with family-cap=1,subnet-cap=0.011")
	expect("preselect DIR --selector abwrs --replace", 0, "classic weights, by which tor draws", "but only by abwrs")

	expect("preselect DIR --torrc "+writeTorrc(t, "DisableNetwork 1\nUseBridges 1\nBridge 192.0.2.1:1"), 1, "UseBridges")
	expect("preselect DIR --torrc "+writeTorrc(t, "DisableNetwork 1\nNoSuchOption 1"), 1, "NoSuchOption")
	expect("preselect DIR --state-dir DIR", 1, "guards.json")
	expect("preselect DIR/state", 1, "not a directory")
	expect("preselect "+docgen.Random(1, 100).WriteDir(t), 1, "no reasonably live consensus", "--fetch")
	expect("preselect DIR --fetch --dry-run", 2, "fetch")
	for text, want := range map[string]string{
		"EntryGuard old " + strings.Repeat("A", 40) + " DirCache\n": "format of tor 0.2",
		"Waterfill scheme=mine\nGuard in=default\n":                 "line 2: a Guard line has no fingerprint",
	} {
		expect("guards "+writeTorrc(t, text), 1, want)
	}
	if err := os.WriteFile(filepath.Join(dir, "state"), []byte("Waterfill scheme=wf params=torrc=x default=60\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	expect("preselect DIR", 1, "no scheme has the parameter torrc")
	expect("preselect DIR --selector wf --tor tor", 2, "--torrc")
	expect("preselect DIR --selector wf-guards", 2, "no scheme")
	expect("analyze DIR --selector wf,wf-capped-guards --family-cap 2%", 0, "wf-capped-guards")
}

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
	torrc := writeTorrc(t, "DisableNetwork 1\nHiddenServiceDir "+service+"\nHiddenServicePort 80\nUser nobody\nClientOnionAuthDir "+service)
	if got := waterfill(t, "", "preselect", dir, "--selector", "wf", "--torrc", torrc); got.status != 0 || !strings.Contains(got.stdout, "Wrote") {
		t.Errorf("got %+v", got)
	}
}

func TestPreselect(t *testing.T) {
	tortest.Require(t)
	network := docgen.Random(1, 1500)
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
	expect("preselect DIR --selector wf --dry-run", 0, "Would write", "1 guards kept, 25 added and 0 dropped", "drawn by waterfill (wf)")
	expect("guards DIR", 0, "drawn by tor", "No guard that waterfill drew")
	expect("preselect DIR --selector wf", 0, "Wrote", "stay first until they expire", "state.before-waterfill", "small guards", "tor 0.4.8.16 was the last to use this directory, and this series of tor has ended")
	expect("preselect DIR --selector wf", 0, "needs no change")
	expect("preselect DIR", 0, "needs no change", "classic weights, by which tor draws")
	if out := expect("guards --json --state-dir DIR", 0, `"nickname":"old"`, `"drawn_by":"tor"`); strings.Count(out, `"drawn_by":"waterfill","scheme":"wf"`) != 25 {
		t.Errorf("with --json:\n%s", out)
	}
	expect("preselect DIR --selector wf --replace", 0, "25 guards kept, 0 added and 1 dropped")
	expect("guards DIR/state", 0, "last until about")
	expect("preselect DIR --selector wf-spread --replace", 0, "0 guards kept, 25 added and 25 dropped")
	expect("guards DIR", 0, "drawn by waterfill (wf-spread)")

	expect("preselect DIR --torrc "+writeTorrc(t, "DisableNetwork 1\nUseBridges 1\nBridge 192.0.2.1:1"), 1, "UseBridges")
	expect("preselect DIR --torrc "+writeTorrc(t, "DisableNetwork 1\nNoSuchOption 1"), 1, "NoSuchOption")
	expect("preselect DIR --state-dir DIR", 1, "guards.json")
	expect("preselect DIR/state", 1, "not a directory")
	expect("preselect "+docgen.Random(1, 100).WriteDir(t), 1, "no reasonably live consensus", "use tor for a minute")
	expect("preselect DIR --tor tor", 2, "--torrc")
	expect("preselect DIR --selector wf-guards", 2, "no scheme")
	expect("analyze DIR --selector wf,wf-capped-guards --family-cap 2%", 0, "wf-capped-guards")
}

package selector

import (
	"bufio"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/self"
)

// open ends the rig's client, and starts one on the state in dir.
func (r *guardRig) open(dir string) {
	r.Helper()
	r.check(r.guards.Close())
	g, err := OpenGuards(dir, GuardLogger(r.guards.logger()))
	r.check(err)
	r.Cleanup(func() { _ = g.Close() })
	r.guards = g
}

func TestGuardsSurviveRestart(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "new", "state")
	r := newGuardRig(t, 100)
	r.open(dir)
	sample := r.start()
	r.relay(sample[0]).Flags &^= consensusparse.Guard
	r.publish()
	r.connect(sample[1])
	before := r.guards.Status()
	before[1].Unreachable = false
	if saved, err := ReadGuards(dir); err != nil || !slices.Equal(saved, before) {
		t.Errorf("on disk before Close: %v, %v; want %v", saved, err, before)
	}
	r.open(dir)
	r.pathVia(sample[1]) // failures are forgotten
	if after := r.guards.Status(); !slices.Equal(after, before) {
		t.Errorf("after a restart: %v, want %v", after, before)
	}

	if runtime.GOOS == "windows" {
		return
	}
	path := filepath.Join(dir, guardFileName)
	r.check(os.Chmod(path, 0o644))
	r.open(dir)
	for name, want := range map[string]fs.FileMode{dir: 0o700, path: 0o600} {
		info, err := os.Stat(name)
		if r.check(err); info.Mode().Perm() != want {
			t.Errorf("%s has mode %v", name, info.Mode())
		}
	}
}

func TestGuardsFromVersion1File(t *testing.T) {
	fixture, err := os.ReadFile("../internal/guardstate/testdata/v1.json")
	r := newGuardRig(t, 100)
	r.check(err)
	dir := t.TempDir()
	r.check(os.WriteFile(filepath.Join(dir, guardFileName), fixture, 0o600))
	r.relay("g7").Identity = consensusparse.Fingerprint(slices.Repeat([]byte{0x11}, 20))
	slices.SortFunc(r.relays, func(a, b consensusparse.Relay) int { return slices.Compare(a.Identity[:], b.Identity[:]) })
	r.publish()
	r.open(dir)
	r.built(r.pathVia("g7"), Usable)
	saved, err := ReadGuards(dir)
	r.check(err)
	if !saved[0].ConfirmedOn.Equal(time.Date(2026, 3, 4, 10, 0, 0, 0, time.UTC)) || saved[len(saved)-1].Sample != BridgeSample {
		t.Errorf("written back as %v", saved)
	}
}

func TestGuardsAreLocked(t *testing.T) {
	dir := t.TempDir()
	r := newGuardRig(t, 100)
	r.open(dir)
	if _, err := OpenGuards(dir); !errors.Is(err, ErrGuardsLocked) {
		t.Errorf("second OpenGuards: %v", err)
	}
	p := r.path()
	r.check(r.guards.Close())
	if _, err := r.try(); !errors.Is(err, fs.ErrClosed) {
		t.Errorf("pick after Close: %v", err)
	}
	p.Built(r.now) // the file may be someone else's by now
	r.open(dir)
	r.equal("confirmed", r.confirmed())
}

func TestUnreadableGuardsAreKept(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, guardFileName)
	for content, hint := range map[string]string{
		"":                                "move it away",
		"\x00\x00\x00":                    "move it away",
		`{"version":1,"samples":[{"name"`: "move it away",
		`{"version":2,"samples":[]}`:      "upgrade",
	} {
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		_, err := OpenGuards(dir)
		if !errors.Is(err, ErrGuardsUnreadable) || !strings.Contains(err.Error(), path) || !strings.Contains(err.Error(), hint) {
			t.Errorf("%q: %v", content, err)
		}
		if after, err := os.ReadFile(path); err != nil || string(after) != content {
			t.Errorf("%q became %q, %v", content, after, err)
		}
	}
}

func TestUnsavedGuardIsNotUsed(t *testing.T) {
	dir := t.TempDir()
	path := filepath.Join(dir, guardFileName)
	r := newGuardRig(t, 100)
	r.open(dir)
	// Permissions do not stop root, but nobody can rename a file over a directory.
	block := func() { r.check(errors.Join(os.Remove(path), os.Mkdir(path, 0o700))) }
	block()
	if p, err := r.try(); err == nil || !strings.Contains(err.Error(), "saving the guard state") {
		t.Fatalf("got %v, %v", p, err)
	}
	r.check(os.Remove(path))
	first := r.start()[0]
	block()
	r.built(r.pathVia(first), Usable)
	r.built(r.pathVia(first), Usable)
	if r.guards.Close() == nil {
		t.Error("Close did not report the unsaved confirmation")
	}
}

func TestWrongClockCostsNoGuard(t *testing.T) {
	r := newGuardRig(t, 100)
	r.open(t.TempDir())
	right, year := r.now, 365*guardTestDay
	r.wait(year)
	if _, err := r.try(); !errors.Is(err, ErrNotLive) {
		t.Errorf("first guards from an old consensus: %v", err)
	}
	r.now = right
	first, sample := r.connect(), r.sample()
	for _, wrong := range []time.Duration{year, -year} {
		r.now = right.Add(wrong)
		r.equal("primary", r.primary(), sample[:3]...)
		r.pathVia(first)
	}
	r.now = right
	r.equal("sample", r.start(), sample...)

	// Dates from the future do not make a guard last for ever.
	r.wait(-year)
	r.publish()
	r.start()
	if s := r.status(first); s.ConfirmedOn.After(r.now) || s.SampledOn.After(r.now) {
		t.Errorf("at %v: %+v", r.now, s)
	}
}

// TestGuardsSurviveKill runs itself as a client that saves without pause.
func TestGuardsSurviveKill(t *testing.T) {
	const env = "WATERFILL_TEST_GUARD_DIR"
	r := newGuardRig(t, 30)
	if dir := os.Getenv(env); dir != "" {
		r.open(dir)
		last := r.relay(r.start()[19])
		for {
			last.Flags ^= consensusparse.Guard
			r.publish()
			fmt.Println(r.connect()) // ends by SIGPIPE if the parent dies
		}
	}

	dir := t.TempDir()
	for round := range 2 + guardRounds(10) {
		child := self.Command(t.Context(), "-test.run=^TestGuardsSurviveKill$")
		child.Env = append(os.Environ(), env+"="+dir)
		out, err := child.StdoutPipe()
		r.check(err)
		r.check(child.Start())
		lines := bufio.NewScanner(out)
		if !lines.Scan() {
			t.Fatal("the child printed nothing:", child.Wait())
		}
		if _, err := OpenGuards(dir); !errors.Is(err, ErrGuardsLocked) {
			t.Errorf("while another process runs: %v", err)
		}
		// These reads also move the kill to another point of the child's loop.
		for range round * 3 {
			if saved, err := ReadGuards(dir); err != nil || len(saved) != 20 {
				t.Errorf("read during writes: %d guards, %v", len(saved), err)
			}
		}
		r.check(child.Process.Kill())
		_ = child.Wait()

		r.open(dir)
		r.equal("confirmed", r.confirmed(), lines.Text())
		r.check(r.guards.Close())
		if files, err := os.ReadDir(dir); err != nil || len(files) != 2 {
			t.Errorf("the directory holds %v, %v", files, err)
		}
	}
}

func TestSaveInBackground(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		r := newGuardRig(t, 100)
		r.open(dir)
		r.guards.Configure(SaveInBackground())
		saved := func() []GuardStatus {
			all, err := ReadGuards(dir)
			r.check(err)
			return all
		}

		// While a write is stuck, a guard that is not on disk is not used.
		stuck := make(chan struct{})
		r.guards.file.saving = stuck
		r.wantPending()
		r.guards.file.saving = nil
		_, _ = r.try() // it starts the write, which may or may not be quicker
		synctest.Wait()
		first := r.path().Guard.Nickname
		if all := saved(); len(all) != 20 || all[0].Nickname != first {
			t.Fatalf("%s was used, and the file holds %v", first, all)
		}

		// One that is on disk goes on working, and Close waits for what is unsaved.
		r.guards.file.saving = stuck
		r.built(r.pathVia(first), Usable)
		r.built(r.pathVia(first), Usable)
		closed := make(chan error)
		go func() { closed <- r.guards.Close() }()
		synctest.Wait()
		if !saved()[0].ConfirmedOn.IsZero() {
			t.Error("two writes ran at once")
		}
		r.guards.mu.Lock()
		r.guards.file.saving = nil
		close(stuck)
		r.guards.mu.Unlock()
		r.check(<-closed)
		if saved()[0].ConfirmedOn.IsZero() {
			t.Error("the confirmation was lost")
		}
	})
}

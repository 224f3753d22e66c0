package fuzz

import (
	"bytes"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/internal/guardsample"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/torstate"
)

// FuzzTorState checks that reading a tor's state loses no byte, that a rewritten
// sample reads back as it was given, and that every other line stays.
func FuzzTorState(f *testing.F) {
	seed := fmt.Sprintf("# Tor state file\n\nDormant 0\nGuard in=default rsa_id=%X nickname=a sampled_on=2026-01-01T00:00:00 sampled_idx=1 listed=1 "+
		"confirmed_on=2026-01-02T00:00:00 confirmed_idx=0 pb_use_attempts=1.000000\nGuard in=default rsa_id=%X sampled_idx=0 waterfill=wf\n"+
		"Guard in=bridges rsa_id=%[1]X bridge_addr=192.0.2.1:1\nEntryGuard a %[1]X\nLastWritten 2026-01-03 00:00:00", docgen.ID(1), docgen.ID(2))
	f.Add([]byte(seed), "wf")
	f.Add([]byte(strings.ReplaceAll(seed, "\n", "\r\n")), "a b\n")
	f.Fuzz(func(t *testing.T, data []byte, name string) {
		file, err := torstate.Parse(data)
		if err != nil {
			return
		}
		if !bytes.Equal(file.Bytes(), data) {
			t.Fatalf("it reads as %q", file.Bytes())
		}
		describe := func(guards []guardsample.Guard) (text string) {
			for _, g := range guards {
				text += fmt.Sprintln(g.Identity, g.Nickname, g.Scheme, g.Inherited, g.Confirmed, g.SampledOn, g.ConfirmedOn, g.UnlistedSince)
			}
			return text
		}
		others := func(f *torstate.File) string {
			f.SetGuards(guardsample.Default, nil)
			return strings.TrimRight(string(f.Bytes()), "\r\n")
		}
		drawn := guardsample.Guard{Identity: docgen.ID(3), Scheme: torstate.Storable(guardsample.Scheme{Name: name, Params: name})}
		drawn.SampledOn = guardsample.At(docgen.Epoch) + 1
		guards := append(guardsample.Inherit(file.Guards(guardsample.Default)), drawn)
		slices.Reverse(guards)
		file.SetGuards(guardsample.Default, guards)
		again, err := torstate.Parse(file.Bytes())
		if err != nil {
			t.Fatalf("%q: %v", file.Bytes(), err)
		}
		if got, want := describe(again.Guards(guardsample.Default)), describe(guards); got != want {
			t.Fatalf("wrote\n%sand read\n%s", want, got)
		}
		before, _ := torstate.Parse(data)
		if got, want := others(again), others(before); got != want {
			t.Fatalf("the other lines were %q, and are %q", want, got)
		}
	})
}

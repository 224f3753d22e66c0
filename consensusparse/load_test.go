package consensusparse_test

import (
	"bytes"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/fstest"
	"time"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
)

func TestLoadChooses(t *testing.T) {
	micro := docgen.Network{Relays: make([]docgen.Relay, 4)}
	ns := micro
	ns.NS = true
	later := ns
	later.ValidAfter = docgen.Epoch.Add(time.Hour)
	descs := micro.Microdescriptors()
	last := bytes.LastIndex(descs, []byte("\nonion-key")) + 1

	type files map[string][]byte
	for name, tc := range map[string]struct {
		files     files
		flavor    cp.Flavor
		described int
	}{
		"a tie":        {files{"cached-consensus": ns.Consensus(), "cached-microdesc-consensus": micro.Consensus(), "cached-microdescs": descs}, cp.Microdesc, 4},
		"the newer":    {files{"cached-consensus": later.Consensus(), "cached-microdesc-consensus": micro.Consensus(), "cached-descriptors.new": later.ServerDescriptors()}, cp.NS, 4},
		"the journal":  {files{"cached-microdesc-consensus": micro.Consensus(), "cached-microdescs": descs[:last], "cached-microdescs.new": descs[last:]}, cp.Microdesc, 4},
		"one missing":  {files{"cached-microdesc-consensus": micro.Consensus(), "cached-microdescs": descs[:last], "cached-microdescs.new": nil}, cp.Microdesc, 3},
		"tor's own":    {files{"cached-microdesc-consensus": micro.Consensus(), "consensus": later.Consensus()}, cp.Microdesc, 0},
		"from archive": {files{"a-consensus": later.Consensus(), "b-consensus-microdesc": micro.Consensus()}, cp.NS, 0},
	} {
		fsys := fstest.MapFS{}
		for file, data := range tc.files {
			fsys["data/"+file] = &fstest.MapFile{Data: data}
		}
		d, err := cp.LoadFS(fsys, "data")
		if err != nil {
			t.Fatalf("%s: %v", name, err)
		}
		if d.Consensus.Flavor != tc.flavor || d.Described() != tc.described || (d.Descriptors == nil) != (tc.described == 0) {
			t.Errorf("%s: got %v with %d described", name, d.Consensus.Flavor, d.Described())
		}
	}
}

func TestLoadNamesTheFile(t *testing.T) {
	n := docgen.Network{Relays: make([]docgen.Relay, 4)}
	dir := n.WriteDir(t)
	write := func(name, text string) string {
		name = filepath.Join(dir, name)
		if err := os.WriteFile(name, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		return name
	}

	name := write("cached-microdescs", edit(t, string(n.Microdescriptors()), "ntor-onion-key ", "ntor-onion-key !"))
	if d := load(t, dir); d.Described() != 3 || len(d.Skipped) != 1 || d.Skipped[0].File != name {
		t.Errorf("with one bad microdescriptor: %d described, skipped %v", d.Described(), d.Skipped)
	}
	for _, file := range []string{"cached-microdescs.new", "cached-consensus"} {
		name := write(file, "<html>")
		if _, err := cp.Load(dir); err == nil || !strings.HasPrefix(err.Error(), name+": line 1: ") {
			t.Errorf("with a bad %s: got %v", file, err)
		}
	}
	name = write("cut", sample[:len(sample)/2])
	if _, err := cp.Load(name); !errors.Is(err, cp.ErrTruncated) || !strings.HasPrefix(err.Error(), name) {
		t.Errorf("got %v", err)
	}

	dir = t.TempDir()
	write("unverified-consensus", sample)
	for _, name := range []string{dir, filepath.Join(dir, "absent")} {
		if _, err := cp.Load(name); !errors.Is(err, fs.ErrNotExist) || !strings.Contains(err.Error(), name) {
			t.Errorf("got %v", err)
		}
	}
}

// A cache is read in pieces, which must change nothing.
func TestLoadLargeCache(t *testing.T) {
	n := docgen.Random(1, 6000)
	text := strings.ReplaceAll("\n"+string(n.Microdescriptors()), "\nonion-key\n", "\n@last-listed 2026-01-01 00:00:00\nonion-key\n")[1:]
	last := strings.LastIndex(text, "ntor-onion-key ")
	text = text[:last] + strings.Replace(text[last:], " ", " !", 1)
	descriptors, skipped, err := cp.ParseMicrodescriptors([]byte(text))
	if err != nil || len(skipped) != 1 || len(text) < 3<<18 {
		t.Fatalf("%d bytes: skipped %v, %v", len(text), skipped, err)
	}
	for _, text := range []string{text, strings.ReplaceAll(text, "\n", "\r\n"), "\uFEFF" + text} {
		got, err := cp.LoadFS(fstest.MapFS{"cached-microdesc-consensus": {Data: n.Consensus()}, "cached-microdescs": {Data: []byte(text)}}, ".")
		if err != nil {
			t.Fatal(err)
		}
		if !reflect.DeepEqual(got.Descriptors, cp.NewDirectory(got.Consensus, descriptors).Descriptors) {
			t.Errorf("beginning %.5q: the descriptors differ", text)
		}
		if len(got.Skipped) != 1 || got.Skipped[0].Line != skipped[0].Line {
			t.Errorf("beginning %.5q: skipped %v, want %v", text, got.Skipped, skipped)
		}
	}
}

func TestLimits(t *testing.T) {
	huge := filepath.Join(t.TempDir(), "huge")
	if err := errors.Join(os.WriteFile(huge, nil, 0o600), os.Truncate(huge, cp.MaxConsensusSize+1)); err != nil {
		t.Fatal(err)
	}
	if _, err := cp.Load(huge); !errors.Is(err, cp.ErrTooLarge) {
		t.Errorf("a huge file: got %v", err)
	}
	withLine := func(n int) string { return edit(t, sample, "r beta", strings.Repeat("x", n)+"\nr beta") }
	parse(t, withLine(cp.MaxLineLength))
	texts := map[string]string{
		"line":   withLine(cp.MaxLineLength + 1),
		"object": edit(t, sample, "AQID\n", strings.Repeat(strings.Repeat("A", 64)+"\n", cp.MaxLineLength/64)),
	}
	if !race.Enabled {
		b := []byte(upTo(sample, "r alpha"))
		for i := range uint32(cp.MaxRelays + 1) {
			id := base64.RawStdEncoding.EncodeToString(binary.BigEndian.AppendUint32(make([]byte, 16, 20), i))
			b = fmt.Appendf(b, "r a %s %[1]s 2026-01-01 00:00:00 192.0.2.1 1 0\ns\n", id)
		}
		texts["relays"] = string(b)

		if _, err := cp.ParseConsensus(make([]byte, cp.MaxConsensusSize+1)); !errors.Is(err, cp.ErrTooLarge) {
			t.Errorf("a huge consensus: got %v", err)
		}
		if _, _, err := cp.ParseMicrodescriptors(bytes.Repeat([]byte("onion-key\n"), cp.MaxDescriptors+1)); !errors.Is(err, cp.ErrTooLarge) {
			t.Errorf("too many descriptors: got %v", err)
		}
	}
	for name, text := range texts {
		if _, err := cp.ParseConsensus([]byte(text)); !errors.Is(err, cp.ErrTooLarge) || !strings.Contains(err.Error(), name) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestFamilyOf5000(t *testing.T) {
	got := parseAll(t, cp.ParseMicrodescriptors, oneFamily(5000, 3))
	if len(got) != 3 || len(got[2].Family) != 5000 || got[2].Family[4999].Identity != docgen.ID(4999) {
		t.Errorf("got %d descriptors", len(got))
	}
}

// oneFamily returns the microdescriptors of some members of a family.
func oneFamily(size, described int) []byte {
	var members []string
	for i := range size {
		members = append(members, docgen.Member(i))
	}
	line := strings.Join(members, " ")
	b := make([]byte, 0, described*(len(line)+100))
	for i := range described {
		b = fmt.Appendf(b, "onion-key\nntor-onion-key %042dA\nfamily %s\n", i, line)
	}
	return b
}

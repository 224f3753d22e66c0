package archive

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/ahead"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
)

// month returns an archive laid out like CollecTor's: in no order, with the
// descriptors among the consensuses.
func month(hours ...int) []byte {
	var files []file
	for _, h := range hours {
		files = append(files, file{fmt.Sprint("consensus-microdesc/", h), hour(h).Consensus()}, file{fmt.Sprint("micro/", h), hour(h).Microdescriptors()})
	}
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(files), func(i, j int) { files[i], files[j] = files[j], files[i] })
	return compress("zstd", tarOf(files...))
}

const february = 31 * 24

func TestEachMergesInOrderOfTime(t *testing.T) {
	dir := folder(t,
		file{"microdescs-2026-02.tar.zst", month(february+5, february, february+2)},
		file{"microdescs-2026-01.tar.zst", month(3, 0, 7, 1, february+1)},
		file{"a-consensus", ns(hour(3)).Consensus()},
		file{"unnamed.tar.zst", month(february+3, 2)})
	var fractions []float64
	dirs, warnings := series(t, Inputs{Paths: []string{dir}, Progress: func(f float64) { fractions = append(fractions, f) }})
	want := []int{0, 1, 2, 3, 7, february, february + 1, february + 2, february + 3, february + 5}
	if got := hours(dirs); !slices.Equal(got, want) || len(warnings) != 1 || !strings.Contains(warnings[0], "a-consensus") {
		t.Fatalf("got the hours %v and the warnings %q, want %v", got, warnings, want)
	}
	for i, dir := range dirs {
		if dir.Described() != relays {
			t.Errorf("consensus %d has %d descriptors", i, dir.Described())
		}
	}
	if !slices.IsSorted(fractions) || fractions[len(fractions)-1] < 0.999 {
		t.Errorf("progress went %v", fractions)
	}
}

func TestTheBetterKnownFlavourIsUsed(t *testing.T) {
	hour := func(h int) docgen.Network {
		n := hour(h)
		for i := range n.Relays {
			n.Relays[i].FamilyIDs = []string{fmt.Sprint(h, "-", i)} // so that no two hours share a descriptor
		}
		return n
	}
	both := func(h int) []byte { return slices.Concat(hour(h).Consensus(), ns(hour(h)).Consensus()) }
	few := hour(3).Microdescriptors()
	few = few[bytes.LastIndex(few, []byte("\nonion-key"))+1:]
	text := slices.Concat(both(0), both(1), hour(1).Microdescriptors(), both(2), hour(2).ServerDescriptors(), both(3), few,
		both(4), hour(4).Microdescriptors(), hour(4).ServerDescriptors())
	want := []consensusparse.Flavor{consensusparse.NS, consensusparse.Microdesc, consensusparse.NS, consensusparse.NS, consensusparse.Microdesc}
	dirs, _ := series(t, piped(text))
	for h, flavor := range want {
		in := piped(text)
		in.Period.To = hour(h).ValidAfter
		if newest := must(in.Newest(t.Context())).Directory; dirs[h].Consensus.Flavor != flavor || newest.Consensus.Flavor != flavor {
			t.Errorf("hour %d: %v in the series and %v alone, want %v", h, dirs[h].Consensus.Flavor, newest.Consensus.Flavor, flavor)
		}
	}
}

func TestPeriod(t *testing.T) {
	broken := []byte("<html>") // so that opening one would fail
	in := Inputs{Paths: []string{folder(t, file{"consensuses-2025-12.tar.zst", broken},
		file{"consensuses-2026-01.tar.zst", month(0, 1, 2, 3)}, file{"consensuses-2026-02.tar.zst", broken})}}
	in.Period = Period{hour(1).ValidAfter, hour(2).ValidAfter}
	if dirs, warnings := series(t, in); !slices.Equal(hours(dirs), []int{1, 2}) || warnings != nil {
		t.Errorf("got the hours %v and the warnings %q", hours(dirs), warnings)
	}
	in.Period = Period{hour(8).ValidAfter, hour(9).ValidAfter}
	wantError(t, failure(in.Each(t.Context(), ignore)), "in that period, only from 2026-01-01 00:00:00 to 2026-01-01 03:00:00")
}

func TestAMonthIsOpenedOnlyWhenItComes(t *testing.T) {
	dir := folder(t, file{"consensuses-2026-01.tar.zst", month(0, 1)}, file{"consensuses-2026-02.tar.zst", []byte("<html>")})
	enough := errors.New("enough")
	if _, err := (Inputs{Paths: []string{dir}}).Each(t.Context(), func(*consensusparse.Directory) error { return enough }); !errors.Is(err, enough) {
		t.Errorf("got %v, want the callback's error", err)
	}
	dir = folder(t, file{"consensuses-2026-01.tar.zst", month(5)}, file{"consensuses-2026-02.tar.zst", month(4)})
	wantError(t, failure(Inputs{Paths: []string{dir}}.Each(t.Context(), ignore)), "consensuses-2026-02.tar.zst", "rename")
}

func TestAFileThatChangesIsNoticed(t *testing.T) {
	files := []file{{"b", hour(99).Consensus()}}
	for h := range ahead.Depth() { // so many that it is not read ahead
		files = append(files, file{fmt.Sprint(h), hour(h).Consensus()})
	}
	dir := folder(t, files...)
	_, err := Inputs{Paths: []string{dir}}.Each(t.Context(), func(d *consensusparse.Directory) error {
		if !d.Consensus.ValidAfter.Equal(docgen.Epoch) {
			return nil
		}
		return os.WriteFile(filepath.Join(dir, "b"), hour(0).Consensus(), 0o600)
	})
	wantError(t, err, "changed while")
}

// stream gives n hours, latest first, each with one bulky descriptor of its own.
func stream(n int) io.Reader {
	var rest []byte
	return readerFunc(func(p []byte) (int, error) {
		if len(rest) == 0 {
			if n--; n < 0 {
				return 0, io.EOF
			}
			network := hour(n)
			network.Relays[0].FamilyIDs = []string{fmt.Sprint(n, strings.Repeat("x", 256<<10))}
			rest = append(network.Consensus(), network.Microdescriptors()...)
		}
		copied := copy(p, rest)
		rest = rest[copied:]
		return copied, nil
	})
}

func TestMemoryDoesNotGrowWithThePeriod(t *testing.T) {
	period := 400 // 100 MB
	if race.Enabled {
		period = 80 // enough to reach the disk
	}
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	heap := func() int64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return int64(stats.HeapAlloc)
	}
	before, next := heap(), 0
	_, err := Inputs{Paths: []string{"-"}, Stdin: stream(period)}.Each(t.Context(), func(dir *consensusparse.Directory) error {
		if !dir.Consensus.ValidAfter.Equal(hour(next).ValidAfter) || dir.Described() != relays {
			t.Fatalf("hour %d is %v, with %d descriptors", next, dir.Consensus.ValidAfter, dir.Described())
		}
		if next++; next == period {
			if grown := heap() - before; grown > 3*spoolMemory {
				t.Errorf("the heap grew by %d MB", grown>>20)
			}
		}
		return nil
	})
	if left, _ := os.ReadDir(temp); err != nil || next != period || len(left) > 0 {
		t.Errorf("%d hours, the error %v, and left behind %v", next, err, left)
	}
}

func TestStoreWalksItsChains(t *testing.T) {
	// So many that dozens share a bucket.
	n := docgen.Network{Relays: make([]docgen.Relay, 8000)}
	if race.Enabled {
		n.Relays = n.Relays[:3000]
	}
	got := must(piped(append(n.Microdescriptors(), n.Consensus()...)).Newest(t.Context()))
	if got.Directory.Described() != len(n.Relays) {
		t.Errorf("%d of %d relays are described", got.Directory.Described(), len(n.Relays))
	}
}

func BenchmarkEachOfARealArchive(b *testing.B) {
	in := Inputs{Paths: []string{tordata.Path(b, "consensuses-daily.tar.xz")}}
	count := 0
	for b.Loop() {
		if _, err := in.Each(b.Context(), func(*consensusparse.Directory) error { count++; return nil }); err != nil {
			b.Fatal(err)
		}
	}
	b.ReportMetric(float64(count)/b.Elapsed().Seconds(), "consensuses/s")
}

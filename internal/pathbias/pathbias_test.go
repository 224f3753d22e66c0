package pathbias

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
)

var guard, other = consensusparse.Fingerprint{0xAB}, consensusparse.Fingerprint{0xCD}

func TestLimits(t *testing.T) {
	params := consensusparse.Params{{Name: "pb_mincircs", Value: 1}, {Name: "pb_multfactor", Value: 3}, {Name: "pb_scalefactor", Value: 4}, {Name: "pb_warnpct", Value: 40}}
	options := map[string]float64{"PathBiasCircThreshold": 4, "PathBiasScaleThreshold": 10, "PathBiasNoticeRate": 0, "PathBiasWarnRate": -1}
	for _, tc := range [][2]Limits{
		{LimitsFor(Build, nil, nil), {150, [numLevels]float64{0, 0.7, 0.5, 0.3}, 300, 0.5}},
		{LimitsFor(Use, nil, nil), {20, [numLevels]float64{0, 0.8, 0, 0.6}, 100, 0.5}},
		{LimitsFor(Build, options, params), {5, [numLevels]float64{0, 0, 0.4, 0.3}, 10, 0.75}},
	} {
		if tc[0] != tc[1] {
			t.Errorf("got %+v, want %+v", tc[0], tc[1])
		}
	}
}

func TestEachLevelIsToldOnce(t *testing.T) {
	type alarm struct {
		attempt int
		level   Level
	}
	for _, tc := range []struct {
		stage Stage
		good  int // and all the rest fail
		want  []alarm
	}{
		{Build, 0, []alarm{{151, Extreme}}},
		// 140 in 201 and in 281; then 301 is halved, and 70 in 150.5 + 83 is under 0.3.
		{Build, 140, []alarm{{201, Notice}, {281, Warn}, {384, Extreme}}},
		{Build, 1000, nil},
		{Use, 24, []alarm{{31, Notice}, {41, Extreme}}},
	} {
		var b Book
		var got []alarm
		for i := 1; i <= 1000; i++ {
			b.Add(other, tc.stage, true, LimitsFor(tc.stage, nil, nil))
			if _, level := b.Add(guard, tc.stage, i <= tc.good, LimitsFor(tc.stage, nil, nil)); level != Normal {
				got = append(got, alarm{i, level})
			}
		}
		if !slices.Equal(got, tc.want) {
			t.Errorf("%v, after %d successes: got %v, want %v", tc.stage, tc.good, got, tc.want)
		}
	}
}

func TestCountsAreSaved(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		open := func() *Book { return Open(dir, func(err error) { t.Error(err) }) }
		b, limits := open(), LimitsFor(Use, nil, nil)
		b.Add(guard, Use, true, limits)
		b.Add(other, Use, true, limits)
		time.Sleep(saveDelay + time.Second)
		if got := open().Count(other, Use); got != (Count{1, 1}) {
			t.Errorf("without Close: %v", got)
		}
		b.Add(guard, Use, false, limits)
		b.Keep(func(id consensusparse.Fingerprint) bool { return id == guard })
		b.Close()
		if b := open(); b.Count(guard, Use) != (Count{2, 1}) || b.Count(other, Use) != (Count{}) {
			t.Errorf("after Close: %v", b.guards)
		}
	})
}

func TestFiles(t *testing.T) {
	version1 := `{"version": 1, "guards": {"` + guard.String() + `": {"build": {"attempts": 8.5, "successes": 7}, "use": {"attempts": 3, "successes": 2}}}}`
	for content, problem := range map[string]string{
		version1: "",
		"\uFEFF" + strings.ReplaceAll(version1, " ", "\r\n"): "",
		"":                                       "unexpected end",
		"{}":                                     "version 0",
		`{"version": 2, "guards": []}`:           "version 2",
		strings.Replace(version1, "8.5", "1", 1): "7 successes in 1",
		strings.Replace(version1, "AB", "", 1):   "not a fingerprint",
		version1 + strings.Repeat(" ", maxSize):  "larger than",
	} {
		dir, said := t.TempDir(), ""
		path := filepath.Join(dir, fileName)
		if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
		b := Open(dir, func(err error) { said = err.Error() })
		count, _ := b.Add(guard, Build, true, LimitsFor(Build, nil, nil))
		b.Close()
		after, _ := os.ReadFile(path)
		if problem == "" && (said != "" || count != Count{9.5, 8}) {
			t.Errorf("%.80q: %s; the count is %v", content, said, count)
		}
		if problem != "" && (!strings.Contains(said, problem) || string(after) != content || count != Count{1, 1}) {
			t.Errorf("%.80q: got %q, want %q and the file untouched; the count is %v", content, said, problem, count)
		}
	}
}

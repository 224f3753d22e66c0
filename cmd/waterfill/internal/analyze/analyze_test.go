package analyze_test

import (
	"bytes"
	"encoding/json"
	"errors"
	"math"
	"os"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/analyze"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/cli"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func add(t *testing.T, a *analyze.Analysis, path string) analyze.Result {
	t.Helper()
	m, err := a.Measure(schemetest.Load(t, path))
	if err != nil {
		t.Fatal(err)
	}
	a.Add(m)
	return m.Result
}

// A record is a line of expected.jsonl. The keys are spelled out again here,
// so that a change of the output's keys fails the test.
type record struct {
	ValidAfter string `json:"valid_after"`
	Relays     int
	Described  int
	LoadCase   string `json:"load_case"`
	Sums       struct{ G, M, E, D int64 }
	Schemes    map[string]struct {
		WaterLevel      map[string]float64 `json:"water_level"`
		Guards, Exits   int
		GuessingEntropy float64 `json:"guessing_entropy"`
		Uniformity      float64
		TopGuard        float64 `json:"top_guard"`
		TopFamily       float64 `json:"top_family"`
		TopSubnet       float64 `json:"top_subnet"`
	}
}

// Another implementation of the definitions computed expected.jsonl.
func TestRealDocuments(t *testing.T) {
	expected, err := os.ReadFile(tordata.Path(t, "expected.jsonl"))
	if err != nil {
		t.Fatal(err)
	}
	lines := json.NewDecoder(bytes.NewReader(expected))
	for _, folder := range tordata.Folders {
		var got, want record
		if err := lines.Decode(&want); err != nil {
			t.Fatal(err)
		}
		t.Run(folder, func(t *testing.T) {
			n := schemetest.Load(t, tordata.Path(t, folder))
			a := analyze.Analysis{Port: 443, Schemes: []cli.Scheme{
				{Name: "abwrs", Scheme: abwrs.Scheme()}, {Name: "wf", Scheme: wf.Scheme()}, {Name: "wf-equalized", Scheme: wf.Equalized()}, {Name: "wf-family", Scheme: wf.ByFamily()}, {Name: "wf-subnet", Scheme: wf.BySubnet()},
			}}
			result, err := a.Measure(n)
			if err != nil {
				t.Fatal(err)
			}
			text, err := json.Marshal(result)
			if err := errors.Join(err, json.Unmarshal(text, &got)); err != nil {
				t.Fatal(err)
			}
			compareRecords(t, got, want)
			if n.Consensus().Flavor == consensusparse.NS && !result.FooterReproduced {
				t.Error("the footer of an ns consensus is not reproduced")
			}
		})
	}
}

func compareRecords(t *testing.T, got, want record) {
	t.Helper()
	if got.ValidAfter != want.ValidAfter || got.Relays != want.Relays || got.Described != want.Described ||
		got.LoadCase != want.LoadCase || got.Sums != want.Sums || len(got.Schemes) != len(want.Schemes) {
		t.Errorf("got %+v\nwant %+v", got, want)
	}
	for name, w := range want.Schemes {
		g := got.Schemes[name]
		check := func(key string, got, want, tolerance float64) {
			if !(math.Abs(got-want) <= tolerance*want) {
				t.Errorf("%s %s: got %v, want %v", name, key, got, want)
			}
		}
		check("guards", float64(g.Guards), float64(w.Guards), 0)
		check("exits", float64(g.Exits), float64(w.Exits), 0)
		check("filled pools", float64(len(g.WaterLevel)), float64(len(w.WaterLevel)), 0)
		for pool, level := range w.WaterLevel {
			check("water level "+pool, g.WaterLevel[pool], level, 1e-5)
		}
		// The file gives six digits.
		check("guessing entropy", g.GuessingEntropy, w.GuessingEntropy, 1e-5)
		check("uniformity", g.Uniformity, w.Uniformity, 1e-5)
		check("top guard", g.TopGuard, w.TopGuard, 1e-5)
		check("top family", g.TopFamily, w.TopFamily, 1e-5)
		check("top subnet", g.TopSubnet, w.TopSubnet, 1e-5)
	}
}

func TestFooterReproduced(t *testing.T) {
	a := analyze.Analysis{Port: 443, Schemes: []cli.Scheme{{Name: "abwrs", Scheme: abwrs.Scheme()}}}
	for footer, want := range map[string]bool{"": true, "Wgg=5000 Wmg=5000": false, docgen.Omit: false} {
		spec := docgen.Random(1, 50)
		spec.Weights = footer
		if got := add(t, &a, spec.WriteDir(t)).FooterReproduced; got != want {
			t.Errorf("footer %q: got %v, want %v", footer, got, want)
		}
	}
}

// This scheme uses relays where classic weights never do, and has no water level.
func TestFiguresThatAreNotNumbers(t *testing.T) {
	even := selector.SchemeFunc(func(n *selector.Network) (w selector.Weights, _ error) {
		for range n.Relays() {
			w.Relays = append(w.Relays, selector.Weight{1, 1, 1})
		}
		return w, nil
	})
	a := analyze.Analysis{Port: 443, Budget: 0.01, Schemes: []cli.Scheme{{Name: "even", Scheme: even}}}
	result := add(t, &a, docgen.Random(1, 200).WriteDir(t))
	var text, csv, page strings.Builder
	line, err := json.Marshal(result)
	if err := errors.Join(err, a.WriteText(&text), result.WriteCSV(&csv, true), a.Page().WriteHTML(&page)); err != nil {
		t.Fatal(err)
	}
	for output, want := range map[string]string{string(line): `"largest_gain":null`, text.String(): "As guard", csv.String(): ",,,Inf,", page.String(): "As guard"} {
		if !strings.Contains(output, want) || strings.Contains(output, "NaN") {
			t.Errorf("want %q and no NaN in:\n%.2000s", want, output)
		}
	}
	if _, ok := a.WaterLevel(); ok {
		t.Error("got a picture of the water level")
	}
}

func TestAFailedMeasureChangesNothing(t *testing.T) {
	a := analyze.Analysis{Port: 443, Schemes: []cli.Scheme{{Name: "wf", Scheme: wf.Scheme()}}}
	add(t, &a, docgen.Random(1, 50).WriteDir(t))
	var before, after strings.Builder
	err := a.Page().WriteHTML(&before)
	_, addErr := a.Measure(schemetest.Load(t, docgen.Network{Relays: []docgen.Relay{{Flags: docgen.Guard, Bandwidth: 1}}}.WriteDir(t)))
	if !errors.Is(addErr, anonymity.ErrNoPath) {
		t.Errorf("got %v, want ErrNoPath", addErr)
	}
	if err := errors.Join(err, a.Page().WriteHTML(&after)); err != nil || before.String() != after.String() {
		t.Errorf("the page changed; error %v", err)
	}
}

// The picture's claim is that Waterfilling moves weight without changing its total.
func TestWaterLevelPicture(t *testing.T) {
	a := analyze.Analysis{Port: 443, Schemes: []cli.Scheme{{Name: "wf", Scheme: wf.Scheme()}}}
	level := add(t, &a, docgen.Random(1, 300).WriteDir(t)).Schemes[0].WaterLevel.G
	chart, ok := a.WaterLevel()
	if !ok || level == 0 {
		t.Fatal("the guards are not filled")
	}
	bandwidth, classic, filled := chart.Series[0].Points, chart.Series[1].Points, chart.Series[2].Points
	var moved float64
	for i, p := range bandwidth {
		if i > 0 && p.Y > bandwidth[i-1].Y || math.Abs(filled[i].Y-min(p.Y, level)) > 1e-6 {
			t.Fatalf("relay %d: bandwidth %v, filled to %v under level %v", i, p.Y, filled[i].Y, level)
		}
		moved += filled[i].Y - classic[i].Y
	}
	if math.Abs(moved) > 1e-3 || classic[0].Y <= level {
		t.Errorf("the areas differ by %v, and classic starts at %v", moved, classic[0].Y)
	}
}

package demo

import (
	"math"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tortest"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

type recorder struct {
	t         *testing.T
	trials    []string
	downloads int
}

func (r *recorder) Stage(text string)        { r.t.Log(text) }
func (r *recorder) Trial(w selector.Weights) { r.trials = append(r.trials, w.Name) }
func (r *recorder) Downloaded(selector.Path) { r.downloads++ }

func TestRun(t *testing.T) {
	tortest.Require(t)
	temp := t.TempDir()
	t.Setenv("TMPDIR", temp)
	const downloads = 100
	seen := &recorder{t: t}
	result, err := Run(t.Context(), downloads, seen)
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Equal(seen.trials, []string{"abwrs", "wf"}) || seen.downloads != 2*downloads {
		t.Errorf("saw the trials %v and %d downloads", seen.trials, seen.downloads)
	}
	if left, _ := os.ReadDir(temp); len(left) > 0 {
		t.Errorf("left behind %v", left)
	}

	// The expected shares follow from the footer that the real authorities voted.
	classic, filled := result.Classic, result.Waterfilling
	guards := classic.guards()
	if len(guards) != 4 {
		t.Fatalf("the guards are %v", guards)
	}
	if a, b := classic.expected(guards[0]), filled.expected(guards[0]); math.Abs(a-2.0/3) > 1e-3 || math.Abs(b-0.36) > 1e-3 {
		t.Errorf("%v expects %v under abwrs and %v under wf", guards[0], a, b)
	}

	// Shares are a matter of chance, but these hold on every run or as good as:
	// each event that must occur has a chance above 1/5 on each of 100 paths.
	var smallAsMiddle [2]float64
	for i, trial := range []Trial{classic, filled} {
		total := 0.0
		for _, g := range guards {
			total += trial.observed(g, selector.Guard)
			if g != guards[0] {
				smallAsMiddle[i] += trial.observed(g, selector.Middle)
			}
		}
		if giant := trial.observed(guards[0], selector.Guard); math.Abs(total-1) > 1e-9 || giant == 0 || giant == 1 {
			t.Errorf("%s: the guards carried %v of the downloads, and the largest %v", seen.trials[i], total, giant)
		}
	}
	// Waterfilling leaves a guard under the water level nothing for the middle.
	if smallAsMiddle[0] == 0 || smallAsMiddle[1] != 0 {
		t.Errorf("small guards were the middle of %v of the paths under abwrs and wf", smallAsMiddle)
	}
}

func TestWriteText(t *testing.T) {
	dir, err := consensusparse.Load(docgen.Network{Relays: []docgen.Relay{
		{Nickname: "small", Flags: docgen.Guard, Bandwidth: 2000},
		{Nickname: "giant", Flags: docgen.Guard, Bandwidth: 8000},
		{Nickname: "middle", Bandwidth: 2000},
		{Nickname: "exit", Flags: docgen.Exit, Bandwidth: 1000},
	}}.WriteDir(t))
	if err != nil {
		t.Fatal(err)
	}
	n, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		t.Fatal(err)
	}
	r := n.Relays()
	viaSmall := selector.Path{Guard: &r[0], Middle: &r[1], Exit: &r[3]}
	viaGiant := selector.Path{Guard: &r[1], Middle: &r[2], Exit: &r[3]}
	trial := func(s selector.Scheme, paths ...selector.Path) Trial {
		table, err := selector.NewTable(n, s)
		if err != nil {
			t.Fatal(err)
		}
		return Trial{Table: table, Paths: paths, Retries: 1}
	}
	result := Result{
		trial(abwrs.Scheme(), viaGiant, viaGiant, viaGiant, viaSmall),
		trial(wf.Scheme(), viaGiant, viaGiant, viaSmall, viaSmall),
	}
	var out strings.Builder
	if err := result.WriteText(&out); err != nil {
		t.Fatal(err)
	}
	words := regexp.MustCompile(`\s+`).ReplaceAllString(out.String(), " ")
	for _, want := range []string{
		"giant 8,000 80.0% 75.0% 66.7% 50.0% small 2,000 20.0% 25.0% 33.3% 50.0%",
		"send 80% of them to giant", "at most 4,001 of", "sends only 67%",
		"middle of 50% of the downloads under wf, and of 25% under abwrs", "over 50 points", "repeated: 2",
	} {
		if !strings.Contains(words, want) {
			t.Errorf("%q is missing from\n%s", want, &out)
		}
	}
}

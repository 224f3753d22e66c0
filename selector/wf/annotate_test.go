package wf_test

import (
	"bytes"
	"math"
	"os"
	"regexp"
	"strings"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/internal/classic"
	"github.com/waterfill/waterfill/selector/wf"
)

func annotate(t *testing.T, document []byte, descriptors []*cp.Descriptor, s selector.Scheme) []byte {
	t.Helper()
	out, _, err := wf.Annotate(document, descriptors, s)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

// strip undoes Annotate, for a document that had no trace of Waterfilling.
func strip(annotated []byte) (out []byte) {
	for line := range bytes.Lines(annotated) {
		if !bytes.HasPrefix(line, []byte("wfbw ")) && string(line) != "params UseWaterfilling=1\n" {
			out = append(out, line...)
		}
	}
	return bytes.Replace(out, []byte(" UseWaterfilling=1"), nil, 1)
}

// checkRoundTrip annotates document and reads it back under auto. Each pool's
// totals must be within drift of the scheme's, or one unit of its largest relay.
func checkRoundTrip(t *testing.T, document []byte, descriptors []*cp.Descriptor, s selector.Scheme, drift float64) {
	t.Helper()
	out := annotate(t, document, descriptors, s)
	if !bytes.Equal(strip(out), document) {
		t.Fatal("something else changed")
	}
	if !bytes.Equal(annotate(t, out, descriptors, s), out) {
		t.Fatal("annotating again changed the document")
	}
	n := schemetest.Parse(t, out, descriptors, selector.Rules{UseGuardFraction: new(false)})
	got, want := schemetest.Weigh(t, n, wf.Auto()), schemetest.Weigh(t, n, s)
	var totals, errs [4]selector.Weight
	var largest [4]float64
	for i, r := range n.Relays() {
		unit := max(30, float64(r.Bandwidth)) / 10000
		for pos, w := range want.Relays[i] {
			limit := unit * 1.001
			if pos == int(selector.Middle) {
				middle, _ := n.Consensus().Weights.Get(classic.Key(r.Pool, selector.Middle))
				// It takes up the rounding of both ends, and of a footer that is one short.
				limit = 3*limit + w/float64(max(middle, 1))
			}
			if math.Abs(got.Relays[i][pos]-w) > limit {
				t.Fatalf("%s: relay %d reads back as %v, want %v", want.Name, i, got.Relays[i], want.Relays[i])
			}
			totals[r.Pool][pos] += w
			errs[r.Pool][pos] += got.Relays[i][pos] - w
		}
		largest[r.Pool] = max(largest[r.Pool], unit)
		if r.Weights != nil {
			var whole int32
			for k := cp.Wbd; k <= cp.Wmm; k++ {
				v, _ := r.Weights.Get(k)
				whole += v
			}
			if whole != 10000 {
				t.Fatalf("%s: the line of relay %d adds up to %d", want.Name, i, whole)
			}
		}
	}
	for pool := range totals {
		for _, pos := range []selector.Position{selector.Guard, selector.Exit} {
			limit := drift * totals[pool][pos]
			if drift == 0 {
				limit = largest[pool]
			}
			if math.Abs(errs[pool][pos]) > limit {
				t.Errorf("%s: the %v total of pool %v is %v off %v", want.Name, pos, selector.Pool(pool), errs[pool][pos], totals[pool][pos])
			}
		}
	}
}

func TestAnnotateRandomNetworks(t *testing.T) {
	for seed := range trials(50) {
		spec := randomNetwork(seed)
		descriptors, _, _ := cp.ParseMicrodescriptors(spec.Microdescriptors())
		for _, s := range schemes {
			checkRoundTrip(t, spec.Consensus(), descriptors, s, 0)
		}
	}
}

func TestAnnotateRealNetworks(t *testing.T) {
	names := append([]string{"2013-01-19-00/cached-microdesc-consensus", "2026-06-27-04/cached-microdesc-consensus"}, schemetest.NSConsensuses...)
	if race.Enabled {
		names = names[:1]
	}
	for _, name := range names {
		t.Run(name, func(t *testing.T) {
			document, err := os.ReadFile(tordata.Path(t, name))
			if err != nil {
				t.Fatal(err)
			}
			for s, drift := range map[string]float64{"wf": 1e-5, "wf-equalized": 1e-5, "wf-capped": 1e-5, "wf-spread": 1e-4} {
				checkRoundTrip(t, document, nil, schemes[s], drift)
			}
		})
	}
}

func TestAnnotateLines(t *testing.T) {
	relays := append(pool(docgen.Guard, 700, 270, -1), append(pool(docgen.GuardExit, 900, 100), pool(docgen.Middle, 5)...)...)
	relays[0].W, relays[0].Lines = "wgg=1 Unmeasured=1 WMG=9999", []string{"wfbw Wgg=bad"}
	relays[5].Lines = []string{"opt wfbw Wgg=1"}
	out := annotate(t, docgen.Network{Weights: halves, Relays: relays}.Consensus(), nil, wf.Scheme())
	got := bytes.Join(regexp.MustCompile(`(?m)^(opt|w|wfbw) .*\n`).FindAll(out, -1), nil)
	const want = `w Bandwidth=700 Unmeasured=1
wfbw Wgg=3357 Wmg=6643
w Bandwidth=270
wfbw Wgg=8704 Wmg=1296
wfbw Wgg=10000 Wmg=0
w Bandwidth=900
wfbw Wgd=889 Wed=3556 Wmd=5555
w Bandwidth=100
wfbw Wgd=2000 Wed=8000 Wmd=0
w Bandwidth=5
`
	if string(got) != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestAnnotateParams(t *testing.T) {
	bare := string(docgen.Network{Params: "x=1", Weights: halves, Relays: pool(docgen.Guard, 3, 1)}.Consensus())
	for before, after := range map[string]string{
		"":                                      "params UseWaterfilling=1\n",
		"params\n":                              "params UseWaterfilling=1\n",
		"params \n":                             "params UseWaterfilling=1 \n",
		"params A=1\n":                          "params A=1 UseWaterfilling=1\n",
		"params UseOptimisticData=1  a=2\n":     "params UseOptimisticData=1 UseWaterfilling=1  a=2\n",
		"params A=1 UseWaterfilling=0 b=2\n":    "params A=1 UseWaterfilling=1 b=2\n",
		"params UseWaterfilling2=7 b=2\n":       "params UseWaterfilling2=7 UseWaterfilling=1 b=2\n",
		"params UseWaterfillingNow=7 zebra=2\n": "params UseWaterfilling=1 UseWaterfillingNow=7 zebra=2\n",
	} {
		out := annotate(t, []byte(strings.Replace(bare, "params x=1\n", before, 1)), nil, wf.Scheme())
		if !bytes.Contains(out, []byte("\n"+after)) || bytes.Count(out, []byte("\nparams")) != 1 {
			t.Errorf("%q became %q, want %q", before, regexp.MustCompile(`params.*\n`).FindAll(out, -1), after)
		}
		if w := schemetest.Weigh(t, schemetest.Parse(t, out, nil, selector.Rules{}), wf.Auto()); w.Name != "published" {
			t.Errorf("%q: %s", before, w.Reason)
		}
	}
}

func TestAnnotateRefusesWhatALineCannotSay(t *testing.T) {
	document := docgen.Network{Weights: halves, Relays: append(pool(docgen.Exit, 900, 100), pool(docgen.Middle, 5)...)}.Consensus()
	edit := func(change func(*selector.Weights)) selector.Scheme {
		return selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
			w, err := abwrs.Scheme().Weigh(n)
			change(&w)
			return w, err
		})
	}
	for want, s := range map[string]selector.Scheme{
		"distributor cannot be published": abwrs.Distributor(200),
		"pool M has no key":               edit(func(w *selector.Weights) { w.Relays[2][selector.Middle] = 1 }),
		"do not add up":                   edit(func(w *selector.Weights) { w.Relays[0][selector.Exit] = math.NaN() }),
		"1 weights for 3 relays":          edit(func(w *selector.Weights) { w.Relays = w.Relays[:1] }),
	} {
		if _, _, err := wf.Annotate(document, nil, s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got the error %v, want %q", err, want)
		}
	}
}

func TestAnnotateUndoesTheControlPort(t *testing.T) {
	document := docgen.Random(1, 20).Consensus()
	reply := "250+dir/status-vote/current/consensus-microdesc=\n" + string(document) + ".\n250 OK\n"
	got := annotate(t, []byte(strings.ReplaceAll(reply, "\n", "\r\n")), nil, wf.Scheme())
	if !bytes.Equal(got, annotate(t, document, nil, wf.Scheme())) {
		t.Errorf("got\n%s", got)
	}
}

// Annotate reads the document a second time, and must agree with the parser
// about where each entry begins and ends, however oddly it is laid out.
func FuzzAnnotate(f *testing.F) {
	const object = "-----BEGIN X-----\nr\n-----END X-----\n"
	for _, extra := range []string{"", "opt  wfbw\twgg=1", "x\n" + object, object, "wfbw Wgg=1\n" + object, object + "wfbw\n" + object, "@", "params a=1"} {
		relays := pool(docgen.Guard, 700, 200, -1)
		relays[0].Lines = []string{strings.TrimSuffix(extra, "\n")}
		f.Add(docgen.Network{Weights: halves, Relays: relays}.Consensus())
	}
	f.Fuzz(func(t *testing.T, document []byte) {
		before, err := cp.ParseConsensus(document)
		if err != nil {
			return
		}
		out, weights, err := wf.Annotate(document, nil, wf.Scheme())
		if err != nil {
			return
		}
		n := schemetest.Parse(t, out, nil, selector.Rules{UseGuardFraction: new(false)})
		if after := n.Consensus(); len(after.Relays) != len(before.Relays) || after.Weights != before.Weights || after.Params.Get("UseWaterfilling", 0, 0, 1) != 1 {
			t.Fatalf("got\n%s", out)
		}
		for i, got := range schemetest.Weigh(t, n, wf.Auto()).Relays {
			unit := max(30, float64(before.Relays[i].Bandwidth)) / float64(n.Scale())
			if want := weights.Relays[i]; math.Abs(got[selector.Guard]-want[selector.Guard]) > 1.001*unit {
				t.Fatalf("relay %d reads back as %v, want %v, from\n%s", i, got, want, out)
			}
		}
	})
}

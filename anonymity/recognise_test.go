package anonymity_test

import (
	"math"
	"math/rand/v2"
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

func recognise(t *testing.T, n *selector.Network, scheme, baseline selector.Scheme) anonymity.Recognition {
	t.Helper()
	r, err := anonymity.Recognise(table(t, n, scheme), table(t, n, baseline), https)
	if err != nil {
		t.Fatal(err)
	}
	return r
}

func listed(weights ...selector.Weight) selector.Scheme {
	return selector.SchemeFunc(func(*selector.Network) (selector.Weights, error) { return selector.Weights{Relays: weights}, nil })
}

// The odds must grow from 1 : 99 to 9 : 1, which is 891 times.
func TestRecogniseByHand(t *testing.T) {
	exitsFamily := []string{docgen.FamilyID("exit")}
	n := network(t,
		docgen.Relay{Flags: docgen.Guard}, docgen.Relay{Flags: docgen.Guard},
		docgen.Relay{}, docgen.Relay{}, docgen.Relay{}, docgen.Relay{FamilyIDs: exitsFamily},
		docgen.Relay{Flags: docgen.Exit, FamilyIDs: exitsFamily},
	)
	scheme := func(guards [2]float64, middles [4]float64) selector.Scheme {
		return listed(selector.Weight{guards[0]}, selector.Weight{guards[1]}, selector.Weight{1: middles[0]}, selector.Weight{1: middles[1]},
			selector.Weight{1: middles[2]}, selector.Weight{1: middles[3]}, selector.Weight{2: 1})
	}
	guards, middles := [2]float64{1, 1}, [4]float64{1, 2}
	for name, c := range map[string]struct {
		scheme selector.Scheme
		want   anonymity.Recognition
	}{
		"the same shares":             {scheme([2]float64{7, 7}, [4]float64{0.1, 0.2}), anonymity.Recognition{}},
		"each guard doubles the odds": {scheme([2]float64{1, 0}, middles), anonymity.Recognition{Guards: 10}},
		"each middle triples them":    {scheme(guards, [4]float64{1}), anonymity.Recognition{Circuits: 7}},
		"both: 2 x 3^6 is enough":     {scheme([2]float64{1, 0}, [4]float64{1}), anonymity.Recognition{Guards: 10, Circuits: 6}},
		// 0.9^7 is below a half.
		"a tenth of the middles are new":      {scheme(guards, [4]float64{3, 6, 1}), anonymity.Recognition{Impossible: 0.1, Circuits: 7}},
		"new middles that the exit rules out": {scheme(guards, [4]float64{3, 6, 0, 1}), anonymity.Recognition{Circuits: 7}},
		"all middles are new":                 {scheme(guards, [4]float64{0, 0, 1}), anonymity.Recognition{Impossible: 1, Circuits: 1}},
	} {
		got := recognise(t, n, c.scheme, scheme(guards, middles))
		if math.Abs(got.Impossible-c.want.Impossible) > 0.002 || got.Guards != c.want.Guards || got.Circuits != c.want.Circuits {
			t.Errorf("%s: got %+v, want %+v", name, got, c.want)
		}
	}
}

// The twin watches clients draw their guards, one at a time.
func TestRecogniseEqualsAnObserver(t *testing.T) {
	n := load(t, docgen.Random(1, 300).WriteDir(t), selector.Rules{})
	classic := anonymity.Distribute(table(t, n, abwrs.Scheme()), selector.Guard, https)
	for _, scheme := range []selector.Scheme{wf.Scheme(), wf.Spread(), wf.Trim(1.25), wf.Trim(1.08)} {
		tab := table(t, n, scheme)
		shares, src := anonymity.Distribute(tab, selector.Guard, https), rand.NewPCG(1, 2)
		odds, want := make([]float64, 2000), 0
		for sure := 0; sure < len(odds)/2; want++ {
			sure = 0
			for i := range odds {
				guard := tab.DrawGuard(src, nil)
				if odds[i] += math.Log(shares.Share(guard) / classic.Share(guard)); odds[i] >= math.Log(891) {
					sure++
				}
			}
		}
		if got := recognise(t, n, scheme, abwrs.Scheme()).Guards; !near(float64(got), float64(want), 0.06) {
			t.Errorf("%s: got %d guards, and the observer needed %d", tab.Weights().Reason, got, want)
		}
	}
}

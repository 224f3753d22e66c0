package selector_test

import (
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
)

func TestCoverage(t *testing.T) {
	dir := func() *consensusparse.Directory {
		return directoryOf(
			sketch{name: "g1", flags: asGuard, bw: 300}, sketch{name: "g2", flags: asGuard, edit: undescribed},
			sketch{name: "m", flags: asMiddle, bw: 200},
			sketch{name: "e1", flags: asExit, bw: 300, policy: allPorts}, sketch{name: "e2", flags: asExit, edit: undescribed})
	}
	scarceExits := func(c *consensusparse.Consensus) {
		for k, v := range map[consensusparse.WeightKey]int32{consensusparse.Wmg: 5000, consensusparse.Wmm: 10000, consensusparse.Wme: 0, consensusparse.Wmd: 0} {
			c.Weights.Set(k, v)
		}
	}
	for name, c := range map[string]struct {
		rules      selector.Rules
		edit       func(*consensusparse.Consensus)
		have, need float64
	}{
		"by bandwidth":  {have: .75 * .8 * .75, need: .6},
		"by the footer": {edit: scarceExits, have: .75 * (350. / 400) * .75, need: .6},
		"the consensus asks": {edit: func(c *consensusparse.Consensus) {
			c.Params = consensusparse.Params{{Name: "min_paths_for_circs_pct", Value: 40}}
		}, have: .45, need: .4},
		"the user asks":     {rules: selector.Rules{PathsNeeded: .01}, have: .45, need: .25},
		"excluded":          {rules: selector.Rules{ExcludeNodes: nodeSet("g2,e2")}, have: 1, need: .6},
		"the only exit":     {rules: selector.Rules{ExitNodes: nodeSet("e2")}, have: 0, need: .6},
		"an unflagged exit": {rules: selector.Rules{ExitNodes: nodeSet("g2")}, have: 0, need: .6},
		"no exit at all":    {rules: selector.Rules{ExitNodes: nodeSet("nobody")}, have: .75 * .8, need: .6},
		"bridges":           {rules: selector.Rules{UseBridges: true, PathsNeeded: .9}, have: .8 * .75, need: .9},
		"nothing weighs": {edit: func(c *consensusparse.Consensus) {
			for i := range c.Relays {
				c.Relays[i].Bandwidth = 0
			}
		}, have: .5 * .6 * .5, need: .6},
	} {
		d := dir()
		if c.edit != nil {
			c.edit(d.Consensus)
		}
		n := must(selector.NewNetwork(d, c.rules))
		have, need := n.Coverage()
		if math.Abs(have-c.have) > 1e-9 || need != c.need {
			t.Errorf("%s: got %v of %v, want %v of %v", name, have, need, c.have, c.need)
		}
		s := selector.New(plainBandwidth)
		if err := s.Update(n); err != nil {
			t.Fatal(err)
		}
		if _, err := s.Select(selector.Request{Target: https, Now: sketchTime}); errors.Is(err, selector.ErrFewDescriptors) != (have < need) {
			t.Errorf("%s: with %v of %v, got %v", name, have, need, err)
		}
	}
}

// A cache that hands out a hundred descriptors would be choosing among a hundred relays.
func TestOnlyALiveClientNeedsCoverage(t *testing.T) {
	dir := must(consensusparse.Load(tordata.Path(t, "2017-10-29-12")))
	live := func(rules selector.Rules) (*selector.Table, error) {
		s := selector.New(plainBandwidth)
		if err := s.Update(must(selector.NewNetwork(dir, rules))); err != nil {
			t.Fatal(err)
		}
		_, err := s.Select(selector.Request{Target: https, Now: dir.Consensus.ValidAfter})
		return s.Table(), err
	}
	if _, err := live(selector.Rules{}); err != nil {
		t.Errorf("with every descriptor: %v", err)
	}
	clear(dir.Descriptors[100:])
	table, err := live(selector.Rules{})
	if !errors.Is(err, selector.ErrFewDescriptors) || strings.Contains(err.Error(), "AssumeDescriptors") {
		t.Errorf("with 100: got %v", err)
	}
	if _, err := table.Select(selector.Request{Target: https}); err != nil {
		t.Errorf("the table: %v", err)
	}
	if _, err := live(selector.Rules{AssumeDescriptors: true}); err != nil {
		t.Errorf("an archive: %v", err)
	}
}

func TestGuardsAreNotDrawnWhileFamiliesAreUnknown(t *testing.T) {
	s := selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := plainBandwidth.Weigh(n)
		w.UsesFamilies = true
		return w, err
	}))
	guards := selector.NewGuards()
	draw := func(missing uint32) error {
		dir := directoryOf(
			sketch{name: "g1", flags: asGuard, bw: 100 - missing}, sketch{name: "g2", flags: asGuard, bw: missing, edit: undescribed},
			sketch{name: "m", flags: asMiddle}, sketch{name: "e", flags: asExit, policy: allPorts})
		if err := s.Update(must(selector.NewNetwork(dir, selector.Rules{}))); err != nil {
			t.Fatal(err)
		}
		_, err := s.Select(selector.Request{Target: https, Now: sketchTime, Guards: guards})
		return err
	}
	if err := draw(6); !errors.Is(err, selector.ErrFewDescriptors) || !errors.Is(err, selector.ErrGuardsPending) || len(guards.Status()) > 0 {
		t.Errorf("with 94%% known: got %v and the guards %v", err, guards.Status())
	}
	if err := draw(4); err != nil {
		t.Errorf("with 96%% known: %v", err)
	}
	if err := draw(6); err != nil {
		t.Errorf("guards that were drawn before: %v", err)
	}
}

func TestABareConsensusNamesTheRule(t *testing.T) {
	dir := threeRelays()
	dir.Descriptors = nil
	s := selector.New(plainBandwidth)
	if err := s.Update(must(selector.NewNetwork(dir, selector.Rules{}))); err != nil {
		t.Fatal(err)
	}
	for _, draw := range []func(selector.Request) (selector.Path, error){s.Select, s.Table().Select} {
		if _, err := draw(selector.Request{Target: https, Now: sketchTime}); err == nil || !strings.Contains(err.Error(), "AssumeDescriptors") {
			t.Errorf("got %v", err)
		}
	}
}

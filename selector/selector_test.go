package selector_test

import (
	"errors"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/waterfill/waterfill/selector"
)

func TestSelectorNeedsALiveNetwork(t *testing.T) {
	s := selector.New(plainBandwidth)
	if _, err := s.Select(selector.Request{Target: https}); !errors.Is(err, selector.ErrNoNetwork) || s.Table() != nil {
		t.Errorf("before Update: got %v", err)
	}
	if err := s.Update(must(selector.NewNetwork(threeRelays(), selector.Rules{}))); err != nil {
		t.Fatal(err)
	}
	for age, want := range map[time.Duration]error{
		-24*time.Hour - time.Second: selector.ErrNotLive,
		-24 * time.Hour:             nil,
		27 * time.Hour:              nil,
		27*time.Hour + time.Second:  selector.ErrNotLive,
	} {
		if _, err := s.Select(selector.Request{Target: https, Now: sketchTime.Add(age)}); !errors.Is(err, want) {
			t.Errorf("at %v: got %v, want %v", age, err, want)
		}
	}
}

func TestAFailedUpdateChangesNothing(t *testing.T) {
	var broken error
	s := selector.New(selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		return must(plainBandwidth(n)), broken
	}))
	first := must(selector.NewNetwork(threeRelays(), selector.Rules{}))
	if err := s.Update(first); err != nil {
		t.Fatal(err)
	}
	broken = errors.New("no database")
	if err := s.Update(must(selector.NewNetwork(threeRelays(), selector.Rules{}))); !errors.Is(err, broken) || s.Table().Network() != first {
		t.Errorf("got %v, want the scheme's error and the first network", err)
	}
}

// Whatever the interleaving, a path comes whole from one network.
func TestSelectWhileNetworksAreSwapped(t *testing.T) {
	var networks [2]*selector.Network
	for i := range networks {
		networks[i] = must(selector.NewNetwork(tangledDirectory(rand.New(rand.NewPCG(uint64(i), 8)), 150), selector.Rules{}))
	}
	s := selector.New(plainBandwidth)
	if err := s.Update(networks[0]); err != nil {
		t.Fatal(err)
	}
	var wg sync.WaitGroup
	for range 8 {
		wg.Go(func() {
			for i := range 1000 {
				if i%50 == 0 {
					if err := s.Update(networks[i/50%2]); err != nil {
						t.Error(err)
					}
				}
				target := everyKindOfTarget[i%len(everyKindOfTarget)]
				path, err := s.Select(selector.Request{Target: target, Now: sketchTime})
				if err != nil {
					t.Error(err)
					return
				}
				n := networks[0]
				if n.Lookup(path.Exit.Identity) != path.Exit {
					n = networks[1]
				}
				if n.Lookup(path.Guard.Identity) != path.Guard || n.Lookup(path.Middle.Identity) != path.Middle || !n.Permits(path) || !n.Carries(path, target) {
					t.Errorf("%v is not a path of one network", path)
					return
				}
				path.Abandon()
			}
		})
	}
	wg.Wait()
}

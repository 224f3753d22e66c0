package preselect

import (
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/waterfill/waterfill/internal/torstate"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// withoutDescriptors returns a tor that has a consensus alone, and is to get wf-trim.
func withoutDescriptors(t *testing.T) *stopped {
	s := newStopped(t)
	s.Selector = selector.New(wf.Trim(wf.DefaultMaxGain))
	s.must(os.Remove(s.path("cached-microdescs")))
	return s
}

func saysNoFamilies(r *Result) bool {
	return slices.ContainsFunc(r.Warnings, func(w string) bool { return strings.Contains(w, "known for 0 of 400 guards") })
}

func TestTrimDrawsWithoutFamiliesAndSaysSo(t *testing.T) {
	s := withoutDescriptors(t)
	if r := s.run(); r.Samples[0].Added != 60 || !saysNoFamilies(r) {
		t.Errorf("%d guards were added, with the warnings %q", r.Samples[0].Added, r.Warnings)
	}
	s.Fetch, s.Tor.Binary = true, "no-such-tor"
	if r := s.run(); r.Changed || saysNoFamilies(r) {
		t.Errorf("a run with nothing to draw: %+v", r)
	}
}

func TestFetchWaitsForFamiliesWhileTheyCome(t *testing.T) {
	for name, c := range map[string]struct {
		tick func(s *stopped, second int)
		want time.Duration
		lack bool
	}{
		"they come": {func(s *stopped, second int) {
			if second == 5 {
				s.onDay(0)
			}
		}, 5 * time.Second, false},
		"nothing comes": {func(*stopped, int) {}, familiesStall, true},
		"a cache sends crumbs": {func(s *stopped, second int) {
			s.write("cached-crumbs", strings.Repeat("x", second/10))
		}, familiesWait, true},
	} {
		s := withoutDescriptors(t)
		file, err := torstate.Parse(nil)
		s.must(err)
		tor, err := newTor(s.Config, file)
		s.must(err)
		tor.wantsFamilies = true
		f, second := &fetch{tor: tor, err: errFewFamilies}, 0
		for ; second < 1000; second++ {
			if c.tick(s, second); f.try(time.Unix(int64(second), 0)) {
				break
			}
		}
		s.must(f.err)
		if took := time.Duration(second) * time.Second; took != c.want || saysNoFamilies(f.result) != c.lack || f.result.Samples[0].Added != 60 {
			t.Errorf("%s: after %v, want %v: %+v", name, took, c.want, f.result.Warnings)
		}
	}
}

func TestFetchEndsWithoutANetwork(t *testing.T) {
	s := newStopped(t)
	s.must(os.Remove(s.path("cached-microdesc-consensus")))
	// Nothing listens on this authority's ports.
	s.torrc("DisableNetwork 0", `GeoIPFile ""`, `GeoIPv6File ""`, "DirAuthority none orport=1 v3ident="+strings.Repeat("A", 40)+" 127.0.0.1:1 "+strings.Repeat("B", 40))
	s.Fetch, s.Patience = true, time.Second
	s.refuses("no relay could be reached in 1s")
}

package guardsample

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
)

// The samples are any that a file could hold, on networks with few guards and with many.
func TestRenewalProperties(t *testing.T) {
	scheme := Scheme{Name: "wf"}
	for seed := range uint64(3000) {
		rng := rand.New(rand.NewPCG(seed, 0))
		relays := []int{3, 25, 250}[rng.IntN(3)]
		tor := Tor{Params: Read(new(consensusparse.Consensus)), Now: 1000 * Day}
		tor.Filtered = func(g Guard) bool { return int(g.Identity[0]) < relays }
		tor.Pool = Pool{relays, relays}
		var old []Guard
		for range rng.IntN(70) {
			g := Guard{Identity: consensusparse.Fingerprint{byte(rng.IntN(relays + 5))}, Scheme: []Scheme{{}, {}, scheme, {Name: "other"}}[rng.IntN(4)]}
			g.SampledOn = tor.Now - Time(rng.IntN(130))*Day
			if rng.IntN(4) == 0 {
				g.Confirmed = true
				g.ConfirmedOn = tor.Now - Time(rng.IntN(70))*Day
				g.Inherited = !g.Ours() && rng.IntN(2) == 0
			}
			old = append(old, g)
		}
		r := Renewal{Scheme: scheme, Keep: Keep(rng.IntN(3)), Size: tor.MaxSampleSize(Default, tor.Pool)}
		r.Draw = func(taken func(consensusparse.Fingerprint) bool) (Guard, bool) {
			for _, i := range rng.Perm(relays) {
				if id := (consensusparse.Fingerprint{byte(i)}); !taken(id) {
					return Guard{Identity: id, Scheme: scheme, Dates: Dates{SampledOn: tor.Now}}, true
				}
			}
			return Guard{}, false
		}
		before := tor.Judge(old, scheme)
		if before.Replace {
			r.Keep = KeepScheme
		}
		sample := tor.Renew(old, r)

		check := func(ok bool, what string) {
			if !ok {
				t.Fatalf("seed %d: %s", seed, what)
			}
		}
		check(len(sample) <= max(r.Size, len(old)), "the sample grew beyond the cap")
		check(len(sample) >= r.Size || len(where(sample, tor.Filtered)) == relays, "tor has room to draw")
		check(slices.Equal(tor.Renew(sample, r), sample), "a second renewal changed it")
		check(len(tor.Unexpired(sample)) == len(sample), "an expired guard takes room")
		check(r.Keep != KeepScheme || tor.Judge(sample, scheme).Protected(), "replacing did not protect")
		for i, g := range sample {
			check(Index(sample, g.Identity) == i, "a guard is there twice")
			check(!g.slippedIn() || !g.Confirmed && lastIndex(sample, Guard.Ours) < i, "a guard of tor's could become primary")
		}
		for _, g := range tor.Unexpired(old) {
			inUse := g.Confirmed && g.Scheme == scheme && tor.Filtered(g) && old[Index(old, g.Identity)] == g
			check(!inUse || slices.Contains(sample, g), "a guard in use was lost")
		}
	}
}

func TestProtectionEndsWhenAnotherSchemeComesUp(t *testing.T) {
	tor := Tor{Params: Read(new(consensusparse.Consensus)), Pool: Pool{100, 100}, Now: 1000 * Day, Filtered: func(Guard) bool { return true }}
	scheme := Scheme{Name: "wf"}
	// Three guards may be confirmed at once, with dates 12 days back, and last for 60 days from those.
	for count, days := range map[int]Time{2: -1000, 3: 48, 5: 48, 6: 96, 9: 120} {
		sample := make([]Guard, 20)
		for i := range sample {
			sample[i] = Guard{Identity: consensusparse.Fingerprint{byte(i)}, Scheme: Scheme{Name: "other"}, Dates: Dates{SampledOn: tor.Now}}
			if i < count {
				sample[i].Scheme = scheme
			}
		}
		if v := tor.Judge(sample, scheme); v.Until != tor.Now+days*Day || v.Replace != (count < 3) {
			t.Errorf("with %d guards of the scheme: %+v, want %d days", count, v, days)
		}
	}
}

package selector_test

import (
	"errors"
	"math"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

var everyKindOfTarget = []selector.Target{
	https, ssh, {Port: 25, Kind: selector.TargetIPv4}, {Port: 80, Kind: selector.TargetIPv6}, {Port: 22, Kind: selector.TargetResolve},
}

func fullSize(n int) int {
	if race.Enabled {
		return n / 20
	}
	return n
}

// checkFit fails unless counts fit the probabilities by a chi-squared test.
// Cells expected fewer than 10 times are pooled.
func checkFit[K comparable](t *testing.T, counts map[K]int, law map[K]float64, draws int) {
	t.Helper()
	for k := range counts {
		if law[k] == 0 {
			t.Fatalf("drew %v, which has probability 0", k)
		}
	}
	var chi2, cells, rareWant, rareGot float64
	for k, p := range law {
		want, got := p*float64(draws), float64(counts[k])
		if want < 10 {
			rareWant, rareGot = rareWant+want, rareGot+got
			continue
		}
		chi2 += (got - want) * (got - want) / want
		cells++
	}
	if rareWant >= 10 {
		chi2 += (rareGot - rareWant) * (rareGot - rareWant) / rareWant
		cells++
	}
	if limit := cells + 5*math.Sqrt(2*cells) + 5; chi2 > limit {
		t.Errorf("chi-squared is %.0f over %.0f cells, want at most %.0f", chi2, cells, limit)
	}
}

// Tiny networks reach every fallback: zero weights, dropped flags, failed attempts.
func TestWholePathsFollowTheExactLaw(t *testing.T) {
	possible, impossible := 0, 0
	for seed := range uint64(60) {
		rng := rand.New(rand.NewPCG(seed, 1))
		dir := tangledDirectory(rng, 3+rng.IntN(10))
		table := tableOf(t, dir, selector.Rules{}, plainBandwidth)
		for _, target := range everyKindOfTarget {
			law := twin{dir, table.Weights().Relays}.law(target)
			req := selector.Request{Target: target, Rand: rng}
			if len(law) == 0 {
				impossible++
				path, err := table.Select(req)
				if _, ok := errors.AsType[*selector.NoRelayError](err); !ok {
					t.Fatalf("seed %d, %v: got %v, %v; want a NoRelayError", seed, target, path, err)
				}
				continue
			}
			possible++
			draws, counts := fullSize(10000), map[[3]int]int{}
			for range draws {
				path, err := table.Select(req)
				if err != nil {
					t.Fatalf("seed %d, %v: %v", seed, target, err)
				}
				counts[indexesOf(path)]++
			}
			if checkFit(t, counts, law, draws); t.Failed() {
				t.Fatalf("seed %d, %v", seed, target)
			}
		}
	}
	if possible < 100 || impossible < 20 {
		t.Errorf("tried %d possible and %d impossible requests: too few of one kind", possible, impossible)
	}
}

func TestConflictsAgreeWithTheTwin(t *testing.T) {
	for seed := range uint64(100) {
		rng := rand.New(rand.NewPCG(seed, 2))
		dir := tangledDirectory(rng, 30)
		n, plain := must(selector.NewNetwork(dir, selector.Rules{})), twin{dir: dir}
		relays := n.Relays()
		labels := make([]int, len(relays))
		for i := range labels {
			labels[i] = i
		}
		for i := range relays {
			var related []int32
			for j := range relays {
				if got, want := n.Conflict(&relays[i], &relays[j]), plain.conflict(i, j); got != want {
					t.Fatalf("seed %d: Conflict(%d, %d) = %v", seed, i, j, got)
				}
				if i == j || !plain.family(i, j) {
					continue
				}
				related = append(related, int32(j))
				low, high := min(labels[i], labels[j]), max(labels[i], labels[j])
				for k := range labels {
					if labels[k] == high {
						labels[k] = low
					}
				}
			}
			if got := n.Related(&relays[i]); !slices.Equal(got, related) {
				t.Fatalf("seed %d: Related(%d) = %v, want %v", seed, i, got, related)
			}
		}
		if got := n.Families(); !slices.Equal(got, labels) {
			t.Fatalf("seed %d: Families = %v, want %v", seed, got, labels)
		}
	}
}

func realDirectory(tb testing.TB) *consensusparse.Directory {
	tb.Helper()
	dir, err := consensusparse.Load(tordata.Path(tb, "2017-10-29-12"))
	if err != nil {
		tb.Fatal(err)
	}
	return dir
}

// onLargeNetworks runs a test on a real network and on a generated one.
func onLargeNetworks(t *testing.T, test func(*testing.T, *consensusparse.Directory)) {
	t.Run("real", func(t *testing.T) { test(t, realDirectory(t)) })
	t.Run("generated", func(t *testing.T) { test(t, tangledDirectory(rand.New(rand.NewPCG(1, 3)), 600)) })
}

func TestNoRuleBrokenInAMillionPaths(t *testing.T) {
	onLargeNetworks(t, func(t *testing.T, dir *consensusparse.Directory) {
		plain := twin{dir: dir}
		tables := []*selector.Table{tableOf(t, dir, selector.Rules{}, abwrs.Scheme()), tableOf(t, dir, selector.Rules{}, wf.Scheme())}
		rng := rand.NewPCG(1, 4)
		for i := range fullSize(1_000_000) {
			target := everyKindOfTarget[i%len(everyKindOfTarget)]
			table := tables[i%len(tables)]
			path, err := table.Select(selector.Request{Target: target, Rand: rng})
			if err != nil {
				t.Fatal(err)
			}
			hops := indexesOf(path)
			for k, hop := range hops {
				pos := selector.Position(k)
				if !plain.fits(hop, pos, target, twinNeeds(pos, target), hops[:k]) || table.Weights().Relays[hop][pos] == 0 {
					t.Fatalf("the %v of %v breaks a rule for %v", pos, path, target)
				}
			}
			if n := table.Network(); !n.Carries(path, target) || !n.Permits(path) {
				t.Fatalf("the network disowns %v for %v", path, target)
			}
		}
	})
}

func TestGuardAndExitFrequencies(t *testing.T) {
	onLargeNetworks(t, func(t *testing.T, dir *consensusparse.Directory) {
		schemes := []selector.Scheme{wf.Scheme(), abwrs.Scheme()}
		if race.Enabled {
			schemes = schemes[:1]
		}
		for _, scheme := range schemes {
			table := tableOf(t, dir, selector.Rules{}, scheme)
			plain := twin{dir, table.Weights().Relays}
			guardLaw, exitLaw := map[int]float64{}, map[int]float64{}
			exits, pExit := plain.odds(selector.Exit, https)
			for e, exit := range exits {
				exitLaw[exit] = pExit[e]
				guards, pGuard := plain.odds(selector.Guard, https, exit)
				for g, guard := range guards {
					guardLaw[guard] += pExit[e] * pGuard[g]
				}
			}
			draws, guards, exitCounts := fullSize(1_000_000), map[int]int{}, map[int]int{}
			req := selector.Request{Target: https, Rand: rand.NewPCG(1, 5)}
			for range draws {
				path := must(table.Select(req))
				guards[path.Guard.Index]++
				exitCounts[path.Exit.Index]++
			}
			checkFit(t, guards, guardLaw, draws)
			checkFit(t, exitCounts, exitLaw, draws)
		}
	})
}

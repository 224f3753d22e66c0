package coexist

import (
	"math"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"

	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/testnet"
)

func TestScaleKeepsEachPoolsShare(t *testing.T) {
	for name, shapeOf := range map[string]func(*testing.T) Shape{
		"built in":  func(*testing.T) Shape { return BuiltinShape() },
		"generated": func(t *testing.T) Shape { return ShapeOf(schemetest.Load(t, docgen.Random(1, 400).WriteDir(t))) },
		"real":      func(t *testing.T) Shape { return ShapeOf(schemetest.Load(t, tordata.Path(t, "2015-10-10-02"))) },
	} {
		t.Run(name, func(t *testing.T) {
			shape := shapeOf(t)
			for _, count := range []int{MinRelays, 20, MaxRelays} {
				const capacity = 64 << 20
				relays, err := Scale(shape, count, capacity)
				if err != nil || len(relays) != count {
					t.Fatalf("got %d relays, %v; want %d", len(relays), err, count)
				}
				if err := (testnet.Config{Relays: relays}).Validate(); err != nil {
					t.Error(err)
				}
				var rates [4]float64
				for _, r := range relays {
					if rates[poolOf(r)] += float64(r.Rate); r.Rate != int(r.Bandwidth)*1000 {
						t.Errorf("%s has the weight %d and the rate %d", r.Nickname, r.Bandwidth, r.Rate)
					}
				}
				exits := floats.Sum(shape[selector.PoolE]) + floats.Sum(shape[selector.PoolD])
				for pool, got := range rates {
					if want := floats.Sum(shape[pool]) / exits; math.Abs(got/capacity-want) > 0.01 {
						t.Errorf("%d relays: pool %v has %.3f of the exits' capacity, want %.3f", count, selector.Pool(pool), got/capacity, want)
					}
				}
			}
		})
	}
}

func TestScaleSmallNetworks(t *testing.T) {
	relays, err := Scale(Shape{selector.PoolG: {1000, 1}, selector.PoolD: {500, 500}}, 20, 1e6)
	if err != nil || len(relays) != 4 || relays[0].Rate != 1e6 || relays[1].Rate != 77000 {
		t.Errorf("got %+v, %v; want the same four relays, with the tiny one raised to tor's least rate", relays, err)
	}
	if _, err := Scale(Shape{selector.PoolG: {3, 2, 1}}, 20, 1e6); err == nil || !strings.Contains(err.Error(), "exits") {
		t.Errorf("without exits: %v", err)
	}
}

package analyze_test

import (
	"testing"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/archive"
	"github.com/waterfill/waterfill/cmd/waterfill/internal/onionoo"
	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/race"
	"github.com/waterfill/waterfill/internal/testkit/schemetest"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func readDetails(tb testing.TB) *onionoo.Details {
	return must(archive.ParseFile(tordata.Operators(tb, tordata.OperatorsDetails), onionoo.Read))
}

func withDetails(details *onionoo.Details, dir *cp.Directory) *selector.Network {
	return must(selector.NewNetwork(details.Describe(dir), selector.Rules{AssumeDescriptors: true}))
}

// Today's families come from Onionoo and an archive, which only the command reads.
func TestSchemesOnTodaysNetwork(t *testing.T) {
	if race.Enabled {
		t.Skip("takes minutes under the race detector")
	}
	details, days := readDetails(t), 0
	_, err := archive.Inputs{Paths: []string{tordata.Path(t, "consensuses-daily.tar.xz")}}.Each(t.Context(), func(dir *cp.Directory) error {
		n := withDetails(details, dir)
		schemetest.CheckSpread(t, dir.Consensus.ValidAfter.String(), n)
		schemetest.CheckTrim(t, dir.Consensus.ValidAfter.String(), n, wf.DefaultMaxGain)
		days++
		return nil
	})
	if err != nil || days != 81 {
		t.Errorf("%d days were checked: %v", days, err)
	}

	target := selector.Target{Port: 443}
	table := must(selector.NewTable(withDetails(details, must(cp.Load(tordata.Operators(t, tordata.OperatorsConsensus)))), wf.Spread()))
	m, families := must(anonymity.Measure(table, target)), must(anonymity.TakeFamilies(table, target))
	if families.Held(10) > 0.02 || families.GuessingEntropy < 1.2*537 || m.GuessingEntropy < 0.95*2754 ||
		m.TopGuard.Share > 0.0012 || m.TopFamily.Share > 0.006 || m.TopSubnet.Share > 0.026 ||
		m.TopExit.Share > 0.0012 || m.TopExitFamily.Share > 0.115 || m.TopExitSubnet.Share > 0.185 {
		t.Errorf("ten families hold %v, the entropy by family is %v, and %+v", families.Held(10), families.GuessingEntropy, m)
	}
}

// BenchmarkWeigh weighs today's network, with its families.
func BenchmarkWeigh(b *testing.B) {
	n := withDetails(readDetails(b), must(cp.Load(tordata.Operators(b, tordata.OperatorsConsensus))))
	schemes := map[string]selector.Scheme{"wf-capped": wf.Capped(wf.DefaultFamilyCap, wf.DefaultSubnetCap), "wf-spread": wf.Spread(), "wf-trim": wf.Trim(wf.DefaultMaxGain)}
	for _, name := range []string{"wf-capped", "wf-spread", "wf-trim"} {
		b.Run(name, func(b *testing.B) {
			b.ReportAllocs()
			for b.Loop() {
				must(schemes[name].Weigh(n))
			}
		})
	}
}

// Package schemetest holds what the tests of the schemes share.
package schemetest

import (
	"bytes"
	"encoding/json"
	"math"
	"os"
	"sync"
	"testing"

	cp "github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/internal/testkit/tordata"
	"github.com/waterfill/waterfill/selector"
)

// NSConsensuses are the real consensuses of the ns flavour, for tordata.Path.
var NSConsensuses = []string{
	"2012-10-20-16/cached-consensus",
	"2014-12-08-16/2014-12-08-16-00-00-consensus",
	"2017-04-15-00/2017-04-15-00-00-00-consensus",
	"2017-10-29-12/cached-consensus",
	"2025-11-04-17/consensus",
}

// Generate returns the network that spec describes.
func Generate(tb testing.TB, spec docgen.Network, rules selector.Rules) *selector.Network {
	tb.Helper()
	descriptors, _, err := cp.ParseMicrodescriptors(spec.Microdescriptors())
	if err != nil {
		tb.Fatal(err)
	}
	return Parse(tb, spec.Consensus(), descriptors, rules)
}

// Parse returns the network of a consensus document.
func Parse(tb testing.TB, document []byte, descriptors []*cp.Descriptor, rules selector.Rules) *selector.Network {
	tb.Helper()
	c, err := cp.ParseConsensus(document)
	if err != nil {
		tb.Fatal(err)
	}
	n, err := selector.NewNetwork(cp.NewDirectory(c, descriptors), rules)
	if err != nil {
		tb.Fatal(err)
	}
	return n
}

// Load returns the offline network of a file or a folder.
func Load(tb testing.TB, path string) *selector.Network {
	tb.Helper()
	dir, err := cp.Load(path)
	if err != nil {
		tb.Fatal(err)
	}
	n, err := selector.NewNetwork(dir, selector.Rules{AssumeDescriptors: true})
	if err != nil {
		tb.Fatal(err)
	}
	return n
}

var loaded struct {
	sync.Mutex
	networks map[string]*selector.Network
}

// Real returns the offline network of a folder of real documents, which it
// loads only once.
func Real(tb testing.TB, folder string) *selector.Network {
	tb.Helper()
	loaded.Lock()
	defer loaded.Unlock()
	if n := loaded.networks[folder]; n != nil {
		return n
	}
	n := Load(tb, tordata.Path(tb, folder))
	if loaded.networks == nil {
		loaded.networks = map[string]*selector.Network{}
	}
	loaded.networks[folder] = n
	return n
}

// Weigh returns a scheme's weights, once the selector has accepted them.
func Weigh(tb testing.TB, n *selector.Network, s selector.Scheme) selector.Weights {
	tb.Helper()
	table, err := selector.NewTable(n, s)
	if err != nil {
		tb.Fatal(err)
	}
	return table.Weights()
}

// Near reports whether two weights differ by no more than rounding.
func Near(a, b selector.Weight) bool {
	for pos := range a {
		if !(math.Abs(a[pos]-b[pos]) <= 1e-8*(1+b[pos])) {
			return false
		}
	}
	return true
}

// An Expectation is what an independent implementation found for one folder.
type Expectation struct {
	Folder   string
	LoadCase string `json:"load_case"`
	Sums     struct{ G, M, E, D int64 }
	Schemes  map[string]struct {
		Levels    map[string]float64 `json:"water_level"`
		TopGuard  float64            `json:"top_guard"`
		TopFamily float64            `json:"top_family"`
		TopSubnet float64            `json:"top_subnet"`
	}
}

// Expectations returns one Expectation for each folder of real documents.
func Expectations(tb testing.TB) []Expectation {
	tb.Helper()
	text, err := os.ReadFile(tordata.Path(tb, "expected.jsonl"))
	if err != nil {
		tb.Fatal(err)
	}
	all, dec := make([]Expectation, len(tordata.Folders)), json.NewDecoder(bytes.NewReader(text))
	for i, folder := range tordata.Folders {
		all[i].Folder = folder
		if err := dec.Decode(&all[i]); err != nil {
			tb.Fatal(err)
		}
	}
	return all
}

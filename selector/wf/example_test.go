package wf_test

import (
	"bytes"
	"fmt"
	"log"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

// document is a consensus with one oversized guard. A real one comes from tor.
var document = docgen.Network{Relays: []docgen.Relay{
	{Nickname: "big", Flags: docgen.Guard, Bandwidth: 7000},
	{Nickname: "medium", Flags: docgen.Guard, Bandwidth: 2000},
	{Nickname: "small", Flags: docgen.Guard, Bandwidth: 1000},
	{Nickname: "middle", Flags: docgen.Middle, Bandwidth: 2000},
	{Nickname: "exit", Flags: docgen.Exit, Bandwidth: 3000},
}}.Consensus()

func networkOf(document []byte) *selector.Network {
	c, err := consensusparse.ParseConsensus(document)
	if err != nil {
		log.Fatal(err)
	}
	n, err := selector.NewNetwork(consensusparse.NewDirectory(c, nil), selector.Rules{AssumeDescriptors: true})
	if err != nil {
		log.Fatal(err)
	}
	return n
}

// No guard gets more than 1.25 times its classic weight, which here is 1200 and 600.
func ExampleTrim() {
	network := networkOf(document)
	s := selector.New(wf.Trim(wf.DefaultMaxGain))
	if err := s.Update(network); err != nil {
		log.Fatal(err)
	}
	for i, r := range network.Relays()[:3] {
		fmt.Printf("%-6s %4.0f as guard\n", r.Nickname, s.Table().Weights().Relays[i][selector.Guard])
	}
	// Output:
	// big    3751 as guard
	// medium 1500 as guard
	// small   750 as guard
}

func ExampleNew() {
	network := networkOf(document)
	s := wf.New()
	if err := s.Update(network); err != nil {
		log.Fatal(err)
	}
	weights := s.Table().Weights()
	for i, r := range network.Relays()[:3] {
		w := weights.Relays[i]
		fmt.Printf("%-6s %4.0f as guard, %4.0f as middle\n", r.Nickname, w[selector.Guard], w[selector.Middle])
	}
	// Output:
	// big    3001 as guard, 3999 as middle
	// medium 2000 as guard,    0 as middle
	// small  1000 as guard,    0 as middle
}

func ExampleAuto() {
	s := selector.New(wf.Auto())
	if err := s.Update(networkOf(document)); err != nil {
		log.Fatal(err)
	}
	fmt.Println(s.Table().Weights().Reason)
	// Output: classic weights, because the consensus does not set UseWaterfilling=1
}

func ExampleByGroup() {
	byOperator := wf.ByGroup("wf-operator", func(r *selector.Relay) string {
		return map[string]string{"medium": "alice", "small": "alice"}[r.Nickname]
	})
	weights, err := byOperator.Weigh(networkOf(document))
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("no operator gives the guard position more than %.0f\n", weights.Levels[selector.PoolG])
	// Output: no operator gives the guard position more than 3001
}

func ExampleAnnotate() {
	annotated, _, err := wf.Annotate(document, nil, wf.Scheme())
	if err != nil {
		log.Fatal(err)
	}
	for line := range bytes.Lines(annotated) {
		if bytes.HasPrefix(line, []byte("params")) || bytes.HasPrefix(line, []byte("wfbw")) {
			fmt.Printf("%s", line)
		}
	}
	// Output:
	// params UseWaterfilling=1
	// wfbw Wgg=4287 Wmg=5713
	// wfbw Wgg=10000 Wmg=0
	// wfbw Wgg=10000 Wmg=0
}

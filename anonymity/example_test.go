package anonymity_test

import (
	"fmt"
	"log"
	"math"

	"github.com/waterfill/waterfill/anonymity"
	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
)

// exampleNetwork has one large guard among small ones. A program would take
// its directory from consensusparse.Load("/var/lib/tor").
func exampleNetwork() *selector.Network {
	c, err := consensusparse.ParseConsensus(docgen.Network{Relays: []docgen.Relay{
		{Nickname: "large", Flags: docgen.Guard, Bandwidth: 7000, Addr: "192.0.2.1"},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "198.51.100.1"},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "198.51.100.2"},
		{Flags: docgen.Guard, Bandwidth: 1000, Addr: "203.0.113.1"},
		{Flags: docgen.Middle, Bandwidth: 1000},
		{Flags: docgen.Exit, Bandwidth: 2000},
		{Flags: docgen.GuardExit, Bandwidth: 1000},
	}}.Consensus())
	if err != nil {
		log.Fatal(err)
	}
	n, err := selector.NewNetwork(consensusparse.NewDirectory(c, nil), selector.Rules{AssumeDescriptors: true})
	if err != nil {
		log.Fatal(err)
	}
	return n
}

func ExampleMeasure() {
	network := exampleNetwork()
	for _, scheme := range []selector.Scheme{abwrs.Scheme(), wf.Scheme()} {
		table, err := selector.NewTable(network, scheme)
		if err != nil {
			log.Fatal(err)
		}
		m, err := anonymity.Measure(table, selector.Target{Port: 443})
		if err != nil {
			log.Fatal(err)
		}
		fmt.Printf("%s: guessing entropy %.2f, top guard %.0f%%\n", table.Weights().Name, m.GuessingEntropy, 100*m.TopGuard.Share)
	}
	// Output:
	// abwrs: guessing entropy 3.13, top guard 70%
	// wf: guessing entropy 3.79, top guard 45%
}

func ExampleCompare() {
	network := exampleNetwork()
	classic, err := selector.NewTable(network, abwrs.Scheme())
	if err != nil {
		log.Fatal(err)
	}
	filled, err := selector.NewTable(network, wf.Scheme())
	if err != nil {
		log.Fatal(err)
	}
	cost, err := anonymity.Compare(filled, classic, selector.Target{Port: 443})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%d relays with %.0f%% of its bandwidth match the top guard\n", cost.Match.Relays, 100*cost.Match.Bandwidth)
	fmt.Printf("%.0f%% of guard choices move\n", 100*cost.Distance[selector.Guard])
	// Output:
	// 2 relays with 55% of its bandwidth match the top guard
	// 25% of guard choices move
}

// A scheme of your own is measured like any other.
func ExampleDistribute() {
	squareRoot := selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := abwrs.Scheme().Weigh(n)
		for i := range w.Relays {
			w.Relays[i][selector.Guard] = math.Sqrt(w.Relays[i][selector.Guard])
		}
		return w, err
	})
	table, err := selector.NewTable(exampleNetwork(), squareRoot)
	if err != nil {
		log.Fatal(err)
	}
	for _, g := range anonymity.Distribute(table, selector.Guard, selector.Target{Port: 443}).Subnets() {
		fmt.Printf("%s holds %.0f%% with %d\n", g.Name, 100*g.Share, g.Relays)
	}
	// Output:
	// 192.0.0.0/16 holds 47% with 1
	// 198.51.0.0/16 holds 35% with 2
	// 203.0.0.0/16 holds 18% with 1
}

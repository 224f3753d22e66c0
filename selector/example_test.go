package selector_test

import (
	"fmt"
	"log"
	"math"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A Selector needs no tor process: only a directory, which a real program gets
// from consensusparse.Load.
func Example() {
	dir := threeRelays()
	network, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		log.Fatal(err)
	}
	s := abwrs.New()
	if err := s.Update(network); err != nil {
		log.Fatal(err)
	}
	for _, port := range []uint16{443, 25} {
		path, err := s.Select(selector.Request{Target: selector.Target{Port: port}, Now: dir.Consensus.ValidAfter})
		if err != nil {
			fmt.Println(err)
			continue
		}
		fmt.Println(path.Guard.Nickname, path.Middle.Nickname, path.Exit.Nickname)
	}
	// Output:
	// g m e
	// no exit for port 25: 3 refuse the port
}

// A scheme gives weights and nothing else. This one flattens the guard position.
func ExampleSchemeFunc() {
	sqrt := selector.SchemeFunc(func(n *selector.Network) (selector.Weights, error) {
		w, err := abwrs.Scheme().Weigh(n)
		for i := range w.Relays {
			w.Relays[i][selector.Guard] = math.Sqrt(w.Relays[i][selector.Guard])
		}
		w.Name, w.Reason, w.Local = "sqrt", "the square root of each classic guard weight", true
		return w, err
	})

	network, err := selector.NewNetwork(threeRelays(), selector.Rules{})
	if err != nil {
		log.Fatal(err)
	}
	table, err := selector.NewTable(network, sqrt)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(table.Weights().Name, table.Weights().Relays[0])
	// Output: sqrt [10 100 100]
}

package sim_test

import (
	"context"
	"fmt"
	"log"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
	"github.com/waterfill/waterfill/selector/wf"
	"github.com/waterfill/waterfill/sim"
)

// One large guard and one large exit join a network that is held still for a
// month. A scheme of our own runs beside the two built in.
func ExampleRun() {
	// For a real network, use consensusparse.Load.
	consensus, err := consensusparse.ParseConsensus(docgen.Random(1, 1000).Consensus())
	if err != nil {
		log.Fatal(err)
	}
	uniform := selector.SchemeFunc(func(n *selector.Network) (w selector.Weights, _ error) {
		for range n.Relays() {
			w.Relays = append(w.Relays, selector.Weight{1, 1, 1})
		}
		return w, nil
	})
	user, err := sim.ParseUser("simple=14400")
	if err != nil {
		log.Fatal(err)
	}

	result, err := sim.Run(context.Background(), sim.Config{
		Schemes: []sim.Scheme{
			{Name: "abwrs", Scheme: abwrs.Scheme()},
			{Name: "wf", Scheme: wf.Scheme()},
			{Name: "uniform", Scheme: uniform},
		},
		Clients:  100,
		Duration: 30 * 24 * time.Hour,
		User:     user,
		Adversary: sim.Adversary{
			Guards: []sim.Relays{{Count: 1, Bandwidth: 2_000_000}},
			Exits:  []sim.Relays{{Count: 1, Bandwidth: 500_000}},
		},
	}, sim.Directories(consensusparse.NewDirectory(consensus, nil)))
	if err != nil {
		log.Fatal(err)
	}
	for _, o := range result.Outcomes {
		fmt.Printf("%s: %d streams; more than a tenth of clients compromised: %t\n", o.Name, o.Streams, o.Compromised().Low > 0.1)
	}
	// Output:
	// abwrs: 18000 streams; more than a tenth of clients compromised: true
	// wf: 18000 streams; more than a tenth of clients compromised: false
	// uniform: 18000 streams; more than a tenth of clients compromised: false
}

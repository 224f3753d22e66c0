package selector_test

import (
	"fmt"
	"log"
	"os"

	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// A client that builds its own circuits keeps its guards on disk, and tells
// them how each circuit went.
func ExampleOpenGuards() {
	stateDir, err := os.MkdirTemp("", "state") // a real client's must last
	if err != nil {
		log.Fatal(err)
	}
	guards, err := selector.OpenGuards(stateDir)
	if err != nil {
		log.Fatal(err)
	}
	s := abwrs.New(selector.WithGuards(guards))
	network, err := selector.NewNetwork(threeRelays(), selector.Rules{})
	if err != nil {
		log.Fatal(err)
	}
	if err := s.Update(network); err != nil {
		log.Fatal(err)
	}

	now := network.Consensus().ValidAfter
	path, err := s.Select(selector.Request{Target: selector.Target{Port: 443}, Now: now})
	if err != nil {
		log.Fatal(err)
	}
	// Build the circuit here. Had its first hop failed: path.GuardFailed(now).
	fmt.Println("the circuit is", path.Built(now))

	saved, err := selector.ReadGuards(stateDir)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(saved[0].Nickname, "is confirmed:", !saved[0].ConfirmedOn.IsZero())

	guards.Close()
	os.RemoveAll(stateDir)
	// Output:
	// the circuit is usable
	// g is confirmed: true
}

// Selector-only chooses paths with no tor process, as a Tor client written in
// Go would. It needs a recent consensus and its descriptors:
//
//	selector-only TOR-DATA-DIR STATE-DIR
package main

import (
	"fmt"
	"log"
	"os"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/wf"
)

func main() {
	log.SetFlags(0)
	if len(os.Args) != 3 {
		log.Fatal("usage: selector-only TOR-DATA-DIR STATE-DIR")
	}
	if err := run(os.Args[1], os.Args[2]); err != nil {
		log.Fatal(err)
	}
}

func run(dataDir, stateDir string) error {
	guards, err := selector.OpenGuards(stateDir)
	if err != nil {
		return err
	}
	defer guards.Close()
	sel := selector.New(wf.Auto(), selector.WithGuards(guards))

	// Do this again for each new consensus. Tor has checked the signatures of
	// the one that it saved; a client that fetches its own must call Verify.
	dir, err := consensusparse.Load(dataDir)
	if err != nil {
		return err
	}
	network, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		return err
	}
	if err := sel.Update(network); err != nil {
		return err
	}

	for range 5 {
		path, err := sel.Select(selector.Request{Target: selector.Target{Port: 443}})
		if err != nil {
			return err
		}
		fmt.Println(path)
		// A real client would build the circuit, and call Built or GuardFailed.
		path.Abandon()
	}
	return nil
}

package abwrs_test

import (
	"fmt"
	"log"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

func ExampleNew() {
	dir, err := consensusparse.Load("/var/lib/tor")
	if err != nil {
		log.Fatal(err)
	}
	network, err := selector.NewNetwork(dir, selector.Rules{})
	if err != nil {
		log.Fatal(err)
	}
	s := abwrs.New()
	if err := s.Update(network); err != nil {
		log.Fatal(err)
	}
	path, err := s.Select(selector.Request{Target: selector.Target{Port: 443}})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(path)
}

func ExampleFooter() {
	// The public network on 15 April 2017.
	s := abwrs.Sums{G: 28045630, M: 4774561, E: 1733570, D: 8003370}
	s.T = s.G + s.M + s.E + s.D

	footer, load, err := abwrs.Footer(s, 10000)
	if err != nil {
		log.Fatal(err)
	}
	wgg, _ := footer.Get(consensusparse.Wgg)
	fmt.Printf("load case %s: Wgg=%d\n", load, wgg)
	// Output: load case 3aE: Wgg=5852
}

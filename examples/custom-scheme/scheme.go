package main

import (
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// noGiant gives classic weights, but makes a middle of the largest guard.
func noGiant(n *selector.Network) (selector.Weights, error) {
	classic, err := abwrs.Scheme().Weigh(n)
	if err != nil || len(classic.Relays) == 0 {
		return classic, err
	}
	weights := classic.Relays
	giant := &weights[0]
	for i := range weights {
		if weights[i][selector.Guard] > giant[selector.Guard] {
			giant = &weights[i]
		}
	}
	giant[selector.Middle] += giant[selector.Guard]
	giant[selector.Guard] = 0
	return selector.Weights{Relays: weights, Name: "no-giant", Local: true}, nil
}

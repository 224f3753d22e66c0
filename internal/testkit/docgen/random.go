package docgen

import (
	"fmt"
	"math"
	"math/rand/v2"
	"strings"
)

var exitPolicies = []string{
	"accept 1-65535",
	"reject 25,119,135-139,445,563,1214,4661-4666,6346-6429,6699,6881-6999",
	"reject 25,465,587",
	"accept 20-23,43,53,79-81,110,143,194,443,706,993,995,1863,5222-5223,6660-6669,6697,8080,8443",
	"accept 53,80,443",
}

// Random returns a network of n relays that depends only on seed, shaped like
// the public one: heavy-tailed bandwidths, scarce exits, operators who run
// families in shared subnets, and a few relays that are slow, unstable, bad
// exits or exits without the flag. Relay i has identity ID(i). The first eight
// are healthy and unrelated, two from each pool, so a path always exists.
func Random(seed uint64, n int) Network {
	rng := rand.New(rand.NewPCG(seed, 0x746f72))
	relays := make([]Relay, n)
	healthy := []string{Guard, Middle, Exit, GuardExit, Guard, Middle, Exit, GuardExit}
	for i := range relays {
		if i < len(healthy) {
			relays[i] = Relay{Flags: healthy[i], Bandwidth: 2000 + rng.IntN(8000)}
			if healthy[i] == Guard {
				relays[i].Bandwidth *= 4
			}
			continue
		}
		relays[i] = randomRelay(rng)
	}
	if n > len(healthy) {
		assignOperators(rng, relays, len(healthy))
	}
	return Network{Relays: relays}
}

func randomRelay(rng *rand.Rand) Relay {
	chance := func(p float64) bool { return rng.Float64() < p }
	var r Relay
	median := 2500.0
	switch x := rng.Float64(); {
	case x < 0.42:
		r.Flags, median = Guard, 14000
	case x < 0.60:
		r.Flags, median = GuardExit, 12000
	case x < 0.68:
		r.Flags = Exit
	default:
		r.Flags = Middle
	}
	r.Bandwidth = int(min(median*math.Exp(rng.NormFloat64()), 400000)) + 1
	switch {
	case r.has("Exit"):
		r.Policy = exitPolicies[rng.IntN(len(exitPolicies))]
		if chance(0.02) {
			r.Flags += " BadExit"
		}
	case chance(0.01):
		r.Policy = "accept 443,6667"
	}
	if !r.has("Guard") {
		if chance(0.2) {
			r.Flags = strings.Replace(r.Flags, " Stable", "", 1)
		}
		if chance(0.1) {
			r.Flags = strings.Replace(r.Flags, "Fast ", "", 1)
			r.Bandwidth = rng.IntN(100)
		}
	}
	if chance(0.4) {
		r.IPv6 = fmt.Sprintf("2a%02x:%x::%x", rng.IntN(16), 1+rng.IntN(0xffff), 1+rng.IntN(0xffff))
		if chance(0.7) {
			r.PolicyIPv6 = r.Policy
		}
	}
	return r
}

// assignOperators gives addresses and families to the relays from first on.
func assignOperators(rng *rand.Rand, relays []Relay, first int) {
	order := rng.Perm(len(relays) - first)
	largest := min(2+len(relays)/25, 60)
	for operator := 0; len(order) > 0; operator++ {
		size := 1
		if rng.Float64() < 0.15 {
			size = min(int(2/(1-rng.Float64())), largest, len(order))
		}
		members := order[:size]
		order = order[size:]
		var list, ids []string
		if style := rng.IntN(4); size > 1 {
			if style > 0 {
				for _, m := range members {
					list = append(list, Member(first+m))
				}
			}
			if style < 2 {
				ids = []string{FamilyID(fmt.Sprint(operator))}
			}
		} else if rng.Float64() < 0.02 {
			list = []string{Member(rng.IntN(len(relays)))} // a claim that is rarely returned
		}
		// Squaring crowds operators into a few popular hosting networks.
		subnet := func() int { x := rng.Float64(); return first + int(x*x*float64(min(len(relays), subnets-first))) }
		home := subnet()
		for _, m := range members {
			r := &relays[first+m]
			r.Family, r.FamilyIDs = list, ids
			if rng.Float64() < 0.25 {
				home = subnet()
			}
			r.Addr = address(home, 1+m)
		}
	}
}

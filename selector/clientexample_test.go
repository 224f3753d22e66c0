package selector_test

import (
	"errors"
	"fmt"
	"log"
	"time"

	"github.com/waterfill/waterfill/consensusparse"
	"github.com/waterfill/waterfill/internal/testkit/docgen"
	"github.com/waterfill/waterfill/selector"
	"github.com/waterfill/waterfill/selector/abwrs"
)

// The whole loop of a Tor client that has no tor process. Generated documents stand
// in for those that it fetches, and a function that prints for its handshakes.
func Example_client() {
	fetched := docgen.Network{Authorities: docgen.Authorities(1), Relays: []docgen.Relay{
		{Flags: docgen.Guard, Bandwidth: 10, Addr: "192.0.2.1"},
		{Flags: docgen.Middle, Bandwidth: 10, Addr: "198.51.100.1"},
		{Flags: docgen.Exit, Bandwidth: 10, Addr: "203.0.113.1"},
	}}
	now := docgen.Epoch
	// Leave this nil on the public network.
	trusted := []consensusparse.DirAuthority{{Identity: fetched.Authorities[0].Identity()}}
	// A real client passes the result of OpenGuards.
	sel := abwrs.New(selector.WithGuards(selector.NewGuards()))

	update := func(microdescs []byte) error {
		consensus, err := consensusparse.ParseConsensus(fetched.Consensus())
		if err != nil {
			return err
		}
		certs, _, err := consensusparse.ParseCertificates(fetched.Certificates())
		if err != nil {
			return err
		}
		if _, err := consensus.Verify(certs, consensusparse.VerifyOptions{Authorities: trusted, At: now}); err != nil {
			return err
		}
		descriptors, _, err := consensusparse.ParseMicrodescriptors(microdescs)
		if err != nil {
			return err
		}
		network, err := selector.NewNetwork(consensusparse.NewDirectory(consensus, descriptors), selector.Rules{})
		if err != nil {
			return err
		}
		return sel.Update(network)
	}
	connect := func(guard *selector.Relay) error {
		_, err := fmt.Println("connecting to", guard.Addr.Addr())
		return err
	}
	extend := func(hop *selector.Relay) error {
		_, _, _ = hop.Identity, hop.Descriptor.Ed25519, hop.Descriptor.NtorKey // what the handshake needs
		_, err := fmt.Println("extending to", hop.Addr.Addr())
		return err
	}
	build := func() (selector.Verdict, error) {
		path, err := sel.Select(selector.Request{Target: selector.Target{Port: 443}, Now: now})
		if err != nil {
			return selector.Unusable, err
		}
		if err := connect(path.Guard); err != nil {
			path.GuardFailed(now) // nothing else counts against a guard
			return selector.Unusable, err
		}
		for _, hop := range []*selector.Relay{path.Guard, path.Middle, path.Exit} {
			if err := extend(hop); err != nil {
				path.Abandon()
				return selector.Unusable, err
			}
		}
		verdict := path.Built(now)
		for ; verdict == selector.Wait; verdict = path.Verdict(now) {
			time.Sleep(time.Second)
			now = now.Add(time.Second)
		}
		return verdict, nil
	}

	for _, microdescs := range [][]byte{nil, fetched.Microdescriptors()} {
		if err := update(microdescs); err != nil {
			log.Fatal(err)
		}
		if verdict, err := build(); errors.Is(err, selector.ErrFewDescriptors) {
			fmt.Println("fetching more descriptors")
		} else {
			fmt.Println(verdict, err)
		}
	}
	// Output:
	// fetching more descriptors
	// connecting to 192.0.2.1
	// extending to 192.0.2.1
	// extending to 198.51.100.1
	// extending to 203.0.113.1
	// usable <nil>
}
